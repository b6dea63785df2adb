"""The algorithms that `--algo` names, each with its policy and default settings."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.dqn.policies import DQNPolicy

from cat_gym.agents.any_bank.algorithm import BankPlanner
from cat_gym.agents.dqn.algorithm import MaskedDoubleDQN
from cat_gym.agents.evolution.algorithm import EvolutionStrategy
from cat_gym.agents.flat_policy import MaskedMlpDQNPolicy, MaskedMlpPolicy
from cat_gym.agents.lookahead.algorithm import LookaheadPPO
from cat_gym.agents.names import class_named, with_classes, with_names
from cat_gym.agents.networks import DeepSetsExtractor, shows_answers
from cat_gym.agents.policies import MaskableSharedHeadPolicy, SharedHeadDQNPolicy, SharedHeadPolicy
from cat_gym.agents.recipes import (
    BankPlannerRecipe,
    EvolutionRecipe,
    LookaheadRecipe,
    OnPolicyRecipe,
    Recipe,
    StockOffPolicyRecipe,
    ValueLookaheadRecipe,
)
from cat_gym.agents.values.algorithm import ValueLookahead
from cat_gym.checks import one_of
from cat_gym.episode.task import task_of
from cat_gym.io.storage import PathLike
from cat_gym.wrappers import is_our_vector

_PPO = {"learning_rate": 1.5e-3, "n_steps": 32, "batch_size": 256, "n_epochs": 2, "gamma": 0.97, "gae_lambda": 0.7}
_STOCK_DQN = {
    **{"learning_rate": 1e-3, "buffer_size": 30_000, "learning_starts": 1_000, "batch_size": 128, "gamma": 0.97},
    **{"train_freq": 1, "target_update_interval": 2_000},
}
_DEEP_SETS = {
    **{"learning_rate": 2e-3, "batch_size": 256, "train_freq": 2, "gamma": 0.95, "n_steps": 5},
    **{"buffer_size": 380_000, "exploration_final_eps": 0.05},
}
_ATTENTION = {**_DEEP_SETS, "buffer_size": 1_000_000}
_PAPER_DQN = {
    **{"learning_rate": 1e-4, "buffer_size": 30_000, "learning_starts": 128, "gamma": 0.95, "n_steps": 1},
    **{"exploration_initial_eps": 0.99, "exploration_final_eps": 0.01, "exploration_steps": 700_000},
    **{"target_update_episodes": 20, "loss": "squared", "max_grad_norm": 1.0},
}
_LOOKAHEAD = {"learning_rate": 1.5e-3}
_GENERAL = {**_LOOKAHEAD, "generated_banks": 10, "n_steps": 8, "stop_penalty": 0.3}
RECIPES = {
    "deep-sets-dqn": Recipe(MaskedDoubleDQN, "DeepSetsPolicy", 64, _DEEP_SETS),
    "attention-dqn": Recipe(MaskedDoubleDQN, "AttentionPolicy", 64, _ATTENTION),
    "dqn": Recipe(MaskedDoubleDQN, "ShortlistPolicy", 64, {"learning_rate": 1e-3}),
    "dqn-paper": Recipe(MaskedDoubleDQN, "PaperPolicy", 1, _PAPER_DQN, decays=False),
    "lookahead": LookaheadRecipe(LookaheadPPO, "LookaheadPolicy", 256, _LOOKAHEAD),
    "lookahead-general": LookaheadRecipe(LookaheadPPO, "LookaheadPolicy", 96, _GENERAL),
    "value-lookahead": ValueLookaheadRecipe(ValueLookahead, "ValuePolicy", 256, {"learning_rate": 4e-3}),
    "planner": BankPlannerRecipe(BankPlanner, "PlannerPolicy", 256, {"learning_rate": 2e-3}),
    "evolution": EvolutionRecipe(EvolutionStrategy, "LinearPolicy", 32, {"learning_rate": 0.05}),
    "maskable-ppo": OnPolicyRecipe(MaskablePPO, MaskableSharedHeadPolicy, 64, _PPO),
    "sb3-ppo": OnPolicyRecipe(PPO, SharedHeadPolicy, 64, _PPO),
    "sb3-a2c": OnPolicyRecipe(A2C, SharedHeadPolicy, 64, {"learning_rate": 1e-3, "gamma": 0.97}),
    "sb3-dqn": StockOffPolicyRecipe(DQN, SharedHeadDQNPolicy, 64, _STOCK_DQN),
}
# These have the stock weights, so a run that began unmasked goes on.
_MASKING_THE_VECTOR: dict[Any, Any] = {ActorCriticPolicy: MaskedMlpPolicy, DQNPolicy: MaskedMlpDQNPolicy}
_ALIASES = {"ppo": "sb3-ppo", "a2c": "sb3-a2c"}
ALGORITHMS = tuple(RECIPES)
"""The names that `TrainingSettings.algo` and `--algo` take."""


def find_recipe(algo: str | type, policy: str | type | None = None, named_by: PathLike | None = None) -> Recipe:
    """A built-in recipe, or one for a class: that of its nearest built-in base class.

    :param policy: in place of the recipe's own.
    :param named_by: the file that gave the names, if the user did not.
    """
    name = with_names(algo)
    if (known := _ALIASES.get(name, name)) in RECIPES:
        recipe = RECIPES[known]
    elif ":" in name:
        what = "a Stable-Baselines3 algorithm: it must subclass BaseAlgorithm"
        recipe = _recipe_for(class_named(name, BaseAlgorithm, what, named_by))
    else:
        raise ValueError(f"unknown algorithm {name!r}; choose from {', '.join(RECIPES)}, or give module:Class")
    if policy is None:
        return recipe
    if ":" in (name := with_names(policy)):
        chosen = class_named(name, BasePolicy, "a Stable-Baselines3 policy: it must subclass BasePolicy", named_by)
    else:
        aliases = dict(recipe.algorithm.policy_aliases)
        aliases |= {} if isinstance(recipe.policy, str) else {recipe.policy.__name__: recipe.policy}
        chosen = aliases[one_of(name, "policy", aliases)]
    return replace(_with_policy(recipe, chosen), has_chosen_policy=True)


def _with_policy(recipe: Recipe, policy: Any) -> Recipe:
    """The recipe's `policy_kwargs` were meant for its own policy."""
    if policy is recipe.algorithm.policy_aliases.get(recipe.policy, recipe.policy):
        return recipe
    options = {key: value for key, value in recipe.options.items() if key != "policy_kwargs"}
    return replace(recipe, policy=policy, options=options)


