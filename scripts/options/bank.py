"""How a bank file is read."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from cat_gym import BUILTIN_BANKS, ItemBank, load_bank

BANK_HELP = f"A bank file, or one of {', '.join(BUILTIN_BANKS)}."


@dataclass
class BankFormat:
    """Live tests store these fields, so each is a JSON value, and None by default."""

    link: Annotated[str | None, Option(help="probit or logit: the scale and curve of the bank file's parameters.")] = (
        None
    )
    layout: Annotated[
        str | None,
        Option(
            help="cat-gym, mirt, mirt-irt, catr, promis, testdesign, flexmirt, timss, winsteps or lavaan, if the "
            "columns leave it open."
        ),
    ] = None
    encoding: Annotated[str | None, Option(help="The code page of files that are not Unicode, such as cp1250.")] = None
    sheet: Annotated[str | None, Option(help="The sheet of the bank's workbook.")] = None
    columns: Annotated[
        list[str] | None,
        Option(help="TITLE=MEANING,…: what the bank's columns are, such as disc=slope,loc=difficulty,rt=ignore."),
    ] = None
    constant: Annotated[float | None, Option(help="The scaling constant D of a logistic bank file, such as 1.7.")] = (
        None
    )
    item_model: Annotated[str | None, Option(help="graded or partial-credit, if the bank file could be either.")] = None
    prior_mean: Annotated[str | None, Option(help="The prior's mean: one number, or one a factor, as 0,0.5.")] = None
    prior_cov: Annotated[
        str | None, Option(help="The prior's variance, one for all or one a factor; or its matrix, as 1,0.5/0.5,1.")
    ] = None
    nearest_probit: Annotated[
        bool | None, Option("--nearest-probit", help="Use the probit bank nearest to a logistic one.")
    ] = None

    def load(self, source: str) -> ItemBank:
        parsed: dict[str, Any] = {
            "columns": _meanings(self.columns) if self.columns else None,
            "prior_mean": _numbers(self.prior_mean, "--prior-mean"),
            "prior_cov": _numbers(self.prior_cov, "--prior-cov"),
        }
        return load_bank(source, **vars(self) | parsed)


def _meanings(values: list[str]) -> dict[str, str]:
    meanings: dict[str, str] = {}
    for value in values:
        if not re.fullmatch(r"[^=]+=[^=,]+(,[^=]+=[^=,]+)*", value):
            raise ValueError(f"--columns takes TITLE=MEANING,…, such as disc=slope,rt=ignore, not {value!r}")
        for title, meaning in re.findall(r"([^=]+)=([^=,]+),?", value):  # a title may hold commas
            if meanings.setdefault(title.strip(), meaning) != meaning:
                raise ValueError(f"--columns gives {title.strip()!r} two meanings")
    return meanings


def _numbers(text: str | None, flag: str) -> Any:
    if text is None:
        return None
    try:
        rows = [[float(number) for number in row.split(",")] for row in re.split("[/;]", text)]
    except ValueError:
        rows = []
    if len(set(map(len, rows))) != 1:
        raise ValueError(f"{flag} takes numbers with commas between them, and / between a matrix's rows, not {text!r}")
    return rows if len(rows) > 1 else rows[0]
