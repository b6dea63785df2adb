"""Policies that put the shared item head into stock algorithms. They read the mask from the observation."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

from cat_gym.agents.attention import AnswerAttentionExtractor
from cat_gym.agents.bank_network import BankSetExtractor
from cat_gym.agents.keywords import activation_class, hidden_layers, layer_sizes, optimizer_type
from cat_gym.agents.networks import ItemScoreExtractor, below_the_allowed, shows_answers

# Returns are tens of items; scaling the output lets the value reach them in few updates.
VALUE_SCALE = 5.0
_CRITIC_LAYERS = [64]
_MASKED_SCORES = -500.0  # an extractor marks a masked item with a score below this
_FOR_CONTINUOUS_ACTIONS = {"log_std_init": 0, "full_std": True, "use_expln": False}
# A buffer of this name marks the weights of a policy with layers or an activation of the user's choice.
_MARK = "reshaped"


def _extractor_for(observation_space: Any) -> type:
    if shows_answers(observation_space):
        return AnswerAttentionExtractor
    return BankSetExtractor if "loadings" in getattr(observation_space, "spaces", ()) else ItemScoreExtractor


def _keywords(observation_space: Any, given: dict[str, Any]) -> dict[str, Any]:
    for name, unused in _FOR_CONTINUOUS_ACTIONS.items():
        if given.get(name) not in (None, unused):
            warnings.warn(f"{name} is for continuous actions, so it has no effect on choosing items", stacklevel=3)
    options = {
        "features_extractor_class": _extractor_for(observation_space),
        **given,
        "net_arch": given.get("net_arch") or [],
    }
    options["activation_fn"] = activation_class(given.get("activation_fn", nn.ReLU))
    options["optimizer_class"] = optimizer_type(given.get("optimizer_class", torch.optim.Adam))
    if not callable(options["features_extractor_class"]):
        raise ValueError("features_extractor_class must be a class, so it can be given only in Python")
    return options


def _context_size(items: int, features_dim: int) -> int:
    if features_dim <= items:
        raise ValueError(f"the features extractor must give {items} item scores and then a context, as our own does")
    return features_dim - items


def _correction(context: int, sizes: list[int], items: int, activation: type[nn.Module]) -> nn.Module | None:
    """Layers from the context to an addition to each item's score, which starts at zero."""
    if not sizes:
        return None
    output = nn.Linear(sizes[-1], items, bias=False)
    nn.init.zeros_(output.weight)
    return hidden_layers([context, *sizes], activation).append(output)


class _ScoresAndValue(nn.Module):
    """Stands where SB3's MLP extractor does: the actor takes the item scores, the critic the context."""

    def __init__(self, items: int, features_dim: int, net_arch: Any, activation: type[nn.Module]) -> None:
        super().__init__()
        parts = net_arch if isinstance(net_arch, dict) else {"pi": net_arch, "vf": net_arch or _CRITIC_LAYERS}
        if not set(parts) <= {"pi", "vf"}:
            raise ValueError(f"net_arch takes a list, or lists named 'pi' and 'vf', not {net_arch!r}")
        context = _context_size(items, features_dim)
        critic = [context, *layer_sizes(parts.get("vf", _CRITIC_LAYERS))]
        self.latent_dim_pi, self.latent_dim_vf = items, critic[-1]
        self.critic = hidden_layers(critic, activation)
        self.actor = _correction(context, layer_sizes(parts.get("pi", [])), items, activation)

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        scores = features[:, : self.latent_dim_pi]
        return scores if self.actor is None else scores + self.actor(features[:, self.latent_dim_pi :])

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return VALUE_SCALE * self.critic(features[:, self.latent_dim_pi :])


class _ScoresPlusValue(nn.Module):
    def __init__(self, items: int, features_dim: int, net_arch: Any, activation: type[nn.Module]) -> None:
        super().__init__()
        context = _context_size(items, features_dim)
        self.items, self.value = items, nn.Linear(context, 1)
        self.correction = _correction(context, layer_sizes(net_arch), items, activation)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        scores, context = features[:, : self.items], features[:, self.items :]
        values = scores if self.correction is None else scores + self.correction(context)
        return below_the_allowed(values + VALUE_SCALE * self.value(context), scores > _MASKED_SCORES)


