"""cat-gym compare"""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

import cat_gym
from cat_gym.baselines import PAPER_RULES
from cat_gym.checks import listed
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS
from cat_gym.io.storage import refuse_inputs
from cat_gym.naming import AGENT_HELP, make_agent
from cat_gym.scripts.options import Overwrite, Quiet, Seed, Trust, given
from cat_gym.scripts.options.answers import AnswerFormat
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.task import CohortSize, Limits, Measurement, Registered, Simulation


def compare(
    *,
    agents: Annotated[list[str], Option(help=f"One or more of: {AGENT_HELP}")],
    bank: Annotated[str | None, Option(help=f"{BANK_HELP}  [default: paper-sim]")] = None,
    responses: Annotated[Path | None, Option(help="Replay these real answers instead of simulating.")] = None,
    held_out: Annotated[
        float | None, Option(help="Never offer this share of each person's answers, and measure their prediction.")
    ] = None,
    out: Annotated[Path | None, Option(help="A folder for results.json, examinees.csv and report.html.")] = None,
    examinees: Annotated[int | None, Option(help="How many.  [default: 10,000, or every real one]")] = None,
    curve_examinees: Annotated[
        int | None, Option(help="How many also take long tests, for the report's error by length.  [default: 500]")
    ] = None,
    equal_error: Annotated[bool, Option(help="Find each agent's length at the first agent's error.")] = True,
    exact: Annotated[bool, Option("--exact", help="On a small bank, add exact costs and regrets.")] = False,
    nuisance: Annotated[
        str | None, Option(help="drop (the default), marginalize or keep: for the paper's rules named with no form.")
    ] = None,
    randomesque: Annotated[int, Option(help="Every agent picks at random among this many best items.")] = 1,
    seed: Seed = 0,
    trust: Trust = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    registered: Registered,
    bank_format: BankFormat,
    answer_format: AnswerFormat,
    goal: Measurement,
    limits: Limits,
    people: CohortSize,
    simulation: Simulation,
) -> None:
    """Test the same examinees with several agents, and print a table."""
    from cat_gym.report.comparison import FILES

    if len(set(agents)) < len(agents):
        raise ValueError("--agents names an agent twice")
    if responses is None and (answer_format != AnswerFormat() or held_out is not None):
        raise ValueError("--rows, --held-out, --ignore and the like describe --responses, which is missing")
    if registered.banks is not None and registered.split != "train":
        raise ValueError("--banks limits the training banks, so a comparison needs --split train with it")
    if out is not None:
        refuse_inputs([out / name for name in FILES], [bank, responses, *limits.paths()])
    takes_nuisance = any(name in PAPER_RULES for name in agents)
    if nuisance is not None and not takes_nuisance:
        warnings.warn(f"--nuisance changes none of these agents: it is for a plain {listed(PAPER_RULES)}", stacklevel=1)
    if curve_examinees and out is None:
        warnings.warn("--curve-examinees is for the report's figures, which need --out", stacklevel=1)
    if curve_examinees is None:
        curve_examinees = 500
    settings = goal.arguments() | simulation.arguments() | people.arguments()
    # Agents keep the default points, so that --points checks their stops against a posterior they cannot see.
    points = None if simulation.posterior == "sun" else settings.pop("points", None)
    if registered.task is None:
        task = cat_gym.Task(bank_format.load(bank or "paper-sim"), **settings, **limits.arguments(STANDARD_MAX_ITEMS))
    elif unused := [name for name in given(**vars(bank_format)) if name != "encoding" or responses is None]:
        raise ValueError(f"--{unused[0].replace('_', '-')} says how to read a bank file, but --task has its own bank")
    else:
        task = registered.amended(settings | limits.arguments() | given(bank=bank))
    for_agents, task = task, task if points is None else task.replace(points=points)
    if responses is not None:
        task = task.replace(responses=answer_format.load(responses, task.bank, bank_format.encoding), held_out=held_out)
    comparison = cat_gym.compare(
        {name: make_agent(name, for_agents, seed, nuisance, randomesque, trust=trust) for name in agents},
        task,
        examinees=examinees,
        seed=seed,
        curve_examinees=curve_examinees if out is not None else 0,
        notes={"nuisance": (nuisance or "drop") if takes_nuisance else None, "randomesque": randomesque},
        out=out,
        overwrite=overwrite,
        progress_bar=not quiet,
        equal_error=equal_error,
        exact=exact,
    )
    print(comparison.table())
    if out is not None:
        print(f"\nReport: {out / 'report.html'}")
