"""What a wrapper may change, from its class. Stable-Baselines3's are recognised, never imported."""

from typing import Any

import gymnasium as gym

from cat_gym.fingerprints import is_from_library, name_of

NOTHING, LIMIT, REWARD = "nothing", "limit", "reward"
OBSERVATION, ACTION = "observation", "action"  # a mask is part of what is observed
ANYTHING = "anything"  # it has a `step` or a `reset` of its own
SEEN_BY_AGENT = (OBSERVATION, ACTION, ANYTHING)

RECORDERS = {"Monitor", "VecMonitor", "RecordEpisodeStatistics"}
ONLOOKERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "Autoreset", "DictInfoToList", "SteadyInfo", "VecCheckNan", *RECORDERS),
    *("RecordVideo", "HumanRendering", "RenderCollection", "VecVideoRecorder", "FinalCost"),
}
_LIBRARY_KINDS = {
    **dict.fromkeys(ONLOOKERS, NOTHING),
    **dict.fromkeys(("FrameStackObservation", "VecFrameStack", "VecExtractDictObs", "VecNormalize"), OBSERVATION),
    **{"TimeLimit": LIMIT, "NormalizeReward": REWARD},
}
_BASE_KINDS = {
    OBSERVATION: (gym.ObservationWrapper, gym.vector.VectorObservationWrapper),
    ACTION: (gym.ActionWrapper, gym.vector.VectorActionWrapper),
    REWARD: (gym.RewardWrapper, gym.vector.VectorRewardWrapper),
}
_STEPPING = ("step", "reset", "step_async", "step_wait")


def is_normaliser(layer: Any) -> bool:
    """SB3's `VecNormalize`, or a subclass."""
    return hasattr(type(layer), "normalize_obs")


def is_onlooker(layer: Any) -> bool:
    """One of the libraries' wrappers that only check or record."""
    return name_of(layer) in ONLOOKERS and is_from_library(type(layer))


def writes_episodes(layer: Any) -> bool:
    return vars(layer).get("results_writer") is not None


def gives_masks(layer: Any) -> bool:
    """Whether it has an `action_masks` other than that of our envs."""
    method = vars(layer).get("action_masks") or getattr(type(layer), "action_masks", None)
    return method is not None and not getattr(method, "__module__", "").startswith("cat_gym.")


def may_rewrite_mask(layer: Any) -> bool:
    """Whether a user's code makes its observations, and so could take items out of their `action_mask`."""
    is_users = not is_from_library(type(layer)) or "Transform" in name_of(layer)
    return is_users and kind_of(layer) in (OBSERVATION, ANYTHING)


def may_mask(layer: Any) -> bool:
    return gives_masks(layer) or may_rewrite_mask(layer)


def kind_of(layer: Any) -> str:
    kind = _kind_apart_from_masks(layer)
    return {NOTHING: OBSERVATION, REWARD: ANYTHING}.get(kind, kind) if gives_masks(layer) else kind


def _kind_apart_from_masks(layer: Any) -> str:
    own = [kind for kind in type(layer).__mro__ if not is_from_library(kind)]
    if any(method in vars(kind) for kind in own for method in _STEPPING):
        return ANYTHING
    if is_normaliser(layer) and not layer.norm_obs:
        return REWARD
    library = next(kind for kind in type(layer).__mro__ if kind not in own)
    if library.__name__ in _LIBRARY_KINDS:
        return _LIBRARY_KINDS[library.__name__]
    for kind, bases in _BASE_KINDS.items():
        if isinstance(layer, bases):
            return kind
    if not isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return ANYTHING if "venv" in vars(layer) else NOTHING
    return NOTHING if type(layer).step in (gym.Wrapper.step, gym.vector.VectorWrapper.step) else ANYTHING