class _SharedHead:
    """What the three policies have in common. `_shape` applies `net_arch` and `activation_fn`."""

    def _finish(self: Any, learning_rate: float, trained: nn.Module) -> None:
        for extractor in self.modules():
            if isinstance(extractor, ItemScoreExtractor | BankSetExtractor | AnswerAttentionExtractor):
                extractor.use_activation(self.activation_fn)
        reshaped = bool(self.net_arch) or self.activation_fn is not nn.ReLU
        self.register_buffer(_MARK, torch.tensor(True) if reshaped else None)
        self.optimizer = self.optimizer_class(trained.parameters(), lr=learning_rate, **self.optimizer_kwargs)

    def load_state_dict(self: Any, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if getattr(self, _MARK) is not None and _MARK not in state_dict:
            # Release 1 stored these two keywords without applying them.
            warnings.warn(
                "these weights were trained without net_arch and activation_fn, which are dropped", stacklevel=2
            )
            self.net_arch: Any = []
            self.activation_fn, device = nn.ReLU, self.device
            with torch.random.fork_rng(devices=[]):
                self._shape(self.optimizer.param_groups[0]["lr"])
            self.to(device)
        return nn.Module.load_state_dict(self, state_dict, *args, **kwargs)


class _SharedHeadActorCritic(_SharedHead):
    def __init__(self, observation_space: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(observation_space, *args, **{"ortho_init": False, **_keywords(observation_space, kwargs)})  # type: ignore[call-arg]

    def _build(self, lr_schedule: Any) -> None:
        self._shape(lr_schedule(1))

    def _shape(self: Any, learning_rate: float) -> None:
        items = int(self.action_space.n)
        self.mlp_extractor = _ScoresAndValue(items, self.features_dim, self.net_arch, self.activation_fn)
        self.action_net = nn.Identity()
        self.value_net = nn.Linear(self.mlp_extractor.latent_dim_vf, 1)
        if self.ortho_init:
            self.apply(partial(BasePolicy.init_weights, gain=2**0.5))
            BasePolicy.init_weights(self.value_net)
        self._finish(learning_rate, self)


class SharedHeadPolicy(_SharedHeadActorCritic, ActorCriticPolicy):  # type: ignore[misc]
    """For PPO, A2C and other on-policy algorithms. It takes SB3's keywords, three of them with other defaults.

    :param observation_space: the env's. It decides the default extractor: `BankSetExtractor` if it shows the bank,
        `AnswerAttentionExtractor` if only the answers, and otherwise `ItemScoreExtractor`.
    :param net_arch: hidden layers on the context. Those of `vf` are the critic's, [64] by default. Those of `pi`,
        none by default, add to the items' scores. One list gives both.
    :param activation_fn: for every hidden layer, the extractor's too: a class of `torch.nn` or its name.
        ReLU by default.
    :param ortho_init: off by default.
    """


class MaskableSharedHeadPolicy(_SharedHeadActorCritic, MaskableActorCriticPolicy):  # type: ignore[misc]
    """For sb3-contrib's MaskablePPO, with the keywords of `SharedHeadPolicy`.

    :param observation_space: the env's, which decides the extractor as there.
    """


class SharedHeadDQNPolicy(_SharedHead, DQNPolicy):  # type: ignore[misc]
    """For stock DQN. Its greedy choices and targets are masked; its random exploration still wastes steps.

    :param observation_space: the env's, which decides the extractor as in `SharedHeadPolicy`.
    :param net_arch: hidden layers on the context that add to the items' scores; none by default.
    :param activation_fn: as in `SharedHeadPolicy`.
    """

    def __init__(self, observation_space: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(observation_space, *args, **_keywords(observation_space, kwargs))

    def _build(self, lr_schedule: Any) -> None:
        self.net_args["net_arch"] = []  # the stock layers would be replaced at once
        super()._build(lr_schedule)
        self._finish(lr_schedule(1), self.q_net)

    def make_q_net(self) -> QNetwork:
        return self._with_head(super().make_q_net())

    def _with_head(self, network: QNetwork) -> QNetwork:
        head = _ScoresPlusValue(int(network.action_space.n), network.features_dim, self.net_arch, self.activation_fn)
        network.q_net = nn.Sequential(head).to(self.device)
        return network

    def _shape(self, learning_rate: float) -> None:
        self._with_head(self.q_net_target)
        self._finish(learning_rate, self._with_head(self.q_net))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "net_arch": self.net_arch, "activation_fn": self.activation_fn}
