"""The algorithms that `--algo` names, each with its policy and default settings."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agents.dqn.algorithm import MaskedDoubleDQN
from cat_gym.agents.dqn.recipes import LIGHT_ENVS, LIGHT_OPTIONS, LIGHT_POLICY, PAPER_OPTIONS
from cat_gym.agents.lookahead.algorithm import LookaheadPPO
from cat_gym.agents.networks import DeepSetsExtractor
from cat_gym.agents.policies import MaskableSharedHeadPolicy, SharedHeadDQNPolicy, SharedHeadPolicy
from cat_gym.importing import import_object


@dataclass(frozen=True)
class Recipe:
    algorithm: type[BaseAlgorithm]
    policy: Any
    envs: int
    options: dict[str, Any] = field(default_factory=dict)
    decays: bool = True  # whether the learning rate falls over the budget


_PPO = {"learning_rate": 1.5e-3, "n_steps": 32, "batch_size": 256, "n_epochs": 2, "gamma": 0.97, "gae_lambda": 0.7}
_STOCK_DQN = {
    **{"learning_rate": 1e-3, "buffer_size": 30_000, "learning_starts": 1_000, "batch_size": 128, "gamma": 0.97},
    **{"train_freq": 1, "target_update_interval": 2_000},
}
_LOOKAHEAD = {"learning_rate": 1.5e-3}
RECIPES = {
    "dqn": Recipe(MaskedDoubleDQN, LIGHT_POLICY, LIGHT_ENVS, LIGHT_OPTIONS),
    "dqn-paper": Recipe(MaskedDoubleDQN, "PaperPolicy", 1, PAPER_OPTIONS, decays=False),
    "lookahead": Recipe(LookaheadPPO, "LookaheadPolicy", 256, _LOOKAHEAD),
    "lookahead-general": Recipe(
        LookaheadPPO, "LookaheadPolicy", 96, {**_LOOKAHEAD, "generated_banks": 10, "n_steps": 8, "stop_penalty": 0.3}
    ),
    "maskable-ppo": Recipe(MaskablePPO, MaskableSharedHeadPolicy, 64, _PPO),
    "sb3-ppo": Recipe(PPO, SharedHeadPolicy, 64, _PPO),
    "sb3-a2c": Recipe(A2C, SharedHeadPolicy, 64, {"learning_rate": 1e-3, "gamma": 0.97}),
    "sb3-dqn": Recipe(DQN, SharedHeadDQNPolicy, 64, _STOCK_DQN),
}
_ALIASES = {"ppo": "sb3-ppo", "a2c": "sb3-a2c"}
ALGORITHMS = tuple(RECIPES)


def find_recipe(name: str) -> Recipe:
    """A built-in recipe, or one for `module:Class`: that of its nearest built-in base class."""
    if (known := _ALIASES.get(name, name)) in RECIPES:
        return RECIPES[known]
    if ":" not in name:
        raise ValueError(f"unknown algorithm {name!r}; choose from {', '.join(RECIPES)}, or give module:Class")
    algorithm = import_object(name)
    if not (isinstance(algorithm, type) and issubclass(algorithm, BaseAlgorithm)):
        raise ValueError(f"{name} is not a Stable-Baselines3 algorithm: it must subclass BaseAlgorithm")
    recipe = next((recipe for recipe in RECIPES.values() if issubclass(algorithm, recipe.algorithm)), None)
    if recipe is None:
        aliases = algorithm.policy_aliases
        if issubclass(algorithm, OnPolicyAlgorithm) and issubclass(aliases.get("MlpPolicy", object), ActorCriticPolicy):
            recipe = Recipe(algorithm, SharedHeadPolicy, 64, {"n_steps": 32})
        else:
            extractor = {"features_extractor_class": DeepSetsExtractor}
            recipe = Recipe(algorithm, "MultiInputPolicy", 64, {"buffer_size": 30_000, "policy_kwargs": extractor})
    # A user's class keeps the defaults that it has changed, and gets only the settings that it takes.
    own, inherited = (inspect.signature(kind.__init__).parameters for kind in (algorithm, recipe.algorithm))
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    options = {
        key: value
        for key, value in recipe.options.items()
        if (own[key].default == inherited[key].default if key in own else passes_on and key in inherited)
    }
    return replace(recipe, algorithm=algorithm, options=options)


def build_model(
    name: str, env: VecEnv, options: dict[str, Any], seed: int | None = None, decay: Callable[[], float] | None = None
) -> BaseAlgorithm:
    """The algorithm with its recipe's settings, amended by `options`. `decay()` scales the learning rate."""
    recipe = find_recipe(name)
    settings = {"device": "cpu", **recipe.options, **options}
    settings["policy_kwargs"] = {**recipe.options.get("policy_kwargs", {}), **options.get("policy_kwargs", {})}
    if decay is not None and recipe.decays and isinstance(rate := settings.get("learning_rate"), float):
        settings["learning_rate"] = lambda _: rate * decay()
    try:
        return recipe.algorithm(recipe.policy, env, seed=seed, **settings)
    except (TypeError, AssertionError) as error:
        raise ValueError(f"{name} refuses its settings: {error}") from error
