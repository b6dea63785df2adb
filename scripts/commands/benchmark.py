"""cat-gym benchmark"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cat_gym.scripts.options import Quiet, Trust, parse_settings, split_commas


def benchmark(
    suite: Annotated[
        str, Argument(help="A track, bank-counts, tasks, standard or quick; or a suite's TOML file.")
    ] = "standard",
    out: Annotated[Path | None, Option(help="The results' folder.  [default: runs/SUITE, or runs/SUITE-NAME]")] = None,
    workers: Annotated[int | None, Option(help="Local processes.  [default: one for each core]")] = None,
    ray: Annotated[str | None, Option(help="A Ray cluster's address, or 'local' to start one.")] = None,
    reuse_older: Annotated[bool, Option("--reuse-older", help="Keep runs that other code of cat-gym made.")] = False,
    algo: Annotated[
        str | None,
        Option(help="Train this at the suite's budget, in place of its agents: a name as for train, or module:Class."),
    ] = None,
    policy: Annotated[str | None, Option(help="For --algo, in place of its own: a name, or module:Class.")] = None,
    agent: Annotated[
        str | None,
        Option(
            help="Test this in place of the suite's agents: module:Class, or a path that may hold {task} and {seed}."
        ),
    ] = None,
    arguments: Annotated[
        list[str] | None, Option("--set", help="NAME=JSON for its class; may hold {task} and {seed}. Repeatable.")
    ] = None,
    name: Annotated[str | None, Option(help="Its name on the leaderboard.")] = None,
    only: Annotated[list[str] | None, Option(help="Run only these of the suite's tasks or banks.")] = None,
    trust: Trust = False,
    quiet: Quiet = False,
) -> None:
    """Run agents × tasks × seeds. Finished runs are skipped, so the same command resumes."""
    from cat_gym.benchmark import run_suite

    results = run_suite(
        suite,
        algo=algo,
        policy=policy,
        agent=agent,
        options=parse_settings(arguments or []),
        name=name,
        only=split_commas(only),
        out=out,
        workers=workers,
        ray=ray,
        trust=trust,
        reuse_older=reuse_older,
        progress_bar=not quiet,
    )
    print(f"{results.table()}\n\nEvery table is in summary.md, and every figure in summary.json, in {results.folder}")
    if results.failures:
        raise SystemExit(1)
