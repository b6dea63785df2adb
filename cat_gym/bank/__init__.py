"""Item banks: the class, the built-in ones, generated ones and files."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cat_gym.bank.builtin import BUILTIN_BANKS, builtin_bank
from cat_gym.bank.generator import generate_bank
from cat_gym.bank.item_bank import ItemBank
from cat_gym.checks import one_of
from cat_gym.items.parameters import LINKS

__all__ = ["BUILTIN_BANKS", "ItemBank", "generate_bank", "load_bank", "save_bank"]

BankSource = ItemBank | str | os.PathLike[str]


def load_bank(
    source: BankSource,
    *,
    link: str | None = None,
    layout: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Mapping[Any, str] | None = None,
    constant: float | None = None,
    item_model: str | None = None,
    prior_mean: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    nearest_probit: bool | None = None,
    key: Any = None,
) -> ItemBank:
    """A bank from a built-in name, a table (CSV, TSV, xlsx) or a `.npz` archive.

    :param source: the name or the path; or an `ItemBank`.
    :param link: `"probit"` or `"logit"`: the scale and curve of the file's parameters, where its layout suggests the
        other.
    :param layout: `"cat-gym"`, `"mirt"`, `"mirt-irt"`, `"catr"`, `"promis"`, `"testdesign"`, `"flexmirt"`, `"timss"`,
        `"winsteps"` or `"lavaan"`, where the columns leave it open.
    :param encoding: the text encoding, where the file is not Unicode.
    :param sheet: the sheet, where a workbook has several.
    :param columns: meanings by title, or by column number from 1, such as `{"disc": "slope", "rt": "ignore"}`.
    :param constant: the D in a logistic file's D a (θ − b), such as 1.7. It is 1 by default, or 1.7 for TIMSS.
    :param item_model: `"graded"` or `"partial-credit"`, for items with several thresholds that could be either.
    :param prior_mean: the prior's mean, for all factors or for each, in place of the bank's own.
    :param prior_cov: the prior's covariance matrix, or else the variance of all factors or of each.
    :param nearest_probit: give the probit bank nearest to a two-parameter logistic one.
    :param key: the items' keys, as `load_responses` takes them: a file, `"BADC"`, a list or a dict.
    """
    if link is not None:
        link = one_of("logit" if link == "logistic" else link, "link", LINKS)
    of_tables: dict[str, Any] = {"layout": layout, "columns": columns, "constant": constant, "item_model": item_model}
    bank = _whole_bank(source)
    if bank is None:
        from cat_gym.bank.files import read_bank_table  # imports pandas, which the env can start without

        assert not isinstance(source, ItemBank)
        has_prior = prior_cov is not None
        bank = read_bank_table(source, link=link, encoding=encoding, sheet=sheet, has_prior=has_prior, **of_tables)
    elif link not in (None, bank.link) or any(value is not None for value in of_tables.values()):
        raise ValueError(
            f"link, {', '.join(of_tables)} describe a bank file that is a table; {bank.name} is a {bank.link} bank "
            "and needs none of them"
        )
    if prior_mean is not None:
        bank = bank.replace(prior_mean=_for_each_factor(prior_mean, bank))
    if prior_cov is not None:
        variances = _for_each_factor(prior_cov, bank)
        bank = bank.replace(prior_cov=np.diag(variances) if variances.ndim == 1 else variances)
    if key is not None:
        from cat_gym.bank.marking import with_key

        bank = with_key(bank, key, encoding)
    if nearest_probit and not bank.is_two_parameter:
        raise ValueError(f"{bank.name} has no nearest probit bank: it has items with asymptotes or several categories")
    return bank.nearest_probit() if nearest_probit else bank


def _whole_bank(source: BankSource) -> ItemBank | None:
    """The bank, unless `source` is a table, whose meaning options may change."""
    if isinstance(source, ItemBank):
        return source
    if isinstance(source, str) and source in BUILTIN_BANKS:
        return builtin_bank(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"bank must be an ItemBank, a built-in name or a path, not {type(source).__name__}")
    if not os.path.exists(source):
        raise FileNotFoundError(f"no bank {os.fspath(source)!r}: not a file, nor one of {', '.join(BUILTIN_BANKS)}")
    if not os.fspath(source).lower().endswith(".npz"):
        return None
    from cat_gym.bank.archive import read_archive

    return read_archive(source)


def _for_each_factor(value: ArrayLike, bank: ItemBank) -> np.ndarray:
    array = np.asarray(value)
    return np.full(bank.n_factors, array.item()) if array.size == 1 else array


def save_bank(bank: ItemBank, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a bank as CSV, or, with its draws, targets and threshold, as a `.npz` archive.

    :param bank: a bank of any kind. It is written in format version 1 if that can hold it, and else in version 2.
    :param path: a name that ends in `.csv` or `.npz`.
    :param overwrite: replace a file that exists.
    """
    from cat_gym.bank.files import write_bank

    write_bank(bank, path, overwrite=overwrite)
