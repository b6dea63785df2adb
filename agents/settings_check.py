"""SB3 lets a user set any attribute, also through `load`. One that an algorithm never reads is refused."""

import copy
import inspect
import warnings
from typing import Any

from cat_gym.agents.schedules import PacedSchedule
from cat_gym.checks import listed

# The settings of SB3's own algorithms, each with the value that a base class may give it.
_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("exploration_fraction", "exploration_schedule", "action_noise", "replay_buffer_class")),
    **dict.fromkeys(("gamma", "gae_lambda", "clip_range", "ent_coef", "vf_coef", "target_kl", "max_grad_norm")),
    **dict.fromkeys(("n_epochs", "batch_size", "buffer_size", "learning_starts", "train_freq", "gradient_steps")),
    **{"tau": 0.005, "optimize_memory_usage": False, "use_sde": False},
}


def refuse_unread_settings(model: Any) -> None:
    """Of one of our algorithms. A user's subclass may read whatever its own constructor takes."""
    constructors = [
        vars(kind).get("__init__") for kind in type(model).__mro__ if "stable_baselines3" not in kind.__module__
    ]
    taken = {name for made in constructors if inspect.isfunction(made) for name in inspect.signature(made).parameters}
    for name, unset in _SETTINGS.items():
        if name not in taken and vars(model).get(name, unset) != unset:
            own = ", ".join(each for each in inspect.signature(type(model)).parameters if each[0] != "_")
            raise ValueError(f"{type(model).__name__} has no setting {name}, so it would have no effect; it has {own}")


def note_set_up(model: Any) -> None:
    """Keep the settings that only building the model reads."""
    model._set_up_with = {name: getattr(model, name, None) for name in ("learning_rate", "seed", "buffer_size")}
    model._set_up_with["policy_kwargs"] = copy.copy(model.policy_kwargs)


def follow_changed_settings(model: Any) -> None:
    """Before learning, act on those settings if they were changed since, or refuse."""
    refuse_unread_settings(model)
    changed = [name for name, value in model._set_up_with.items() if getattr(model, name, None) != value]
    if fixed := [name for name in changed if name in ("buffer_size", "policy_kwargs")]:
        raise ValueError(f"{listed(fixed)} cannot change once the model is built; make a new model")
    if "seed" in changed:
        model.set_random_seed(model.seed)
    if "learning_rate" in changed and not isinstance(model.lr_schedule, PacedSchedule):  # a run only shows its rate
        model._setup_lr_schedule()
    note_set_up(model)


class NamingUnusedObjects:
    """SB3's `load` passes over any of its `custom_objects` that the model did not store."""

    @classmethod
    def load(
        cls, path: Any, env: Any = None, device: Any = "auto", custom_objects: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Stable-Baselines3's `load`.

        :param path: the zip.
        :param env: to go on learning in.
        :param device: where the networks run.
        :param custom_objects: values in place of stored ones. A warning names any that this algorithm does not have.
        """
        model = super().load(path, env, device, custom_objects, *args, **kwargs)  # type: ignore[misc]
        if unused := [name for name in custom_objects or () if name not in vars(model)]:
            warnings.warn(f"{cls.__name__} has no setting {listed(unused)}, so that has no effect", stacklevel=2)
        return model
