"""Groups of options that several verbs share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cat_gym import BUILTIN_BANKS, ItemBank, load_bank

if TYPE_CHECKING:
    from cat_gym import Responses

BANK_HELP = f"A bank file, or one of {', '.join(BUILTIN_BANKS)}."
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress bar.")]
Seed = Annotated[int, Option(help="The random seed.")]


def with_option_groups(verb: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass argument as options of the verb itself."""
    own = inspect.signature(verb).parameters
    groups: dict[str, Any] = {name: entry.annotation for name, entry in own.items() if is_dataclass(entry.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(verb)
    def command(**values: Any) -> None:
        gathered = {
            name: group(**{field: values.pop(field) for field in fields[name]}) for name, group in groups.items()
        }
        verb(**values, **gathered)

    flat = [entry for name, entry in own.items() if name not in groups]
    flat += [field for group in fields.values() for field in group.values()]
    command.__signature__ = inspect.Signature([entry.replace(kind=entry.KEYWORD_ONLY) for entry in flat])  # type: ignore[attr-defined]
    command.__annotations__ = {entry.name: entry.annotation for entry in flat}
    return command


def given(**values: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def split_commas(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",")]


@dataclass
class BankFormat:
    link: Annotated[str | None, Option(help="probit or logit: the scale of the bank file's parameters.")] = None
    layout: Annotated[
        str | None, Option(help="cat-gym, mirt, mirt-irt, catr or lavaan, if the columns leave it open.")
    ] = None
    encoding: Annotated[str | None, Option(help="The code page of files that are not Unicode, such as cp1250.")] = None
    sheet: Annotated[str | None, Option(help="The sheet of the bank's workbook.")] = None

    def load(self, source: str) -> ItemBank:
        return load_bank(source, **vars(self))


@dataclass
class AnswerFormat:
    id_column: Annotated[str | None, Option(help="The answers' column of ids, if it has an unusual name.")] = None
    ignore: Annotated[list[str] | None, Option(help="Columns of the answers that are not items.")] = None
    responses_sheet: Annotated[str | None, Option(help="The sheet of the answers' workbook.")] = None
    rows: Annotated[str | None, Option(help="Which people, as a 0-based slice: :1000 or -1000: or 10:20.")] = None

    def load(self, path: Path, bank: ItemBank | None, encoding: str | None) -> "Responses":
        from cat_gym import load_responses

        try:
            start, stop = (int(end) if end.strip() else None for end in (self.rows or ":").split(":"))
        except ValueError:
            raise ValueError(f"--rows takes START:STOP, such as :1000 or -1000:, not {self.rows!r}") from None
        reading: dict[str, Any] = {"id_column": self.id_column, "encoding": encoding, "sheet": self.responses_sheet}
        everyone = load_responses(path, bank, ignore=self.ignore or (), **reading)
        if not len(chosen := everyone[start:stop]):
            raise ValueError(f"--rows {self.rows} selects none of the {len(everyone):,} people in {path}")
        return chosen


@dataclass
class Goal:
    targets: Annotated[list[str] | None, Option(help="Factors to measure: 0-based numbers, or names.")] = None
    threshold: Annotated[float | None, Option(help="Stop when no target's variance is above this.")] = None

    def arguments(self) -> dict[str, Any]:
        targets = [int(target) if target.isdecimal() else target for target in split_commas(self.targets)]
        return given(targets=targets or None, threshold=self.threshold)


@dataclass
class Rules:
    max_items: Annotated[int | None, Option(help="The longest test.  [default: 50; for train, 60]")] = None
    min_items: Annotated[int | None, Option(help="The shortest test.")] = None
    fixed_length: Annotated[int | None, Option(help="Give exactly this many items.")] = None
    content: Annotated[list[str] | None, Option(help="GROUP=MIN:MAX; either may be blank. Repeat for each group.")] = (
        None
    )
    enemies: Annotated[
        list[str] | None, Option(help="NAME,NAME,…: items of which a test may hold one. Repeatable.")
    ] = None

    def arguments(self, default_max_items: int | None = None) -> dict[str, Any]:
        limits = {}
        for text in self.content or ():
            group, _, bounds = text.rpartition("=")
            try:
                least, most = (int(bound) if bound else None for bound in bounds.split(":"))
            except ValueError:
                raise ValueError(f"--content takes GROUP=MIN:MAX, such as maths=5:10, not {text!r}") from None
            limits[group] = (least, most)
        longest = self.max_items if self.max_items is not None or self.fixed_length is not None else default_max_items
        enemies = [split_commas([names]) for names in self.enemies or ()]
        lengths = {"max_items": longest, "min_items": self.min_items, "fixed_length": self.fixed_length}
        return given(**lengths, content_limits=limits or None, enemies=enemies or None)


@dataclass
class Simulation:
    posterior: Annotated[str | None, Option(help="qmc (the default), or sun for exact draws.")] = None
    points: Annotated[int | None, Option(help="The points or draws of the env's posterior.")] = None
    exposure_cap: Annotated[float | None, Option(help="The largest share of tests that may give an item.")] = None

    def arguments(self) -> dict[str, Any]:
        return given(**vars(self))
