"""Bank files, in and out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cat_gym.bank.archive import write_archive
from cat_gym.bank.item_bank import ItemBank
from cat_gym.bank.layouts import detection, flexmirt, signatures, winsteps
from cat_gym.bank.layouts.columns import Columns, ParsedBank
from cat_gym.bank.layouts.item_rows import read_item_rows
from cat_gym.bank.layouts.lavaan import read_lavaan
from cat_gym.bank.layouts.own import write_table
from cat_gym.bank.layouts.titles import is_parameter_header
from cat_gym.checks import one_of, real_number
from cat_gym.io.storage import PathLike, explained, refuse_existing
from cat_gym.io.tables import Table, name_key, notice, read_rows
from cat_gym.io.tables.reader import load_text, parse_table
from cat_gym.items.parameters import LOGISTIC_SCALE

LAYOUTS = ("cat-gym", "mirt", "mirt-irt", "catr", "promis", "testdesign", "flexmirt", "timss", "winsteps", "lavaan")
MAX_BANK_BYTES = 64 << 20
TIMSS_CONSTANT = 1.7
_DISTANT = 6  # standard deviations of the default prior
_PROBIT_LAYOUTS = ("cat-gym", "lavaan")  # these hold their prior too
_LAYOUTS_WITH_ANY_CONSTANT = ("catr", "testdesign", "timss")
_ALIASES = {"catsim": "catr", "psychtestr": "catr", "naep": "timss"}


def read_bank_table(
    path: PathLike,
    *,
    link: str | None,
    layout: str | None,
    columns: Mapping[str | int, str] | None,
    constant: float | None,
    item_model: str | None,
    encoding: str | None,
    sheet: str | None,
    has_prior: bool,
) -> ItemBank:
    """The arguments are `load_bank`'s. `has_prior` says that the caller will set the prior's covariance."""
    if layout is not None:
        layout = one_of(_ALIASES.get(str(layout).lower(), str(layout).lower()), "layout", LAYOUTS)
    if item_model is not None:
        one_of(item_model, "item_model", ("graded", "partial-credit"))
    if constant is not None:
        constant = real_number(constant, "constant", high=10)
    if columns is not None and not isinstance(columns, Mapping):
        raise ValueError(f"columns must map titles to meanings, as in {{'disc': 'slope'}}, not {columns!r}")
    mapping = {str(title).strip(): str(meaning) for title, meaning in (columns or {}).items()}
    parsed, layout = _read(path, layout, mapping, item_model, {"encoding": encoding, "sheet": sheet})
    arguments = parsed.arguments
    link, divisor, remark = _scale(parsed, layout, link, constant, path)
    scaled = {name: arguments[name] / divisor for name in ("loadings", "intercepts")}
    with explained(str(path), ValueError):
        bank = ItemBank(**arguments | scaled, link=link, name=Path(path).stem)
    if remark:
        notice(remark)
    if not has_prior and layout not in _PROBIT_LAYOUTS and "prior_cov" not in arguments:
        _note_omitted_prior(arguments["loadings"], path)
        _note_distant_items(arguments, path)
        if layout == "winsteps":
            notice(f"{path}: Winsteps centres the items on 0, not the people, so pass their mean with --prior-mean too")
    return bank


def _read(
    path: PathLike, layout: str | None, mapping: dict[str, str], item_model: str | None, options: dict[str, Any]
) -> tuple[ParsedBank, str]:
    found = _table_or_rows(path, layout, mapping, options)
    if isinstance(found, Table):
        if detection.lacks_header(found):
            untitled = [""] * len(found.header)
            found = found.header_as_data(untitled) if mapping else detection.with_catsim_header(found, layout)
        columns = Columns(found, mapping)
        dialect = signatures.apply_dialect(columns)
        signatures.refuse_lacking_models(columns)
        if item_model not in (None, model := dialect.get("item_model", item_model)):
            raise ValueError(f"{path} has the columns of {model} items, not of {item_model} ones")
        has_normal_scale = detection.settle_loadings(columns, layout)
        layout = detection.settle_layout(columns, layout or dialect.get("layout"))
        if layout != "lavaan":
            return read_item_rows(columns, layout, model)._replace(has_normal_scale=has_normal_scale), layout
        arguments = read_lavaan(found)
    else:
        layout, arguments = "flexmirt", flexmirt.read_parameter_file(found, str(path))
    if mapping or item_model == "partial-credit":
        raise ValueError(
            f"{path}: this {layout} file settles its own columns and models; drop --columns and --item-model"
        )
    return ParsedBank(arguments), layout


def _table_or_rows(
    path: PathLike, layout: str | None, mapping: dict[str, str], options: dict[str, Any]
) -> Table | list[list[str]]:
    """The table in a file; or its rows, if it is flexMIRT's, which is no rectangle and has no header."""
    options = {**options, "sheet_advice": "choose with --sheet, or load_bank(sheet=)", "max_bytes": MAX_BANK_BYTES}
    titles = {name_key(title) for title in mapping if not title.isdecimal()}

    def is_header(cells: list[str]) -> bool:
        return is_parameter_header(cells) or bool(titles and titles <= set(map(name_key, cells)))

    def flexmirt_rows() -> list[list[str]]:
        rows = read_rows(path, **options) if layout in (None, "flexmirt") and Path(path).is_file() else []
        return rows if flexmirt.is_parameter_file(rows) else []

    text = load_text(path, **options)
    if items := winsteps.as_table_text(text):
        return parse_table(items, winsteps.is_header)
    try:
        table = parse_table(text, is_header)
    except ValueError:
        if rows := flexmirt_rows():
            return rows
        signatures.refuse_program_output(text.source, text.data)
        raise
    if is_header(table.header):
        return table
    if not (rows := flexmirt_rows()) and not mapping and layout is None:
        signatures.refuse_program_output(text.source, text.data)
    return rows or table


