"""How an answers file is read."""

import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cat_gym import ItemBank
from cat_gym.scripts.options import given, split_commas

if TYPE_CHECKING:
    from cat_gym import Responses

Words = list[str] | None


@dataclass
class AnswerFormat:
    id_column: Annotated[str | None, Option(help="The answers' column of ids, if it has an unusual name.")] = None
    ignore: Annotated[Words, Option(help="Columns or items of the answers to leave out: a,b or q1:q5 or 't*'.")] = None
    responses_sheet: Annotated[str | None, Option(help="The answers' sheet, or their table in an R file.")] = None
    rows: Annotated[str | None, Option(help="Which people, as a 0-based slice: :1000 or -1000: or 10:20.")] = None
    items: Annotated[Words, Option(help="The only items to read from the answers, written as for --ignore.")] = None
    key: Annotated[str | None, Option(help="Score chosen options by this key: a file, or BADC or 2,1,4,3.")] = None
    missing: Annotated[Words, Option(help="Codes that mean no answer, such as 9,-99.")] = None
    wrong: Annotated[Words, Option(help="Codes that score 0, such as that for an omitted item.")] = None
    categories: Annotated[Words, Option(help="Every answer, lowest score first: never,often,always.")] = None
    lowest_score: Annotated[int | None, Option(help="Where the answers' scores start, usually 0 or 1.")] = None
    count_column: Annotated[str | None, Option(help="The column that counts the people with each pattern.")] = None
    header: Annotated[bool | None, Option("--header/--no-header", help="Whether the answers have one.")] = None
    shape: Annotated[str | None, Option(help="Of the answers: wide (a row a person) or long (a row an answer).")] = None
    item_column: Annotated[str | None, Option(help="A long table's column of item names.")] = None
    answer_column: Annotated[str | None, Option(help="A long table's column of answers.")] = None
    answers_are: Annotated[
        str | None,
        Option(help="scores, choices (their texts) or positions (A or 1), if the bank's key leaves it open."),
    ] = None

    def load(self, path: Path, bank: ItemBank | None, encoding: str | None) -> "Responses":
        """Read the file, and say on standard error what was read."""
        from cat_gym import load_responses

        try:
            start, stop = (int(end) if end.strip() else None for end in (self.rows or ":").split(":"))
        except ValueError:
            raise ValueError(f"--rows takes START:STOP, such as :1000 or -1000:, not {self.rows!r}") from None
        reading = asdict(self) | {"missing": split_commas(self.missing), "wrong": split_commas(self.wrong)}
        if len(self.categories or ()) == 1:  # given one by one, they may hold commas
            reading["categories"] = split_commas(self.categories)
        del reading["rows"]
        reading["sheet"] = reading.pop("responses_sheet")
        everyone = load_responses(path, bank, encoding=encoding, **given(**reading))
        if not len(chosen := everyone[start:stop]):
            raise ValueError(f"--rows {self.rows} selects none of the {len(everyone):,} people in {path}")
        of_all = f" (rows {self.rows} of {len(everyone):,})" if len(chosen) < len(everyone) else ""
        print(f"Read {path}{of_all}: {chosen.summary()}.", file=sys.stderr)
        return chosen
