"""How a bank file is read."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from cat_gym import BUILTIN_BANKS, ItemBank, load_bank

BANK_HELP = f"A bank file, or one of {', '.join(BUILTIN_BANKS)}."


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
