"""cat-gym samples"""

from pathlib import Path
from typing import Annotated

from typer import Option

from cat_gym.io.storage import refuse_existing, write_bytes
from cat_gym.scripts.options import Overwrite

_FOLDER = Path(__file__).parents[1] / "samples"
_FILES = {
    "answers.csv": "simulated answers of 400 people to 30 right-or-wrong items",
    "groups.csv": "the content group of each of those items",
}


def samples(
    out: Annotated[Path, Option(help="The folder to write to.")] = Path(), overwrite: Overwrite = False
) -> None:
    """Write the sample files that the manual's examples read."""
    contents = {out / name: (_FOLDER / name).read_bytes() for name in _FILES}
    changed = [path for path, content in contents.items() if not _holds(path, content)]
    refuse_existing(changed, overwrite)
    for path in changed:
        write_bytes(path, contents[path])
    for name, description in _FILES.items():
        print(f"{out / name}: {description}")


def _holds(path: Path, content: bytes) -> bool:
    """Several pages begin with this command, so writing the same file again is no error."""
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
