"""Which rules of a blueprint bind: what each costs in information, and where tests come to lie within its bounds."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from cat_gym.episode.blueprints.assembly import best_tests
from cat_gym.episode.blueprints.program import program_of
from cat_gym.episode.blueprints.rules import ALL_OR_NONE, AVERAGE, LENGTH, ORDER, PER_PASSAGE, Rule
from cat_gym.episode.blueprints.served import ServedBlueprint
from cat_gym.episode.task import Task
from cat_gym.features.information import WeightedInformation

TRAITS = 9
_NEAR = 1e-6


def _is_judged(rule: Rule) -> bool:
    """An order leaves the same tests, and there is no test without a length."""
    return rule.kind != ORDER and (rule.kind != LENGTH or rule.on_passages)


def of_rules(task: Task) -> list[dict[str, Any]]:
    """Each rule's `gain`: the share by which the best test for a known trait would be more informative without it."""
    assert task.blueprint is not None
    bank = task.bank
    # Along the direction in which the prior's targets rise together.
    toward = bank.prior_cov[:, list(task.targets)].sum(axis=1)
    toward = toward / np.sqrt(toward[list(task.targets)].sum())
    traits = bank.prior_mean + ndtri((np.arange(TRAITS) + 0.5) / TRAITS)[:, None] * toward
    values = WeightedInformation(bank, task.targets).removed(traits, np.tile(bank.prior_cov, (TRAITS, 1, 1)), 0)
    gains = _gains(task.blueprint, values.tobytes())
    return [
        {"name": rule.name, "text": rule.text, "gain": gain}
        for rule, gain in zip(task.blueprint.rules, gains, strict=True)
    ]


@lru_cache(maxsize=8)
def _gains(blueprint: ServedBlueprint, packed: bytes) -> list[float | None]:
    values = np.frombuffer(packed).reshape(TRAITS, -1)
    nothing, rules = np.zeros(values.shape, bool), blueprint.rules

    def best(some: Sequence[Rule]) -> np.ndarray:
        program = program_of(some, blueprint.passage, len(blueprint.source.passage_names))
        chosen = best_tests(program, blueprint.order, values, nothing, ~nothing, np.full(TRAITS, -1))
        return (values * chosen).sum(axis=1).clip(1e-300)

    usual = best(rules)
    return [
        max(float(np.mean(best([*rules[:place], *rules[place + 1 :]]) / usual)) - 1, 0) if _is_judged(rule) else None
        for place, rule in enumerate(rules)
    ]


def in_tests(task: Task, given: np.ndarray) -> list[dict[str, float] | None]:
    """For each rule, the shares of the tests in which a total of it is at its `least`, and at its `most`."""
    assert task.blueprint is not None
    counts, passage = task.blueprint.counts(given), task.blueprint.passage
    items, passages = counts[:, : len(passage)], counts[:, len(passage) :]
    found: list[dict[str, float] | None] = []
    for rule in task.blueprint.rules:
        chosen = passages if rule.on_passages else items
        totals = chosen @ rule.weights.T
        if rule.kind == PER_PASSAGE:
            totals = np.where(passages > 0, items @ (passage[:, None] == np.arange(passages.shape[1])), np.nan)
        elif rule.kind == AVERAGE:
            totals /= chosen.sum(axis=1, keepdims=True).clip(1)
        ends = {"least": np.where(np.equal(rule.low, 0), np.nan, rule.low), "most": rule.high}
        shares = {end: float((np.abs(totals - bound) < _NEAR).any(axis=1).mean()) for end, bound in ends.items()}
        found.append(None if rule.kind in (ORDER, ALL_OR_NONE) or np.all(rule.low == rule.high) else shares)
    return found
