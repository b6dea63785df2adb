"""A user's callbacks, and a model that behaves for them as it does under SB3's own `learn`."""

from functools import partial
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback
from stable_baselines3.common.type_aliases import MaybeCallback

from cat_gym.agents.training.envs import users_env

# These refer to the run, which cannot be pickled. Loading a model makes its schedules anew.
_OF_THE_RUN = ("save", "get_env", "_update_current_progress_remaining", "lr_schedule", "exploration_schedule")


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
        vars(model).update(save=partial(_save, model), get_env=partial(users_env, model.env))
        super()._init_callback()

    def _on_step(self) -> bool:
        answers = [callback.on_step() for callback in self.callbacks]
        return all(answer is None or answer for answer in answers)


def _save(model: Any, path: Any, exclude: Any = None, include: Any = None) -> None:
    """SB3's zip, with the learning rate as it stands."""
    schedule, model.learning_rate = model.learning_rate, model.lr_schedule(model._current_progress_remaining)
    try:
        type(model).save(model, path, [*(exclude or ()), *_OF_THE_RUN], include)
    finally:
        model.learning_rate = schedule
