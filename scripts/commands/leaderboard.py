"""cat-gym leaderboard"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cat_gym.io.storage import refuse_existing, refuse_inputs
from cat_gym.scripts.options import Overwrite


def leaderboard(
    results: Annotated[
        Path | None, Argument(help="A suite's folder, or a JSON file.  [default: the published leaderboard]")
    ] = None,
    out: Annotated[Path | None, Option(help="Write it to this JSON file, as the published one is.")] = None,
    figure: Annotated[Path | None, Option(help="Draw it in this PNG file.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print the leaderboard of the benchmark's tasks."""
    from cat_gym.benchmark import read_leaderboard

    outputs = [path for path in (out, figure) if path is not None]
    if figure is not None and (figure.suffix.lower() != ".png" or figure == out):
        raise ValueError(f"--figure takes a .png file of its own, not {figure}")
    if out is not None and out.suffix.lower() == ".png":
        raise ValueError(f"--out writes JSON; give {out} as --figure")
    refuse_inputs(outputs, [] if results is None else [results, results / "summary.json"])
    refuse_existing(outputs, overwrite)
    board = read_leaderboard(results)
    for path in outputs:
        board.save(path, overwrite=overwrite)
    print(board.table())
