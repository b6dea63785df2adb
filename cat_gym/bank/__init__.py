"""Item banks: the class, the built-in ones, generated ones and files."""

import os

from cat_gym.bank.builtin import BUILTIN_BANKS, builtin_bank
from cat_gym.bank.generator import generate_bank
from cat_gym.bank.item_bank import ItemBank

__all__ = ["BUILTIN_BANKS", "ItemBank", "generate_bank", "load_bank", "save_bank"]

BankSource = ItemBank | str | os.PathLike[str]


def load_bank(
    source: BankSource,
    *,
    link: str | None = None,
    layout: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> ItemBank:
    """A bank from a built-in name, a table (CSV, TSV, xlsx) or a `.npz` archive.

    :param link: `"probit"` or `"logit"`: the scale of the file's parameters, where its layout suggests the other.
    :param layout: `"cat-gym"`, `"mirt"`, `"mirt-irt"`, `"catr"` or `"lavaan"`, where the columns leave it open.
    :param encoding: the text encoding, where the file is not Unicode or Western European.
    :param sheet: the sheet, where a workbook has several.
    """
    if isinstance(source, ItemBank) or (isinstance(source, str) and source in BUILTIN_BANKS):
        if link not in (None, "probit") or layout is not None:
            raise ValueError("link and layout describe a bank file; built-in banks and ItemBank objects are probit")
        return source if isinstance(source, ItemBank) else builtin_bank(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"bank must be an ItemBank, a built-in name or a path, not {type(source).__name__}")
    if not os.path.exists(source):
        raise FileNotFoundError(f"no bank {os.fspath(source)!r}: not a file, nor one of {', '.join(BUILTIN_BANKS)}")
    from cat_gym.bank.files import read_bank  # imports pandas, which the env can start without

    return read_bank(source, link=link, layout=layout, encoding=encoding, sheet=sheet)


def save_bank(bank: ItemBank, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a bank as CSV, or, with its draws, targets and threshold, as a `.npz` archive."""
    from cat_gym.bank.files import write_bank

    write_bank(bank, path, overwrite=overwrite)
