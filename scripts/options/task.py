"""The settings of a `Task`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cat_gym import Task, TaskFamily, load_blueprint, registered_task
from cat_gym.episode.stops import STOP_FORMS, FixedLength, stops_in
from cat_gym.importing import with_named_parts
from cat_gym.scripts.options import given, split_commas


@dataclass
class Registered:
    task: Annotated[str | None, Option(help="A task of the benchmark, such as PaperSim, in place of --bank.")] = None
    split: Annotated[str | None, Option(help="Of a task that draws its banks: train, validation or test.")] = None
    banks: Annotated[int | None, Option(help="Of a task that draws its banks: how many are for training.")] = None

    def __post_init__(self) -> None:
        is_family = self.task is not None and isinstance(registered_task(self.task), TaskFamily)
        if (flags := given(split=self.split, banks=self.banks)) and not is_family:
            raise ValueError(f"--{next(iter(flags))} needs a --task that draws its banks; a resumed run keeps its own")

    def amended(self, settings: dict[str, Any]) -> Task:
        """The task, with the settings that other options give. If they change it, it loses its `id`."""
        if "bank" in settings:
            raise ValueError("--task has its own bank, so it takes no --bank")
        return registered_task(str(self.task)).replace(**settings | given(split=self.split, banks=self.banks))


@dataclass
class Measurement:
    targets: Annotated[list[str] | None, Option(help="Factors to measure: 0-based numbers, or names.")] = None
    threshold: Annotated[float | None, Option(help="Stop when no target's variance is above this.")] = None

    def arguments(self) -> dict[str, Any]:
        targets = [int(target) if target.isdecimal() else target for target in split_commas(self.targets)]
        return given(targets=targets or None, threshold=self.threshold)


@dataclass
class BlueprintFiles:
    blueprint: Annotated[Path | None, Option(help="A table of constraints, in TestDesign's layout.")] = None
    attributes: Annotated[Path | None, Option(help="The blueprint's table of item attributes.")] = None
    passage_attributes: Annotated[Path | None, Option(help="The blueprint's table of stimulus attributes.")] = None

    def paths(self) -> list[Path | None]:
        return [self.blueprint, self.attributes, self.passage_attributes]

    def blueprint_argument(self) -> dict[str, Any]:
        if not any(files := BlueprintFiles.paths(self)):
            return {}
        if self.blueprint is None or self.attributes is None:
            raise ValueError("a blueprint needs both --blueprint and --attributes")
        return {"blueprint": load_blueprint(*files)}


@dataclass
class CohortSize:
    cohort: Annotated[int | None, Option(help="How many people in turn share the pool, with --uses.")] = None
    uses: Annotated[int | None, Option(help="The most times that an item is given in a cohort.")] = None

    def arguments(self) -> dict[str, Any]:
        if (self.cohort is None) != (self.uses is None):
            raise ValueError("a cohort needs both --cohort and --uses")
        return {} if self.cohort is None else {"cohort": (self.cohort, self.uses)}


@dataclass
class Limits(BlueprintFiles):
    max_items: Annotated[int | None, Option(help="The longest test.  [default: 50; for train, 60]")] = None
    min_items: Annotated[int | None, Option(help="The shortest test.")] = None
    fixed_length: Annotated[int | None, Option(help="Give exactly this many items.")] = None
    content: Annotated[list[str] | None, Option(help="GROUP=MIN:MAX; either may be blank. Repeat for each group.")] = (
        None
    )
    enemies: Annotated[
        list[str] | None, Option(help="NAME,NAME,…: items of which a test may hold one. Repeatable.")
    ] = None
    stop: Annotated[
        list[str] | None, Option(help=f"{STOP_FORMS}; or module:name of your own Goal. The first met ends a test.")
    ] = None
    constraint: Annotated[list[str] | None, Option(help="module:name of your own Constraint. Repeatable.")] = None
    costs: Annotated[Path | None, Option(help="A table of each item's cost, with the columns item and cost.")] = None
    passages: Annotated[Path | None, Option(help="A table with the columns item, passage and the text's cost.")] = None

    def paths(self) -> list[Path | None]:
        return [*super().paths(), self.costs, self.passages]

    def arguments(self, default_max_items: int | None = None) -> dict[str, Any]:
        limits = {}
        for text in self.content or ():
            group, _, bounds = text.rpartition("=")
            try:
                least, most = (int(bound) if bound else None for bound in bounds.split(":"))
            except ValueError:
                raise ValueError(f"--content takes GROUP=MIN:MAX, such as maths=5:10, not {text!r}") from None
            if group in limits:
                raise ValueError(f"--content names the group {group!r} twice")
            limits[group] = (least, most)
        parts = with_named_parts({"stop": self.stop or None, "constraints": self.constraint or None})
        stops = stops_in(parts["stop"])
        has_length = self.fixed_length is not None or any(isinstance(stop, FixedLength) for stop in stops)
        blueprint = self.blueprint_argument()
        has_length |= bool(blueprint and blueprint["blueprint"].length)
        longest = self.max_items if self.max_items is not None or has_length else default_max_items
        enemies = [split_commas([names]) for names in self.enemies or ()]
        lengths = {"max_items": longest, "min_items": self.min_items, "fixed_length": self.fixed_length}
        others = {"costs": self.costs, "passages": self.passages, "constraints": parts["constraints"], **blueprint}
        return given(**lengths, **others, stop=stops or None, content_limits=limits or None, enemies=enemies or None)


@dataclass
class Simulation:
    posterior: Annotated[str | None, Option(help="qmc (the default), or sun for exact draws.")] = None
    points: Annotated[int | None, Option(help="The points or draws of the env's posterior.")] = None
    exposure_cap: Annotated[float | None, Option(help="The largest share of tests that may give an item.")] = None
    people: Annotated[str | None, Option(help="module:name of a function that draws the examinees.")] = None
    observation: Annotated[str | None, Option(help="posterior (the default), answers or bank.")] = None
    finite_horizon: Annotated[
        bool | None, Option("--finite-horizon", help="Show the steps left, and reward minus the cost.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return with_named_parts(given(**vars(self)))
