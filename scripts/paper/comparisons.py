"""The paper's three comparisons of selection rules: its simulation, pCAT-COG and MCAS."""

from typing import Any

import numpy as np

from cat_gym import Task, compare
from cat_gym.bank.builtin import paper_traits
from cat_gym.evaluation.sample import STANDARD_EXAMINEES, STANDARD_MAX_ITEMS, draw_sample
from cat_gym.evaluation.statistics import mean_with_interval
from cat_gym.naming import make_agent
from cat_gym.report import figures
from cat_gym.report.page import Section
from cat_gym.scripts.paper import published
from cat_gym.scripts.paper.beside import accuracy_sections, equal_error_section, lengths_table
from cat_gym.scripts.paper.experiment import Findings, Study
from cat_gym.scripts.paper.protocol import papers_lengths

_PAPER_AGENTS = (*published.RULES, "deep-sets-dqn")
_AGENTS = {**{name: name for name in published.RULES}, "deep-sets-dqn": "pretrained-deep-sets", "dqn": "pretrained-dqn"}
_AGENTS |= {"mi:marginalize": "mi:marginalize", "target-variance": "target-variance", "lookahead": "pretrained"}
_PROTOCOLS = (
    "The standard count includes the last item. The paper's protocol, as its authors' notebooks apply it, stops on a "
    "variance from 1,000 exact draws, whose noise ends tests sooner, and counts a stop at item T as T − 1. Under both, "
    "an unfinished test counts as 50 and the agents choose alike. deep-sets-dqn has the paper's state and algorithm, "
    "and learns from nothing. dqn, which starts as a rule and sees each item's gain, is not in the paper; nor are "
    "mi:marginalize, target-variance and lookahead. Our times are for many tests at once, on other hardware."
)


def simulation(study: Study) -> Findings:
    text = (
        "The bank and the 500 examinees were regenerated from the authors' recipe and seed; their own files could not "
        "be compared, and the answers are drawn afresh. Our EAP and Max Pos need fewer items than the paper reports. "
        "A likely cause is that log(1 − Φ) overflows on this bank unless it is computed in the tail."
    )
    return _experiment("Simulation", text, Task("paper-sim"), published.SIMULATION, study, 500, paper_traits())


def pcat_cog(study: Study) -> Findings:
    text = (
        "The paper's 57-item bank and its participants' answers are not public. This is the 41-item calibration from "
        "the authors' repository, with simulated examinees and a threshold of 0.30 in place of 0.16, so neither "
        "lengths nor errors are comparable with the published ones; only the order of the agents is."
    )
    return _experiment("pCAT-COG", text, Task("pcat-cog"), published.PCAT_COG, study, 730)


def mcas(study: Study) -> Findings:
    text = (
        "Real answers to the 2022 grade 8 MCAS exam (Massachusetts DESE). The paper uses its own sample of students "
        "and an unpublished four-factor fit; this bank has two factors. It reports nearly 26 items for MI and 20 for "
        "Q-learning."
    )
    task = Task("mcas-grade8", responses=study.students)
    return _experiment("MCAS", text, task, published.MCAS, study, len(task.population.ids))


def training_curve(progress: dict[str, Any]) -> np.ndarray:
    """Millions of steps, and length against the rule's: runs differ in their validation examinees and longest test."""
    rule = progress["references"]["target-variance"]
    return np.array([[entry["steps"] / 1e6, entry["length"] - rule] for entry in progress["validations"]]).T


def _lengths(summary: dict[str, Any]) -> dict[str, Any]:
    return {name: agent["length"] for name, agent in summary["agents"].items()}


def _experiment(
    title: str, text: str, task: Task, theirs: published.Published, study: Study, people: int, traits: Any = None
) -> Findings:
    task, people = task.replace(max_items=STANDARD_MAX_ITEMS), study.size(people)
    agents = {name: make_agent(source, task) for name, source in _AGENTS.items()}
    shared: dict[str, Any] = {"seed": study.seed, "progress_bar": study.progress_bar}
    comparison = compare(agents, task, examinees=people, traits=traits, curve_examinees=people, **shared)
    summary, contest = comparison.summary, comparison.among(_PAPER_AGENTS).summary
    results = {"summary": summary, "among_papers_agents": contest}
    sample = draw_sample(task, people, study.seed, traits=traits)
    results["papers_protocol"] = {
        name: mean_with_interval(papers_lengths(agent, task, sample), 0) for name, agent in agents.items()
    }
    columns = {
        f"paper's protocol ({people:,})": results["papers_protocol"],
        f"standard count ({people:,})": _lengths(summary),
    }
    if task.population.answers is None:
        fresh = study.size(STANDARD_EXAMINEES)
        results["standard"] = compare(agents, task, examinees=fresh, curve_examinees=0, **shared).summary
        label = "standard protocol" if results["standard"]["protocol"]["standard"] else "fresh examinees"
        columns[f"{label} ({fresh:,})"] = _lengths(results["standard"])
    measure = "whole_bank_mean" if traits is None else "true_trait"
    exposure = "Over the tests that stop for precision; the paper's figures are for tests of a fixed length."
    runs = {name: getattr(agents[name], "metadata", {})["progress"] for name in ("deep-sets-dqn", "dqn", "lookahead")}
    curves = {name: run["validations"] for name, run in runs.items()}
    lines = {name: training_curve(run) for name, run in runs.items()}
    training = (
        "The shipped agents' validation length minus target-variance's on the same examinees, as recorded in "
        "their files, up to the checkpoint that was kept. Below zero is better than the rule."
    )
    chart = figures.line_chart(lines, "env steps (millions)", "items more than the rule", marker="o", markersize=3)
    table = lengths_table(theirs, columns, summary)
    of_items = [figures.exposure(summary), figures.loadings(task.bank)]
    sections = [
        Section(f"{title}: termination", f"{text} {_PROTOCOLS}", [table], [figures.completion(summary)]),
        equal_error_section(title, results.get("standard", summary)),
        *accuracy_sections(title, theirs, summary, contest, measure),
        Section(f"{title}: exposure and loadings", exposure, [], of_items),
        Section(f"{title}: training curves", training, [], [chart]),
    ]
    return Findings({**results, "training_curves": curves}, sections)
