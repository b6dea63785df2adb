"""Run every agent on one sample, and compute the paper's measures."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from cat_gym.agent_interface import Agent
from cat_gym.episode.stops import Precision
from cat_gym.episode.task import Task
from cat_gym.evaluation import accuracy, binding, decisions, levels, prediction, queue
from cat_gym.evaluation.accuracy import Estimates
from cat_gym.evaluation.equal_error import ERRORS, at_first_agents_error, curve_of
from cat_gym.evaluation.play import Played, play
from cat_gym.evaluation.protocol import judged_by
from cat_gym.evaluation.real_coverage import of_all_answers, real_coverage
from cat_gym.evaluation.sample import Sample, whole_episodes
from cat_gym.evaluation.statistics import correlations, mean_with_interval, overlap_rate, win_shares
from cat_gym.evaluation.sweep import ErrorTarget, Sweep, sweep, sweep_method

WIN_SHARE_LENGTH = 20
EARLY_STOP_MARGIN = 0.03
_BELOW_FIRST = 0.9  # curves go on to this share of the first agent's error
_FURTHEST_GUESS = 0.4
_SHARES = ("coverage", "correct")


@dataclass(frozen=True)
class AgentResult:
    played: Played
    stop: Estimates
    curve: list[Estimates]  # empty when no curves were asked for
    whole_bank: Estimates  # the same for every agent; of everyone where it is the reference, else of the curve's people
    sweep: Sweep | None = None
    held_out: np.ndarray | None = None  # see `prediction.by_length`


def run_agents(
    agents: Mapping[str, Agent],
    task: Task,
    sample: Sample,
    curve_examinees: int,
    progress_bar: bool,
    rescore: bool = True,
) -> dict[str, AgentResult]:
    """Without `rescore`, estimates are the env's own, so coverage and early stops are unknown."""
    curve_examinees = 0 if accuracy.why_no_curves(task) else whole_episodes(curve_examinees, task)
    is_reference = sample.traits is None or sample.held_out is not None
    oracle = accuracy.whole_bank(task, sample if is_reference else sample.head(max(curve_examinees, 1)))
    results = {}
    for name, agent in agents.items():
        play(agent, task, sample.head(1))  # loads compiled code, which must not count as time per item
        with tqdm(desc=name, total=len(sample), unit="test", leave=False, disable=not progress_bar or None) as bar:
            (tally := getattr(agent, "mask_tally", None) or Counter()).clear()
            played = play(agent, task, sample, bar.update)
            played = replace(played, overruled_share=tally["overruled"] / max(tally["choices"], 1))
            curve = accuracy.by_length(agent, task, sample.head(curve_examinees)) if curve_examinees else []
            stop = accuracy.at_stop(task, sample, played.responses) if rescore else accuracy.as_played(played)
            held = None if sample.held_out is None else prediction.by_length(agent, task, sample, played, oracle.mean)
            results[name] = AgentResult(played, stop, curve, oracle, held_out=held)
    return results


def with_sweeps(
    results: Mapping[str, AgentResult],
    agents: Mapping[str, Agent],
    task: Task,
    sample: Sample,
    measure: str,
    progress_bar: bool,
    reach: float | None = None,
) -> dict[str, AgentResult]:
    """Add each agent's curve of length against error, which is made to pass the first agent's `measure` of error.

    :param reach: the tightest threshold, as a share of the task's, for agents whose rivals are run elsewhere.
    """
    reference = reference_of(results, task, sample)
    errors = {
        name: accuracy.errors_of(result.stop.mean, result.stop.variance, reference).mean(axis=0)
        for name, result in results.items()
    }
    lowest = np.min([_BELOW_FIRST * next(iter(errors.values())), *errors.values()], axis=0)
    swept, goal, method = {}, None, sweep_method(task, agents.values())
    for name, result in tqdm(results.items(), "length against error", leave=False, disable=not progress_bar or None):
        # Playing on is the dear part, so each agent goes only about as far as the most precise one.
        needed = float(np.min(lowest / np.maximum(errors[name], 1e-12))) ** 1.5
        guess = max(needed * (0.95 - 2 / np.sqrt(max(len(sample), 50))), _FURTHEST_GUESS)
        found = sweep(agents[name], task, sample, result.played, reference, method, reach or guess, goal)
        goal = goal or ErrorTarget(measure, found.means(measure)[found.own])
        swept[name] = replace(result, sweep=found)
    return swept


