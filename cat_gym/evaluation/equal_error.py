"""Agents stop at different errors, so their lengths are also read off their curves at one error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cat_gym.evaluation.statistics import resampling_weights, with_resampled_interval
from cat_gym.evaluation.sweep import MEASURES, Sweep

ERRORS = MEASURES[1:]
_RESAMPLES = 1_000
_SAME = 1e-9


def length_at(lengths: ArrayLike, errors: ArrayLike, own: int, goal: float) -> float:
    """The length where a curve, followed from the agent's own stop, first meets the error `goal`.

    Nothing is extrapolated: it is +inf if the curve never falls to `goal`, and −inf if it never rises to it.
    """
    lengths, errors = np.asarray(lengths, float), np.asarray(errors, float)
    way = 1 if errors[own] > goal else -1
    met = np.flatnonzero(way * (errors[own::way] - goal) <= _SAME * goal)
    if not len(met):
        return way * np.inf
    if met[0] == 0:
        return float(lengths[own])
    after = own + way * met[0]
    before = after - way
    # Between two stops, length is nearly linear in 1 / error.
    share = (errors[before] - goal) * errors[after] / ((errors[before] - errors[after]) * goal) if goal else 1
    return float(lengths[before] + min(share, 1) * (lengths[after] - lengths[before]))


def curve_of(sweep: Sweep) -> dict[str, Any]:
    means = {measure: sweep.means(measure) for measure in MEASURES}
    return {"stops": sweep.stops, "own": sweep.own, "exhausted": sweep.exhausted, **means}


def why_not(length: float, curve: Mapping[str, Any]) -> str | None:
    """Why `length_at` gave no length."""
    if np.isfinite(length):
        return None
    return "always below" if length < 0 else "out of reach" if curve["exhausted"] else "beyond the sweep"


def at_first_agents_error(sweeps: Mapping[str, Sweep]) -> dict[str, dict[str, Any]]:
    """For each agent and each of `ERRORS`: its length, and that minus the first agent's.

    The 95% intervals resample the examinees, for both agents together, so they include the noise of the goal itself.
    """
    first = next(iter(sweeps.values()))
    weights = resampling_weights(len(first.sizes), _RESAMPLES)
    weights /= (weights @ first.sizes)[:, None]
    goals = weights @ first.totals[:, first.own]
    found: dict[str, dict[str, Any]] = {name: {} for name in sweeps}
    for name, sweep in sweeps.items():
        curves = np.tensordot(weights, sweep.totals, 1)
        for place, measure in enumerate(ERRORS, 1):
            pairs = zip(curves, goals[:, place], strict=True)
            lengths = np.array([length_at(curve[:, 0], curve[:, place], sweep.own, goal) for curve, goal in pairs])
            missing = why_not(lengths[0], {"exhausted": sweep.exhausted})
            found[name][measure] = {
                "length": None if missing else with_resampled_interval(lengths),
                "minus_first": None if missing or sweep is first else with_resampled_interval(lengths - goals[:, 0]),
                "missing": missing,
            }
    return found
