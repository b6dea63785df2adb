"""cat-gym leaderboard"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cat_gym.io.storage import refuse_existing, refuse_inputs
from cat_gym.scripts.options import Overwrite


def leaderboard(
    results: Annotated[
        Path | None,
        Argument(help="A track, bank-counts, tasks, a suite's folder or a file.  [default: tasks]"),
    ] = None,
    out: Annotated[Path | None, Option(help="Write it to this JSON file, as the published ones are.")] = None,
    figure: Annotated[Path | None, Option(help="Draw it in this PNG file.")] = None,
    picture: Annotated[
        str | None, Option(help="What --figure shows: ratios, curves, profile or banks.  [default: ratios]")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print a published leaderboard, or one of your own."""
    from cat_gym.benchmark import read_leaderboard

    outputs = [path for path in (figure, out) if path is not None]
    if figure is not None and (figure.suffix.lower() != ".png" or figure == out):
        raise ValueError(f"--figure takes a .png file of its own, not {figure}")
    if picture is not None and figure is None:
        raise ValueError("--picture describes --figure, which is missing")
    if out is not None and out.suffix.lower() == ".png":
        raise ValueError(f"--out writes JSON; give {out} as --figure")
    refuse_inputs(outputs, [] if results is None else [results, results / "summary.json"])
    refuse_existing(outputs, overwrite)
    board = read_leaderboard(results)
    for path in outputs:
        board.save(path, overwrite=overwrite, picture=picture if path == figure else None)
    print(board.table())