def reference_of(results: Mapping[str, AgentResult], task: Task, sample: Sample) -> np.ndarray:
    oracle = next(iter(results.values())).whole_bank
    return oracle.mean if sample.traits is None else sample.traits[:, list(task.targets)]


def summarise(results: Mapping[str, AgentResult], task: Task, sample: Sample, measure: str) -> dict[str, Any]:
    """Every figure of a comparison. Errors are against the true trait, or for real people the whole-bank mean."""
    curved = max((len(result.curve[0].mean) for result in results.values() if result.curve), default=0)
    oracle, reference = next(iter(results.values())).whole_bank, reference_of(results, task, sample)
    truth = None if sample.traits is None else reference
    measured = {name: _per_person(result, task, reference, truth) for name, result in results.items()}
    per_person = {name: {key: sample.by_episode(it) for key, it in found.items()} for name, found in measured.items()}
    agents = {
        name: {
            **{
                key: mean_with_interval(values, 0, 1 if key in _SHARES else np.inf)
                for key, values in per_person[name].items()
            },
            **_test_measures(result, task, sample, reference),
            **({"by_place": queue.by_place(measured[name], sample.cohort)} if task.cohort else {}),
            **({"rules": binding.in_tests(task, result.played.responses != 0)} if task.blueprint else {}),
        }
        for name, result in results.items()
    }
    summary: dict[str, Any] = {
        "reference": "whole-bank posterior mean" if truth is None else "true trait",
        "judged_by": judged_by(task),
        "most_cost": task.referee.most_cost if task.referee.goals and sample.banks is None else None,
        "agents": agents,
        "differences": [
            {"agent": second, "minus": first}
            | {key: mean_with_interval(values - per_person[first][key]) for key, values in per_person[second].items()}
            for first, second in itertools.combinations(results, 2)
        ],
        "curves": None,
        "equal_error": None,
    }
    if "real_coverage" in next(iter(agents.values())):
        summary["real_coverage"] = of_all_answers(task, sample)
    if task.blueprint:
        summary["blueprint"] = binding.of_rules(task)
    if sweeps := {name: result.sweep for name, result in results.items() if result.sweep is not None}:
        amount = "cost" if judged_by(task) == "spent" else "length"
        summary["equal_error"] = {"measure": measure, "amount": amount, **_add_equal_error(agents, sweeps, amount)}
    if resampled := {name: result.held_out for name, result in results.items() if result.held_out is not None}:
        summary["held_out"] = prediction.about(task, sample, oracle.mean)
        for name, figures in prediction.summaries(resampled).items():
            agents[name]["held_out"] = figures
    if curved:
        lengths = accuracy.curve_lengths(task)
        place = max(index for index, length in enumerate(lengths) if length <= WIN_SHARE_LENGTH)
        summary["curves"] = {"examinees": curved, "lengths": lengths, "win_share_length": lengths[place]}
        means = np.array([result.curve[place].mean for result in results.values()])
        shares = win_shares((means - reference[:curved]) ** 2)
        for name, mean, share in zip(results, means, shares, strict=True):
            agents[name]["win_share"], agents[name]["correlation"] = share, correlations(mean, reference[:curved])
            agents[name]["mse_by_length"] = _curves(results[name].curve, oracle, truth, curved)
    return summary


def _add_equal_error(agents: dict[str, dict[str, Any]], sweeps: Mapping[str, Sweep], amount: str) -> dict[str, Any]:
    for name, matched in at_first_agents_error(sweeps).items():
        agents[name] |= {"length_by_error": curve_of(sweeps[name]), "at_equal_error": matched}
    name, first = next(iter(sweeps.items()))
    for entry in agents[name]["at_equal_error"].values():
        entry["length"] = agents[name][amount]  # the same mean, so it is shown with the same interval
    errors = {measure: first.means(measure)[first.own] for measure in ERRORS}
    return {"agent": name, "method": first.method, "errors": errors}


