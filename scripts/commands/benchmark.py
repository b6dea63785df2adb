"""cat-gym benchmark"""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cat_gym.scripts.options import Quiet, Trust, given, parse_settings, split_commas


def benchmark(
    suite: Annotated[str, Argument(help="A suite's TOML file, or standard, tasks or quick.")] = "standard",
    out: Annotated[Path | None, Option(help="The results' folder.  [default: runs/SUITE, or runs/SUITE-NAME]")] = None,
    workers: Annotated[int | None, Option(help="Local processes.  [default: one for each core]")] = None,
    ray: Annotated[str | None, Option(help="A Ray cluster's address, or 'local' to start one.")] = None,
    reuse_older: Annotated[bool, Option("--reuse-older", help="Keep runs that other code of cat-gym made.")] = False,
    agent: Annotated[
        str | None,
        Option(
            help="Run this in place of the suite's agents: module:Class, or a path that may hold {task} and {seed}."
        ),
    ] = None,
    arguments: Annotated[
        list[str] | None, Option("--set", help="NAME=JSON for that class; may hold {task} and {seed}. Repeatable.")
    ] = None,
    name: Annotated[str | None, Option(help="That agent's name on the leaderboard.")] = None,
    only: Annotated[list[str] | None, Option(help="Run only these of the suite's tasks or banks.")] = None,
    trust: Trust = False,
    quiet: Quiet = False,
) -> None:
    """Run agents × tasks × seeds. Finished runs are skipped, so the same command resumes."""
    from cat_gym.benchmark.definition import read_suite
    from cat_gym.benchmark.runner import run_suite
    from cat_gym.benchmark.text import summary_text

    if workers is not None and ray not in (None, "local"):
        warnings.warn("--workers counts local processes; a Ray cluster uses all of its own", stacklevel=1)
    if agent is None and (arguments or name):
        raise ValueError("--set and --name describe --agent, which is missing")
    guest = None if agent is None else given(agent=agent, name=name, arguments=parse_settings(arguments or []) or None)
    label = "" if agent is None else "-" + re.sub(r"[^\w-]+", "-", name or agent).strip("-")[-60:]
    folder = out or Path("runs") / (Path(suite).stem + label)
    jobs = read_suite(suite, guest=guest, only=split_commas(only), trust=trust)
    summary = run_suite(jobs, folder, workers, ray, progress_bar=not quiet, reuse_older=reuse_older)
    notes: list[str] = []
    if guest is not None and summary["leaderboard"]:
        summary["leaderboard"], notes = _among_published(summary["leaderboard"], folder)
    print("\n\n".join([summary_text(summary), *notes, f"Results: {folder / 'summary.json'}"]))
    if summary["failures"]:
        raise SystemExit(1)


def _among_published(own: dict[str, Any], folder: Path) -> tuple[dict[str, Any], list[str]]:
    """The summary's files hold only what was run here; the picture shows both."""
    from cat_gym.benchmark.leaderboard_view import leaderboard_picture
    from cat_gym.benchmark.published import beside, read_published
    from cat_gym.benchmark.runner import PICTURE
    from cat_gym.io.storage import write_bytes

    try:
        board, notes = beside(own, read_published())
    except FileNotFoundError as error:
        return own, [f"There are no other rows: {error}."]
    write_bytes(folder / PICTURE, leaderboard_picture(board))
    return board, ["The rows that were not run here are the published ones.", *notes]
