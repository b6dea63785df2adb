"""cat-gym reproduce"""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from cat_gym.scripts.options import Overwrite, Quiet, Seed, split_commas
from cat_gym.scripts.options.answers import AnswerFormat


def reproduce(
    *,
    out: Annotated[Path, Option(help="The folder for report.html and results.json.")] = Path("runs/reproduce"),
    responses: Annotated[Path | None, Option(help="The MCAS answers; the last 1,000 are used, or --rows.")] = None,
    only: Annotated[
        list[str] | None,
        Option(help="Some of: simulation, pcat-cog, mcas, fully-bayesian, coverage, recovery, sparse."),
    ] = None,
    examinees: Annotated[int | None, Option(help="At most this many in each experiment, for a quick look.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    answer_format: AnswerFormat,
) -> None:
    """Make the paper's tables and figures again, beside the published ones."""
    from cat_gym import load_bank
    from cat_gym.scripts.paper.study import Study, run_study

    experiments = split_commas(only)
    if responses is None and answer_format != AnswerFormat():
        warnings.warn("--rows, --ignore and the like describe --responses, which is missing", stacklevel=1)
    if responses is not None and experiments and not {"mcas", "sparse"} & set(experiments):
        warnings.warn("--responses is for the mcas and sparse experiments, which --only leaves out", stacklevel=1)
    answer_format.rows = answer_format.rows or "-1000:"
    students = None if responses is None else answer_format.load(responses, load_bank("mcas-grade8"), None)
    print(run_study(Study(students, examinees, seed, not quiet), experiments, out, overwrite))
    print(f"\nReport: {out / 'report.html'}")
