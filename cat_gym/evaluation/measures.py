"""Run every agent on one sample, and compute the paper's measures."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from cat_gym.choice import Agent
from cat_gym.episode.task import Task
from cat_gym.evaluation import accuracy
from cat_gym.evaluation.accuracy import Estimates
from cat_gym.evaluation.play import Played, play
from cat_gym.evaluation.sample import STANDARD_EXAMINEES, STANDARD_MAX_ITEMS, Sample
from cat_gym.evaluation.statistics import correlations, mean_with_interval, overlap_rate, win_shares

WIN_SHARE_LENGTH = 20
EARLY_STOP_MARGIN = 0.03


@dataclass(frozen=True)
class AgentResult:
    played: Played
    stop: Estimates
    curve: list[Estimates]  # empty when no curves were asked for


def run_agents(
    agents: Mapping[str, Agent], task: Task, sample: Sample, curve_examinees: int, progress_bar: bool
) -> dict[str, AgentResult]:
    results = {}
    for name, agent in agents.items():
        play(agent, task, sample.head(1))  # loads compiled code, which must not count as time per item
        with tqdm(desc=name, total=len(sample), unit="test", leave=False, disable=not progress_bar) as bar:
            played = play(agent, task, sample, bar.update)
            curve = accuracy.by_length(agent, task, sample.head(curve_examinees)) if curve_examinees else []
            results[name] = AgentResult(played, accuracy.at_stop(task, played.responses), curve)
    return results


def is_standard(task: Task, sample: Sample) -> bool:
    population, bank = task.population, task.bank
    from_prior = np.array_equal(population.mean, bank.prior_mean) and np.array_equal(population.cov, bank.prior_cov)
    sized = len(sample) == STANDARD_EXAMINEES and task.max_items == STANDARD_MAX_ITEMS and task.fixed_length is None
    return sized and from_prior and sample.traits is not None


def summarise(results: Mapping[str, AgentResult], task: Task, sample: Sample) -> dict[str, Any]:
    """Every figure of a comparison. Errors are against the true trait, or for real people the whole-bank mean."""
    curved = max((len(result.curve[0].mean) for result in results.values() if result.curve), default=0)
    truth = None if sample.traits is None else sample.traits[:, list(task.targets)]
    needed = len(sample) if truth is None else max(curved, 1)
    oracle = accuracy.whole_bank(task, sample.head(needed))
    reference = oracle.mean if truth is None else truth
    per_person = {name: _per_person(result, reference, truth) for name, result in results.items()}
    agents = {
        name: {
            **{measure: mean_with_interval(values) for measure, values in per_person[name].items()},
            **_test_measures(result, task, reference),
        }
        for name, result in results.items()
    }
    summary: dict[str, Any] = {
        "reference": "whole-bank posterior mean" if truth is None else "true trait",
        "agents": agents,
        "differences": [
            {"agent": second, "minus": first}
            | {key: mean_with_interval(values - per_person[first][key]) for key, values in per_person[second].items()}
            for first, second in itertools.combinations(results, 2)
        ],
        "curves": None,
    }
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


def _per_person(result: AgentResult, reference: np.ndarray, truth: np.ndarray | None) -> dict[str, np.ndarray]:
    stop = result.stop
    measures = {
        "length": result.played.length.astype(float),
        "mse": ((stop.mean - reference) ** 2).mean(axis=1),
        "variance": stop.variance.mean(axis=1),
    }
    if truth is not None:
        measures["coverage"] = ((stop.quantiles[..., 0] <= truth) & (truth <= stop.quantiles[..., 1])).mean(axis=1)
    return measures


def _test_measures(result: AgentResult, task: Task, reference: np.ndarray) -> dict[str, Any]:
    played, given = result.played, result.played.responses != 0
    finished = played.success
    too_wide = result.stop.variance.max(axis=1) > (1 + EARLY_STOP_MARGIN) * task.threshold
    return {
        "success_rate": finished.mean(),
        "items_given": given.sum(axis=1).mean(),
        "wasted_steps": int(played.steps.sum() - given.sum()),
        "early_stop_rate": too_wide[finished].mean() if finished.any() else np.nan,
        "completion": np.bincount(played.steps[finished], minlength=task.max_items + 1).cumsum() / len(finished),
        "correlation_at_stop": correlations(result.stop.mean, reference),
        "exposure": given.mean(axis=0),
        "max_exposure": given.mean(axis=0).max(),
        "overlap": overlap_rate(given),
        "cap_relaxed_rate": played.cap_relaxed.mean(),
        "seconds_per_item": played.seconds / played.steps.sum(),
    }


def _curves(curve: list[Estimates], oracle: Estimates, truth: np.ndarray | None, people: int) -> dict[str, np.ndarray]:
    """Mean squared errors, each (lengths, targets)."""
    means, quartiles = np.array([point.mean for point in curve]), np.array([point.quantiles for point in curve])
    gaps = {} if truth is None else {"true_trait": means - truth[:people]}
    gaps["whole_bank_mean"] = means - oracle.mean[:people]
    for index, name in enumerate(("whole_bank_q1", "whole_bank_median", "whole_bank_q3")):
        gaps[name] = quartiles[..., index] - oracle.quantiles[:people, :, index]
    return {name: (gap**2).mean(axis=1) for name, gap in gaps.items()}
