"""A whole bank, with its draws, in one `.npz` file: arrays and JSON, nothing pickled."""

import json
import zipfile

import numpy as np

from cat_gym.bank.item_bank import ItemBank
from cat_gym.io.storage import PathLike, atomic_path, check_stamp, stamp

MAX_BYTES = 2 << 30


def write_archive(bank: ItemBank, path: PathLike) -> None:
    arguments = bank.arguments()
    arrays = {name: value for name, value in arguments.items() if isinstance(value, np.ndarray)}
    header = {**stamp("bank"), "bank": {name: value for name, value in arguments.items() if name not in arrays}}
    with atomic_path(path) as temporary, open(temporary, "wb") as handle:
        np.savez_compressed(handle, allow_pickle=False, header=json.dumps(header), **arrays)


def read_archive(path: PathLike) -> ItemBank:
    try:
        with zipfile.ZipFile(path) as members:
            if sum(member.file_size for member in members.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
        with np.load(path, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            arrays = {name: archive[name] for name in archive.files if name != "header"}
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
        raise ValueError(f"{path} is damaged, or not a cat-gym bank archive: {error}") from None
    return ItemBank(**check_stamp(header, "bank", path, ["bank"])["bank"], **arrays)
