"""How a comparison was run, and whether that is the standard protocol."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cat_gym.bank import BUILTIN_BANKS, ItemBank, load_bank
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.stops import BUILT_IN_STOPS
from cat_gym.episode.task import Task
from cat_gym.evaluation.sample import STANDARD_EXAMINEES, STANDARD_MAX_ITEMS

_NO_EFFECT = ("reward", "exposure_penalty", "strict")  # settings that begin so change no test
_NAMED_APART = ("population", "responses", "parts")
_TINY = 1e-30  # a threshold that no prior meets: under other stops, the task's own may be met already


def judged_by(task: Task) -> str:
    """What the task's `cost` is: a test's `length`, what it has `spent`, or the mean target `variance` at its end."""
    referee = task.referee
    return "variance" if not referee.goals else "spent" if referee.needs_spent else "length"


def error_measure(task: Task, given_traits: bool = False) -> str:
    """Only where people follow the very model that scores them is the posterior variance the MSE without its noise."""
    return "variance" if task.population.is_prior and not given_traits and task.bank.n_draws <= 1 else "mse"


def departures(
    task: Task, examinees: int, given_traits: bool = False, wrappers: Sequence[str] = (), randomesque: bool = False
) -> list[str]:
    """Every way in which a run is not the standard protocol, in a few words each. A registered task is standard."""
    bank, population = task.bank, task.population
    published = load_bank(bank.name) if bank.name in BUILTIN_BANKS else bank
    found = [] if task.id else _changes(bank, published)
    found += [*task.own_parts, *["real answers"] * (population.answers is not None), *["given traits"] * given_traits]
    if not (population.is_prior or population.answers is not None or population.people or given_traits or task.id):
        found.append("a population other than the prior")
    if examinees != STANDARD_EXAMINEES:
        found.append(f"not {STANDARD_EXAMINEES:,} examinees")
    if isinstance(task, TaskFamily):
        found += [f"{task.split} banks"] * (task.split not in (None, "test")) + ["no registered family"] * (not task.id)
        changed = [] if task.id else [name for name in task.settings if not name.startswith(_NO_EFFECT)]
        found += [f"its {name} changed" for name in changed if name not in ("constraints", "people")]
    else:
        found += [] if task.id else _settings(task, published)
    if randomesque:
        found.append("randomesque choice")
    return found + [f"the wrapper {name}" for name in wrappers]


def _settings(task: Task, published: ItemBank) -> list[str]:
    found = []
    if set(task.targets) != set(published.targets):
        found.append("not the bank's own targets")
    if task.threshold != published.threshold:
        found.append("not the bank's own threshold")
    # Whatever else a task describes is compared with the default, so that a new setting cannot pass unnoticed.
    usual = Task(task.bank, task.targets, _TINY, STANDARD_MAX_ITEMS).describe() | {"threshold": task.threshold}
    implied = ["max_items"] * (task.fixed_length is not None)
    implied += ["stop"] * all(type(stop) not in BUILT_IN_STOPS for stop in task.stops)
    for name, value in task.describe().items():
        if value != usual.get(name) and not name.startswith((*_NO_EFFECT, *_NAMED_APART, *implied)):
            found.append(name if isinstance(value, list | dict) else f"{name}={value}")
    return found


def _changes(bank: ItemBank, published: ItemBank) -> list[str]:
    """Figures under a built-in bank's name are read against the published ones, so it must be that very bank."""
    if bank.n_factors == published.n_factors and not (
        np.allclose(bank.prior_mean, published.prior_mean) and np.allclose(bank.prior_cov, published.prior_cov)
    ):
        return ["not the bank's own prior"]
    is_same = bank.fingerprint == published.fingerprint and bank.n_draws == published.n_draws
    return [] if is_same else [f"not the items of the built-in {published.name}"]


def with_notes(protocol: Mapping[str, Any], notes: Mapping[str, Any], taken: Sequence[str]) -> dict[str, Any]:
    """A note never stands in for a recorded fact: one with such a name is kept as `note_NAME`."""
    merged = dict(protocol)
    for name, value in notes.items():
        key = str(name)
        while key in merged or key in taken:
            key = f"note_{key}"
        if key != str(name):
            warnings.warn(f"a comparison records its own {name!r}, so that note is kept as {key!r}", stacklevel=3)
        merged[key] = value
    return merged
