"""Bank files, in and out."""

from pathlib import Path
from typing import Any

import numpy as np

from cat_gym.bank import layouts
from cat_gym.bank.archive import read_archive, write_archive
from cat_gym.bank.item_bank import ItemBank
from cat_gym.bank.lavaan import read_lavaan
from cat_gym.checks import one_of
from cat_gym.io.storage import PathLike, refuse_existing, write_csv
from cat_gym.io.tables import notice, parse_number, read_table

LINK_OF_LAYOUT = {"cat-gym": "probit", "mirt": "logit", "mirt-irt": "logit", "catr": "logit", "lavaan": "probit"}
LOGISTIC_SCALE = 1.702
MAX_BANK_BYTES = 64 << 20
_ALIASES = {"logistic": "logit", "catsim": "catr"}


def read_bank(
    path: PathLike, *, link: str | None, layout: str | None, encoding: str | None, sheet: str | None
) -> ItemBank:
    if link is not None:
        link = one_of(_ALIASES.get(link, link), "link", ("probit", "logit"))
    if layout is not None:
        layout = one_of(_ALIASES.get(layout.lower(), layout.lower()), "layout", LINK_OF_LAYOUT)
    if Path(path).suffix.lower() == ".npz":
        if link == "logit" or layout is not None:
            raise ValueError("link and layout describe a table; a .npz bank is always probit")
        return read_archive(path)
    table = read_table(
        path,
        layouts.is_parameter_header,
        encoding=encoding,
        sheet=sheet,
        sheet_advice="choose with --sheet, or load_bank(sheet=)",
        max_bytes=MAX_BANK_BYTES,
    )
    if all(parse_number(title) is not None for title in table.header):
        table = layouts.with_catsim_header(table, layout)
    layout = layout or layouts.guess_layout(table)
    arguments = read_lavaan(table) if layout == "lavaan" else layouts.read_item_rows(table, layout)
    is_logistic = (link or LINK_OF_LAYOUT[layout]) == "logit"
    if is_logistic:
        for name in ("loadings", "intercepts"):
            arguments[name] = arguments[name] / LOGISTIC_SCALE
    try:
        bank = ItemBank(**arguments, name=Path(path).stem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if is_logistic:
        notice(
            f"{path}: logistic parameters ({layout} layout) were converted to probit, dividing by {LOGISTIC_SCALE}; "
            "--link probit keeps them as they are"
        )
    return bank


def write_bank(bank: ItemBank, path: PathLike, *, overwrite: bool) -> None:
    check_bank_path(path, overwrite)
    if Path(path).suffix.lower() == ".npz":
        write_archive(bank, path)
        return
    if bank.n_draws:
        raise ValueError("a CSV cannot hold parameter draws: save to a .npz file, or save bank.without_draws()")
    labels = {title: values for title, values in (("group", bank.groups), ("text", bank.texts)) if values is not None}
    rows: list[list[Any]] = [
        [
            name,
            *bank.loadings[item].tolist(),
            float(bank.intercepts[item]),
            *(values[item] for values in labels.values()),
        ]
        for item, name in enumerate(bank.item_names)
    ]
    blanks = [""] * (1 + len(labels))
    if bank.prior_mean.any():
        rows.append([layouts.PRIOR_MEAN, *bank.prior_mean.tolist(), *blanks])
    if not np.array_equal(bank.prior_cov, np.eye(bank.n_factors)):
        rows += [[layouts.PRIOR_COV, *row, *blanks] for row in bank.prior_cov.tolist()]
    write_csv(path, ["item", *(f"loading_{name}" for name in bank.factor_names), "intercept", *labels], rows)


def check_bank_path(path: PathLike, overwrite: bool) -> None:
    if Path(path).suffix.lower() not in (".csv", ".npz"):
        raise ValueError(f"a bank is saved as .csv or .npz, not as {Path(path).name!r}")
    refuse_existing([path], overwrite)
