"""Fixed item selection rules, as agents with Stable-Baselines3's `predict`."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from cat_gym.agent_interface import Randomesque, ScoringAgent
from cat_gym.baselines.bayesian import NUISANCE, BayesianRule
from cat_gym.baselines.best import BestRule, RuleSettings, settings_for
from cat_gym.baselines.exposure import PriorityIndex, SympsonHetter
from cat_gym.baselines.fisher import FisherRule, MaxInformationRule
from cat_gym.baselines.shadow import ShadowTest
from cat_gym.baselines.tuning import tune_rule
from cat_gym.baselines.uniform import RandomRule
from cat_gym.checks import listed, one_of
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import EnvOrTask, Task, task_of
from cat_gym.per_bank import for_any_task

__all__ = ["BASELINES", "BestRule", "RuleSettings", "make_baseline", "settings_for", "tune_rule"]

PAPER_RULES = ("eap", "max-pos", "mi", "max-var")  # the only rules with a choice about non-target factors
_OTHER_RULES: dict[str, Callable[[Task, str], ScoringAgent]] = {
    "d-optimal": FisherRule,
    "a-optimal": FisherRule,
    "target-variance": BayesianRule,
    "max-info": lambda task, _: MaxInformationRule(task),
    "min-variance": BayesianRule,
}
# What each is for. Without that, it is the criterion beneath it.
OPERATIONAL_RULES = {"shadow-test": "blueprint", "priority-index": "cohort", "sympson-hetter": "cohort"}
BASELINES = ("random", *PAPER_RULES, *_OTHER_RULES, "best-rule", *OPERATIONAL_RULES)
"""The names that `make_baseline` takes."""


def is_baseline(name: str) -> bool:
    """Whether the name is a rule's, with or without a suffix, and so never `module:Class`."""
    rule, colon, suffix = name.partition(":")
    return rule in BASELINES and (not colon or suffix in NUISANCE)


def rule_and_nuisance(name: str, nuisance: str | None = None) -> tuple[str, str | None]:
    """`"mi:keep"` as `("mi", "keep")`. A name without a suffix gives `nuisance` back."""
    rule, colon, suffix = name.partition(":") if isinstance(name, str) else (name, "", "")
    one_of(rule, "baseline", BASELINES)
    if nuisance is not None:
        one_of(nuisance, "nuisance", NUISANCE)
    if not colon:
        return rule, nuisance
    one_of(suffix, "nuisance", NUISANCE)
    if rule not in PAPER_RULES:
        raise ValueError(f"{rule} has no choice of nuisance, so there is no {name}; only {listed(PAPER_RULES)} have")
    if nuisance not in (None, suffix):
        raise ValueError(f"{name} contradicts nuisance={nuisance!r}")
    return rule, suffix


def make_baseline(
    name: str, env: EnvOrTask, *, nuisance: str | None = None, randomesque: int = 1, seed: int | None = None
) -> ScoringAgent:
    """A fixed rule.

    :param name: one of `BASELINES`. The paper's four rules may carry their `nuisance`, as in `"mi:marginalize"`.
    :param env: an env, vector env or `Task`. On a family, the rule reads each test's bank from the observation. Where
        that shows only answers, it works out the posterior itself.
    :param nuisance: how the paper's four rules treat non-target factors: `"drop"`, the default, zeroes their loadings,
        as the paper does; `"marginalize"` integrates them out; `"keep"` ignores the targets. The other rules have no
        such choice, and warn.
    :param randomesque: choose uniformly among this many best items.
    :param seed: for `random`, `sympson-hetter` and randomesque choice.
    """
    name, nuisance = rule_and_nuisance(name, nuisance)
    task = task_of(env)
    if name not in PAPER_RULES and nuisance not in (None, "drop"):
        warnings.warn(f"nuisance does not apply to {name}, only to {listed(PAPER_RULES)}", stacklevel=2)
    rule: ScoringAgent
    if name == "random":
        rule = RandomRule(seed)
    elif name == "best-rule":
        rule = BestRule(task)
    else:
        if name in OPERATIONAL_RULES and not getattr(task, part := OPERATIONAL_RULES[name]):
            warnings.warn(f"this task has no {part}, so {name} gives the most informative item", stacklevel=2)
        rule = for_any_task(partial(_rule_for, name, nuisance or "drop", seed), task)
        rule = _OwnPosterior(rule, task) if task.observation == "answers" else rule
    return rule if randomesque == 1 else Randomesque(rule, randomesque, seed)


def _rule_for(name: str, nuisance: str, seed: int | None, task: Task) -> ScoringAgent:
    if name in PAPER_RULES:
        return BayesianRule(task, name, nuisance)
    if name == "sympson-hetter":
        return SympsonHetter(task, seed)
    if name in OPERATIONAL_RULES:
        return ShadowTest(task) if name == "shadow-test" else PriorityIndex(task)
    return _OTHER_RULES[name](task, name)


class _OwnPosterior(ScoringAgent):
    """A rule on a task that shows only answers."""

    def __init__(self, rule: ScoringAgent, task: Task) -> None:
        self._rule, self._task = rule, task

    def scores(self, observation: Observation) -> np.ndarray:
        return self._rule.scores(self._task.with_posterior(observation, self._rule.reads_item_features))
