"""cat-gym leaderboard"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cat_gym.io.storage import refuse_existing, refuse_inputs, write_bytes, write_json
from cat_gym.scripts.options import Overwrite


def leaderboard(
    results: Annotated[
        Path | None, Argument(help="A suite's folder or its summary.json.  [default: the published leaderboard]")
    ] = None,
    out: Annotated[Path | None, Option(help="Write it to this JSON file, as the published one is.")] = None,
    figure: Annotated[Path | None, Option(help="Draw it in this PNG file.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print the leaderboard of the benchmark's tasks."""
    from cat_gym.benchmark.leaderboard_view import leaderboard_picture, leaderboard_text
    from cat_gym.benchmark.published import from_summary, read_published

    outputs = [path for path in (out, figure) if path is not None]
    if figure is not None and (figure.suffix.lower() != ".png" or figure == out):
        raise ValueError(f"--figure takes a .png file of its own, not {figure}")
    refuse_inputs(outputs, [] if results is None else [results, results / "summary.json"])
    refuse_existing(outputs, overwrite)
    board = read_published() if results is None else from_summary(results)
    if out is not None:
        write_json(out, board)
    if figure is not None:
        write_bytes(figure, leaderboard_picture(board))
    print(leaderboard_text(board))