def _stock_policy(algorithm: type[BaseAlgorithm], is_dict: bool) -> Any:
    prefix = "MultiInput" if is_dict else "Mlp"
    return next((name for name in algorithm.policy_aliases if name.startswith(prefix)), f"{prefix}Policy")


def _recipe_for(algorithm: type[BaseAlgorithm]) -> Recipe:
    bases = (RECIPES["dqn"], *RECIPES.values())  # of the DQNs, the default
    recipe = next((recipe for recipe in bases if issubclass(algorithm, recipe.algorithm)), None)
    if recipe is None:
        deep_sets = {"policy_kwargs": {"features_extractor_class": DeepSetsExtractor}}
        stock = _stock_policy(algorithm, is_dict=True)
        if not issubclass(algorithm, OnPolicyAlgorithm):
            recipe = StockOffPolicyRecipe(algorithm, stock, 64, {"buffer_size": 30_000, **deep_sets})
        elif issubclass(algorithm.policy_aliases.get("MlpPolicy", object), ActorCriticPolicy):
            recipe = OnPolicyRecipe(algorithm, SharedHeadPolicy, 64, {"n_steps": 32})
        else:
            recipe = OnPolicyRecipe(algorithm, stock, 64, {"n_steps": 32, **deep_sets})
    # A user's class keeps the defaults that it has changed, and gets only the settings that it takes.
    own, inherited = (inspect.signature(kind.__init__).parameters for kind in (algorithm, recipe.algorithm))
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    options = {
        key: value
        for key, value in recipe.options.items()
        if (own[key].default == inherited[key].default if key in own else passes_on and key in inherited)
    }
    return replace(recipe, algorithm=algorithm, options=options)


def checked_device(name: str) -> str:
    """Stable-Baselines3 would fall back on the CPU without a word."""
    if name == "auto":
        return name
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ValueError(f"device {name!r} cannot be used here: {str(error).splitlines()[0][:200]}") from None
    return name


def constructor_arguments(recipe: Recipe, env: VecEnv, options: dict[str, Any]) -> dict[str, Any]:
    """The recipe's settings, amended by `options`. Where cat-gym's networks cannot read the env, a stock one does."""
    shown, actions = env.observation_space, env.action_space
    is_dict = isinstance(shown, spaces.Dict)
    keys: Any = shown.spaces if isinstance(shown, spaces.Dict) else {}
    is_ours = "action_mask" in keys and (len(keys["history"].shape) == 2 if "history" in keys else shows_answers(shown))
    is_ours = is_ours and actions == spaces.Discrete(keys["action_mask"].shape[0])
    if "history" not in keys and DeepSetsExtractor in recipe.options.get("policy_kwargs", {}).values():
        is_ours = False
    if not is_ours and not recipe.has_chosen_policy:
        stock = _stock_policy(recipe.algorithm, is_dict)
        if stock not in recipe.algorithm.policy_aliases or issubclass(recipe.algorithm, MaskedDoubleDQN):
            raise ValueError(
                f"{recipe.algorithm.__name__} needs the dict observation with history and action_mask, and one action "
                "for each item; maskable-ppo, sb3-ppo and sb3-dqn take other spaces"
            )
        if is_our_vector(shown) and actions == spaces.Discrete(task_of(env).bank.n_items):
            stock = _MASKING_THE_VECTOR.get(recipe.algorithm.policy_aliases[stock], stock)
        recipe = _with_policy(replace(recipe, policy=None), stock)
    return {"policy": recipe.policy, "device": "cpu", **recipe.with_options(with_classes(options)).options}


def build_model(recipe: Recipe, env: VecEnv, options: dict[str, Any], seed: int) -> BaseAlgorithm:
    """The algorithm with its recipe's settings, amended by `options`."""
    settings = constructor_arguments(recipe, env, options)
    settings["device"] = checked_device(settings["device"])
    try:
        return recipe.algorithm(settings.pop("policy"), env, seed=seed, **settings)
    except (TypeError, AssertionError, AttributeError, MemoryError) as error:
        raise ValueError(f"{recipe.algorithm.__name__} refuses its settings: {error}") from error
