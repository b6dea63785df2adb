"""cat-gym benchmark"""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cat_gym.scripts.options import Quiet


def benchmark(
    suite: Annotated[str, Argument(help="A suite's TOML file, or 'standard'.")] = "standard",
    out: Annotated[Path | None, Option(help="The results' folder.  [default: runs/SUITE]")] = None,
    workers: Annotated[int | None, Option(help="Local processes.  [default: one for each core]")] = None,
    ray: Annotated[str | None, Option(help="A Ray cluster's address, or 'local' to start one.")] = None,
    reuse_older: Annotated[bool, Option("--reuse-older", help="Keep runs that other code of cat-gym made.")] = False,
    quiet: Quiet = False,
) -> None:
    """Run agents × banks × seeds. Finished runs are skipped, so the same command resumes."""
    from cat_gym.scripts.suite.definition import read_suite
    from cat_gym.scripts.suite.runner import run_suite
    from cat_gym.scripts.suite.text import summary_text

    if workers is not None and ray not in (None, "local"):
        warnings.warn("--workers counts local processes; a Ray cluster uses all of its own", stacklevel=1)
    folder = out or Path("runs") / Path(suite).stem
    summary = run_suite(read_suite(suite), folder, workers, ray, progress_bar=not quiet, reuse_older=reuse_older)
    print(f"{summary_text(summary)}\n\nResults: {folder / 'summary.json'}")
    if summary["failures"]:
        raise SystemExit(1)
