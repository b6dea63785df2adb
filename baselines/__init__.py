"""Fixed item selection rules, as agents with Stable-Baselines3's `predict`."""

from cat_gym.baselines.bayesian import NUISANCE, BayesianRule
from cat_gym.baselines.fisher import FisherRule
from cat_gym.baselines.uniform import RandomRule
from cat_gym.checks import one_of
from cat_gym.choice import Randomesque, ScoringAgent
from cat_gym.episode.task import EnvOrTask, task_of

__all__ = ["BASELINES", "make_baseline"]

BASELINES = ("random", "eap", "max-pos", "mi", "max-var", "d-optimal", "a-optimal", "target-variance")


def make_baseline(
    name: str, env: EnvOrTask, *, nuisance: str = "drop", randomesque: int = 1, seed: int | None = None
) -> ScoringAgent:
    """A fixed rule for an env, vector env or `Task`.

    :param name: one of `BASELINES`.
    :param nuisance: how the paper's four rules treat non-target factors: `"drop"` zeroes their loadings, as the
        paper does; `"marginalize"` integrates them out; `"keep"` ignores the targets. The other rules need no choice.
    :param randomesque: choose uniformly among this many best items.
    :param seed: for `random` and for randomesque choice.
    """
    one_of(name, "baseline", BASELINES)
    one_of(nuisance, "nuisance", NUISANCE)
    task = task_of(env)
    rule: ScoringAgent
    if name == "random":
        rule = RandomRule(seed)
    elif name in ("d-optimal", "a-optimal"):
        rule = FisherRule(task, name)
    else:
        rule = BayesianRule(task, name, nuisance)
    return rule if randomesque == 1 else Randomesque(rule, randomesque, seed)