def _scale(
    parsed: ParsedBank, layout: str, link: str | None, constant: float | None, path: PathLike
) -> tuple[str, Any, str]:
    """The bank's link, what takes the file's numbers to the probit scale, and a note if that was assumed."""
    if parsed.link is not None and link not in (None, parsed.link):
        raise ValueError(f"{path} says that its link is {parsed.link}; --nearest-probit converts a logistic bank")
    if constant is not None and parsed.constant is not None and (parsed.constant != constant).any():
        raise ValueError(f"{path} has a scaling constant of its own, which is not {constant:g}")
    has_constant = constant is not None or parsed.constant is not None
    if parsed.link is not None and layout == "cat-gym":
        if has_constant:
            raise ValueError(f"{path} is on the probit scale already, so it takes no constant")
        return parsed.link, 1.0, ""
    link = link or parsed.link or ("probit" if layout in _PROBIT_LAYOUTS and not has_constant else None)
    if link == "probit":
        if constant is not None:
            raise ValueError("constant is the D of a logistic curve, so it cannot go with the link probit")
        unused = f"{path}: its scaling constant was not used, since the link is probit"
        return link, 1.0, "" if parsed.constant is None else unused
    if parsed.constant is not None:
        return "logit", LOGISTIC_SCALE / parsed.constant[:, None], ""
    usual, other = (TIMSS_CONSTANT, 1.0) if layout == "timss" or parsed.has_normal_scale else (1.0, TIMSS_CONSTANT)
    remark = (
        f"{path} was read as logistic with the scaling constant D = {usual:g} ({layout} layout); "
        f"pass --constant {other:g} if it was calibrated so"
    )
    is_assumed = link is None and constant is None and (layout in _LAYOUTS_WITH_ANY_CONSTANT or parsed.has_normal_scale)
    return "logit", LOGISTIC_SCALE / (constant or usual), remark if is_assumed else ""


def _note_omitted_prior(slopes: np.ndarray, path: PathLike) -> None:
    if np.isin(slopes, (0, 1)).all():
        omitted = "has every slope at 1, as a Rasch fit has, but not the variance that such a fit estimates"
    elif slopes.shape[1] > 1:
        omitted = f"has {slopes.shape[1]} factors, but not their correlations"
    else:
        return
    notice(f"{path} {omitted}. The prior is taken as standard normal; pass the fit's own with --prior-cov (prior_cov=)")


def _note_distant_items(arguments: dict[str, Any], path: PathLike) -> None:
    distances = np.nanmin(np.abs(arguments["intercepts"]), axis=1)
    if np.mean(distances > _DISTANT * np.linalg.norm(arguments["loadings"], axis=1)) > 0.5:
        notice(
            f"{path}: most difficulties are more than {_DISTANT} from 0, where a standard normal prior has nobody. If "
            "they are on a reporting scale, convert them to θ, or give that scale's --prior-mean and --prior-cov"
        )


def write_bank(bank: ItemBank, path: PathLike, *, overwrite: bool) -> None:
    check_bank_path(path, overwrite)
    if Path(path).suffix.lower() == ".npz":
        write_archive(bank, path)
    elif bank.n_draws:
        raise ValueError("a CSV cannot hold parameter draws: save to a .npz file, or save bank.without_draws()")
    else:
        write_table(bank, path)


def check_bank_path(path: PathLike, overwrite: bool) -> None:
    if Path(path).suffix.lower() not in (".csv", ".npz"):
        raise ValueError(f"a bank is saved as .csv or .npz, not as {Path(path).name!r}")
    refuse_existing([path], overwrite)
