"""A user's callbacks, and a model that behaves for them as it does under SB3's own `learn`."""

from functools import partial
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback
from stable_baselines3.common.type_aliases import MaybeCallback

from cat_gym.agents.training.envs import users_env


def as_callbacks(callback: MaybeCallback) -> list[BaseCallback]:
    given: list[Any] = [] if callback is None else list(callback) if isinstance(callback, list | tuple) else [callback]
    for each in given:
        if not isinstance(each, BaseCallback) and (isinstance(each, type) or not callable(each)):
            raise ValueError(f"callback takes Stable-Baselines3 callbacks or functions, not {each!r}")
    return [each if isinstance(each, BaseCallback) else ConvertCallback(each) for each in given]


class UsersCallbacks(CallbackList):
    """One that returns nothing lets the run go on. SB3 would end it at the first step, without a word."""

    def _init_callback(self) -> None:
        model = self.model
        if self.callbacks and users_env(model.env) is not model.env:
            # `EvalCallback` needs `get_env()` to match its own env wrapper for wrapper, and SB3 has no hook for that.
            vars(model).update(get_env=partial(users_env, model.env), save=partial(_save, model))
        super()._init_callback()

    def _on_step(self) -> bool:
        answers = [callback.on_step() for callback in self.callbacks]
        return all(answer is None or answer for answer in answers)


def _save(model: Any, path: Any, exclude: Any = None, include: Any = None) -> None:
    type(model).save(model, path, [*(exclude or ()), "get_env", "save"], include)
