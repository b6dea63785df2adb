"""How an answers file is read."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cat_gym import ItemBank

if TYPE_CHECKING:
    from cat_gym import Responses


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
