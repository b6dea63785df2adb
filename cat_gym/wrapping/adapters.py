"""Give any agent what it had in training: its env's wrappers, its memory, and a mask argument if it takes one."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cat_gym.agent_interface import Agent, Randomesque, ScoringAgent, fitted_to, mask_argument, row_of
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.evaluation.play import OnTestsEnded, Played
from cat_gym.evaluation.sample import Sample
from cat_gym.fingerprints import is_from_library, name_of
from cat_gym.wrapping.kinds import ANYTHING, REWARD, SEEN_BY_AGENT, kind_of, may_mask
from cat_gym.wrapping.layers import Layers, layers_of
from cat_gym.wrapping.replay import Replay


def adapted(agent: Agent, env: EnvOrTask | Layers, *, in_training: bool = False, is_rule: bool = False) -> Agent:
    """The agent as one that takes the plain observation and chooses items, and meets `env`'s wrappers on the way.

    :param in_training: `play` then reports the wrappers' rewards to a learner, which costs time.
    :param is_rule: whether the agent is known to need the plain observation.
    """
    if isinstance(agent, type):
        raise ValueError(f"an agent is an instance, as in {agent.__name__}(task), and not its class")
    if not callable(getattr(agent, "predict", None)):
        raise ValueError(f"an agent needs a predict method, which {type(agent).__name__} lacks")
    layers = layers_of(env)
    agent, task = _bound(agent, layers), layers.limited_task()
    sees = not is_rule and _sees_wrappers(_innermost(agent), layers)
    kinds = (*(SEEN_BY_AGENT if sees else [ANYTHING]), *([REWARD] if in_training and not is_rule else []))

    blank = [name for name, part in layers.running_moments().items() if ".obs_rms." in name and part.count < 1]
    if blank and sees and layers.make_again and not (in_training or getattr(_innermost(agent), "statistics", None)):
        name = blank[0].partition(".")[0]
        raise ValueError(f"make_env's {name} has no statistics yet; give the env that the agent was trained on")

    def bears(layer: Any) -> bool:
        return kind_of(layer) in kinds or may_mask(layer)

    if any(map(bears, layers.changing())):
        return _Wrapped(agent, task, _needed(layers, bears), sees, in_training)
    is_simple = isinstance(_innermost(agent), ScoringAgent) and not getattr(agent, "is_recurrent", False)
    return agent if is_simple else _Adapted(agent, task, layers_of(task), True)


class _Adapted:
    """For a plain env. A live test keeps no recurrent state, so that is found again from the answers."""

    def __init__(
        self, agent: Agent, task: Task, layers: Layers, sees_wrappers: bool, in_training: bool = False
    ) -> None:
        self.agent, self.task = agent, task
        inner = _innermost(agent)
        self._space = None if isinstance(inner, ScoringAgent) else getattr(inner, "observation_space", None)
        self.mask_tally = getattr(inner, "mask_tally", None)
        self._replay = Replay(layers, self._choose, sees_wrappers, getattr(inner, "statistics", {}), in_training)

    def predict(
        self, observation: Observation, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        actions, later = self._choose(observation, observation["action_mask"], state, episode_start)
        if state is None and later is not None and observation["responses"].any():
            return self._replayed(observation), None
        return actions, later

    def _choose(self, observation: Any, masks: np.ndarray | None, state: Any, fresh: Any) -> tuple[Any, Any]:
        memory = {} if state is None else {"state": state, "episode_start": fresh}
        with fitted_to(self._space, observation) as fitted:
            return self.agent.predict(fitted, deterministic=True, **memory, **mask_argument(self.agent, masks))

    def _replayed(self, observation: Observation) -> np.ndarray:
        rows = range(len(observation["responses"]))
        return np.array([self._replay.next_item(self.task, row_of(observation, row)) for row in rows])


class _Wrapped(_Adapted):
    def predict(
        self, observation: Observation, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        return self._replayed(observation), None

    def play_tests(self, task: Task, sample: Sample, progress: OnTestsEnded | None) -> Played:
        return self._replay.play(task, sample, progress)


def _innermost(agent: Any) -> Any:
    return _innermost(agent.agent) if isinstance(agent, Randomesque) else agent


def _bound(agent: Any, layers: Layers) -> Agent:
    """A loaded agent knows what it was trained through, and checks that it meets the same."""
    if isinstance(agent, Randomesque) and (inner := _bound(agent.agent, layers)) is not agent.agent:
        agent = copy.copy(agent)
        agent.agent = inner
    if _is_stock_model(agent):
        from cat_gym.wrapping.policy_agent import PolicyAgent

        agent = PolicyAgent(getattr(agent, "policy", agent))
    return agent.for_layers(layers) if hasattr(type(agent), "for_layers") else agent


def _is_stock_model(agent: Any) -> bool:
    """A model or a policy that predicts as Stable-Baselines3 or sb3-contrib wrote it."""
    return getattr(agent.predict, "__module__", "").partition(".")[0] in ("stable_baselines3", "sb3_contrib")


def _sees_wrappers(agent: Any, layers: Layers) -> bool:
    if (declared := getattr(agent, "sees_wrappers", None)) is not None:
        return bool(declared)
    if not isinstance(agent, ScoringAgent) or any(hasattr(agent, name) for name in ("observation_space", "policy")):
        return True
    if not is_from_library(type(agent)) and (names := layers.seen_by_agent()):
        warnings.warn(
            f"{type(agent).__name__} is taken for a rule, so it gets the plain observation and chooses items, without "
            f"{', '.join(names)}. Set its sees_wrappers to True if it was trained through them, or else to False",
            stacklevel=4,
        )
    return False


def _needed(layers: Layers, bears: Callable[[Any], bool]) -> Layers:
    """Without the wrappers outside all that bear on the agent, or that only rescale rewards as training goes."""

    def kept(stack: list[Any], whole: bool) -> list[Any]:
        stack = [layer for layer in stack if name_of(layer) != "NormalizeReward"]
        return stack if whole else stack[: max((at + 1 for at, layer in enumerate(stack) if bears(layer)), default=0)]

    vector, make = kept(layers.vector, False), layers.make_again
    make_again = None if make is None else lambda: _needed(make(), bears)
    return replace(layers, single=kept(layers.single, bool(vector)), vector=vector, make_again=make_again)
