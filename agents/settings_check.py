"""SB3 lets a user set any attribute, also through `load`. One that an algorithm never reads is refused."""

import inspect
from typing import Any

# The settings of SB3's own algorithms, each with the value that a base class may give it.
_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("exploration_fraction", "exploration_schedule", "action_noise", "replay_buffer_class")),
    **dict.fromkeys(("gamma", "gae_lambda", "clip_range", "ent_coef", "vf_coef", "target_kl", "max_grad_norm")),
    **dict.fromkeys(("n_epochs", "buffer_size", "learning_starts", "train_freq", "gradient_steps")),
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