def _per_person(
    result: AgentResult, task: Task, reference: np.ndarray, truth: np.ndarray | None
) -> dict[str, np.ndarray]:
    stop, played, referee = result.stop, result.played, task.referee
    variance, mse = accuracy.errors_of(stop.mean, stop.variance, reference).T
    measures = {"cost": played.cost, "length": played.length.astype(float), "mse": mse, "variance": variance}
    if truth is not None and stop.quantiles.size:
        measures["coverage"] = ((stop.quantiles[..., 0] <= truth) & (truth <= stop.quantiles[..., 1])).mean(axis=1)
    if referee.needs_spent:
        measures["spent"] = played.spent
    if referee.classification is not None:
        is_correct = decisions.passed(played.pass_chance) == referee.classification.passes(reference)
        measures["correct"] = is_correct.astype(float)
    return measures


def _early_stop_rate(result: AgentResult, task: Task, sample: Sample) -> float:
    """Among the tests that the env held to be precise enough."""
    played = result.played
    precise = played.success if task.fixed_length else np.array(played.reason) == Precision.reason
    if not precise.any() or not result.stop.quantiles.size:
        return np.nan
    (thresholds,) = sample.gathered(task, lambda own, people: [np.full(len(people), own.threshold)])
    return (result.stop.variance.max(axis=1) > (1 + EARLY_STOP_MARGIN) * thresholds)[precise].mean()


def _coverage_of_real(result: AgentResult, task: Task, sample: Sample) -> dict[str, Any]:
    return {"real_coverage": real_coverage(task, sample, result.played.responses, result.stop.quantiles)}


def _test_measures(result: AgentResult, task: Task, sample: Sample, reference: np.ndarray) -> dict[str, Any]:
    played, given = result.played, result.played.responses != 0
    finished, cuts = played.success, task.referee.classification
    return {
        **({} if cuts is None else {"classification": decisions.error_rates(cuts, played.pass_chance, reference)}),
        "reasons": {reason: count / len(finished) for reason, count in Counter(played.reason).most_common()},
        "success_rate": finished.mean(),
        "incomplete_rate": 1 - played.complete.mean(),
        "items_given": given.sum(axis=1).mean(),
        "overruled_share": played.overruled_share,
        "wasted_steps": int(played.steps.sum() - given.sum()),
        "early_stop_rate": _early_stop_rate(result, task, sample),
        "completion": np.bincount(played.steps[finished], minlength=task.max_items + 1).cumsum() / len(finished),
        **(_coverage_of_real(result, task, sample) if sample.traits is None and result.stop.quantiles.size else {}),
        "by_level": levels.by_level(task, result.stop.mean, reference, given.sum(axis=1)),
        "correlation_at_stop": correlations(result.stop.mean, reference),
        **_exposure(given, task, sample),
        "cap_relaxed_rate": played.cap_relaxed.mean(),
        "seconds_per_item": played.seconds / played.steps.sum(),
    }


def _exposure(given: np.ndarray, task: Task, sample: Sample) -> dict[str, Any]:
    """The greatest exposure and the overlap are means over a family's banks, which share no item, or over cohorts."""
    by_bank = [given[people] for _, people in sample.by_bank(task)]
    by_bank = np.split(given, len(sample) // sample.cohort) if task.cohort else by_bank
    return {
        "exposure": given.mean(axis=0) if sample.banks is None else None,
        "max_exposure": np.mean([each.mean(axis=0).max() for each in by_bank]),
        "overlap": np.mean([overlap_rate(each) for each in by_bank]),
    }


def _curves(curve: list[Estimates], oracle: Estimates, truth: np.ndarray | None, people: int) -> dict[str, np.ndarray]:
    """Mean squared errors, each (lengths, targets)."""
    means, quartiles = np.array([point.mean for point in curve]), np.array([point.quantiles for point in curve])
    gaps = {} if truth is None else {"true_trait": means - truth[:people]}
    gaps["whole_bank_mean"] = means - oracle.mean[:people]
    for index, name in enumerate(("whole_bank_q1", "whole_bank_median", "whole_bank_q3")):
        gaps[name] = quartiles[..., index] - oracle.quantiles[:people, :, index]
    return {name: (gap**2).mean(axis=1) for name, gap in gaps.items()}


def check_measures(measures: Any, complaint: str) -> None:
    """Refuse a stored agent's figures unless the main ones are numbers."""
    for path in (("length", "mean"), ("mse", "mean"), ("variance", "mean"), ("success_rate",), ("max_exposure",)):
        value = measures
        for key in path:
            value = value.get(key) if isinstance(value, dict) else None
        if not is_figure(value):
            raise ValueError(f"{complaint} has no number for {path[0]}")


def is_figure(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e300
