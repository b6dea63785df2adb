"""Results across seeds."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cat_gym.evaluation.statistics import mean_with_interval
from cat_gym.io.storage import plain, stamp
from cat_gym.report.tabulation import TextTable, interval, number

_RESAMPLES = 2_000


def probability_of_improvement(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> dict[str, float]:
    """The chance that a run of ours has shorter tests than a run of theirs, averaged over banks; ties count half.

    Each sequence has an array of lengths by seed for each bank. The 95% interval resamples seeds within banks.
    """
    rng = np.random.default_rng(0)
    estimates, resampled = [], []
    for mine, other in zip(ours, theirs, strict=True):
        wins = (np.sign(other - mine[:, None]) + 1) / 2
        rows, columns = (rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES) / count for count in wins.shape)
        estimates.append(wins.mean())
        resampled.append(((rows @ wins) * columns).sum(axis=1))
    one_seed = any(len(lengths) < 2 for lengths in (*ours, *theirs))
    low, high = (np.nan, np.nan) if one_seed else np.quantile(np.mean(resampled, axis=0), [0.025, 0.975])
    return {"mean": float(np.mean(estimates)), "low": low, "high": high}


def summarise(runs: Sequence[dict[str, Any]], failures: list[dict[str, Any]]) -> dict[str, Any]:
    cells: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for run in runs:
        cells.setdefault((run["settings"]["bank"], run["settings"]["name"]), []).append(run)
    lengths = {key: np.array([run["measures"]["length"]["mean"] for run in group]) for key, group in cells.items()}
    results = [
        {
            "bank": bank,
            "agent": agent,
            "seeds": [run["settings"]["seed"] for run in group],
            "lengths": lengths[bank, agent],
            "length": mean_with_interval(lengths[bank, agent]),
            "success_rate": np.mean([run["measures"]["success_rate"] for run in group]),
            "mse": np.mean([run["measures"]["mse"]["mean"] for run in group]),
            "max_exposure": np.mean([run["measures"]["max_exposure"] for run in group]),
            "training_seconds": np.mean([run["training"]["seconds"] if run["training"] else 0 for run in group]),
            "settings": {key: value for key, value in group[0]["settings"].items() if key != "seed"},
        }
        for (bank, agent), group in cells.items()
    ]
    improvements = []
    for first, second in itertools.combinations(dict.fromkeys(agent for _, agent in cells), 2):
        if banks := [bank for bank, agent in cells if agent == first and (bank, second) in cells]:
            chance = probability_of_improvement(
                *([lengths[bank, agent] for bank in banks] for agent in (second, first))
            )
            improvements.append({"agent": second, "over": first, "banks": banks, "probability": chance})
    versions = [dict(entry) for entry in dict.fromkeys(tuple(run["versions"].items()) for run in runs)]
    content = {"results": results, "improvements": improvements, "failures": failures, "versions": versions}
    return plain({**stamp("benchmark"), **content})


def summary_text(summary: dict[str, Any], style: str = "simple") -> str:
    rows = [
        [
            *(entry["bank"], entry["agent"], str(len(entry["seeds"])), interval(entry["length"])),
            *(
                number(entry["success_rate"], ".1%"),
                number(entry["mse"], ".4f"),
                number(entry["training_seconds"] / 60, ".1f"),
            ),
        ]
        for entry in summary["results"]
    ]
    header = ["bank", "agent", "seeds", "length [95% across seeds]", "finished", "MSE", "training minutes"]
    parts = [TextTable(header, rows).text(style)]
    if pairs := [[entry["agent"], entry["over"], interval(entry["probability"])] for entry in summary["improvements"]]:
        parts.append(TextTable(["agent", "over", "probability of improvement [95%]"], pairs).text(style))
    if len(summary["versions"]) > 1:
        parts.append("These runs used different library versions; summary.json lists them.")
    for failure in summary["failures"]:
        cause = failure["error"].strip().splitlines()[-1]
        parts.append(f"FAILED: {failure['agent']} on {failure['bank']}, seed {failure['seed']}: {cause}")
    return "\n\n".join(parts)
