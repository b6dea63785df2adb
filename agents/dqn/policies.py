"""The policies of the masked double DQN: an online and a target network, and their optimiser."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule

from cat_gym.agents.attention import AttentionQNetwork, SummedAnswersQNetwork
from cat_gym.agents.dqn.deep_sets import DeepSetsQNetwork
from cat_gym.agents.dqn.networks import LightQNetwork, PaperQNetwork, ShortlistQNetwork
from cat_gym.agents.greedy import ScoringPolicy
from cat_gym.agents.keywords import optimizer_type
from cat_gym.agents.networks import Tensors, shows_answers
from cat_gym.checks import listed
from cat_gym.episode.batch import Observation


class LightPolicy(ScoringPolicy):
    """Deep sets over the answers, and one head that scores every item.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param optimizer_class: a class of `torch.optim`, or its name.
    :param optimizer_kwargs: its arguments, other than the learning rate.
    :param network: the network's own keywords; here `inputs`, as in `DeepSetsExtractor`. Any other is refused.
    """

    network_class: Any = LightQNetwork

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        optimizer_class: Any = torch.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        **network: Any,
    ) -> None:
        optimizer: dict[str, Any] = {
            "optimizer_class": optimizer_type(optimizer_class),
            "optimizer_kwargs": optimizer_kwargs,
        }
        super().__init__(observation_space, action_space, **optimizer)
        self._build(network, lr_schedule(1))

    def _network_for(self, options: dict[str, Any]) -> Any:
        return self.network_class

    def _build(self, options: dict[str, Any], learning_rate: float) -> None:
        network_class = self._network_for(options)
        _, *known = inspect.signature(network_class).parameters.values()
        names = [parameter.name for parameter in known]
        if (unknown := set(options) - set(names)) and all(each.kind is not each.VAR_KEYWORD for each in known):
            raise ValueError(
                f"{network_class.__name__} cannot honour {listed(sorted(unknown))} in policy_kwargs; it takes "
                f"{', '.join(names)}, optimizer_class and optimizer_kwargs"
            )
        self.network_options = options
        self.q_net = network_class(self.observation_space, **options).to(self.device)
        self.q_net_target = copy.deepcopy(self.q_net).requires_grad_(False)
        fused = {"fused": True} if self.optimizer_class is torch.optim.Adam else {}
        arguments = {**fused, **self.optimizer_kwargs}
        parameters = getattr(self.q_net, "parameter_groups", self.q_net.parameters)()
        self.optimizer = self.optimizer_class(parameters, lr=learning_rate, **arguments)  # type: ignore[call-arg]

    def set_training_mode(self, mode: bool) -> None:
        if mode != self.training:  # SB3 asks at every step, and walking the modules is slow
            self.train(mode)

    def tensors(self, observation: Observation) -> Tensors:
        """The keys that the network reads, on its device.

        :param observation: the env's dict observation, with a batch axis.
        """
        if missing := [key for key in self.q_net.keys if key not in observation]:
            raise ValueError(f"this agent was trained on {listed(missing)}, which the observation lacks")
        device = self.device
        return {key: torch.as_tensor(observation[key], device=device).float() for key in self.q_net.keys}

    @torch.no_grad()
    def scores(self, observation: Observation) -> np.ndarray:
        """Q values, for masked items too.

        :param observation: the env's dict observation, with a batch axis.
        """
        return self.network_scores(self.tensors(observation)).cpu().numpy()

    def network_scores(self, observation: Tensors) -> torch.Tensor:
        read = {key: observation[key].float() for key in self.q_net.keys}
        return getattr(self.q_net, "score_bank", self.q_net)(read)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = ("observation_space", "action_space", "optimizer_class", "optimizer_kwargs")
        own = {name: getattr(self, name) for name in names}
        return {**own, "lr_schedule": self._dummy_schedule, **self.network_options}


class PaperPolicy(LightPolicy):
    """The paper's network.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param optimizer_class: a class of `torch.optim`, or its name.
    :param optimizer_kwargs: its arguments, other than the learning rate.
    :param network: only `width`, of the hidden layers; 256 by default.
    """

    network_class = PaperQNetwork


class DeepSetsPolicy(LightPolicy):
    """The policy of `--algo deep-sets-dqn`. It reads `history`, `psi` and the mask, and starts from no rule.

    It also reads a task's prices, cuts, rules and quotas. Under `observation="answers"` it sums over the answers alone.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param optimizer_class: a class of `torch.optim`, or its name.
    :param optimizer_kwargs: its arguments, other than the learning rate.
    :param network: `width` (of the context) and `embedding` (the numbers learned for each item).
    """

    network_class = DeepSetsQNetwork

    def _network_for(self, options: dict[str, Any]) -> Any:
        return SummedAnswersQNetwork if shows_answers(self.observation_space) else self.network_class


class AttentionPolicy(LightPolicy):
    """The policy of `--algo attention-dqn`. It reads only the answers and the mask.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param optimizer_class: a class of `torch.optim`, or its name.
    :param optimizer_kwargs: its arguments, other than the learning rate.
    :param network: `width` and `embedding`, as in `AnswerAttentionExtractor`.
    """

    network_class = AttentionQNetwork


class ShortlistPolicy(LightPolicy):
    """The policy of `--algo dqn`.

    It becomes `LightPolicy` when it is given `inputs`, an observation that lacks a key (as under `PaperState`),
    or the weights of a light network.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param optimizer_class: a class of `torch.optim`, or its name.
    :param optimizer_kwargs: its arguments, other than the learning rate.
    :param network: `shortlist` (how many items are listed), `width` (of the head that they share), `net_arch` (the
        hidden layers of the state value) and `activation_fn`.
    """

    network_class = ShortlistQNetwork

    def _network_for(self, options: dict[str, Any]) -> Any:
        has_keys = set(self.network_class.keys) <= set(getattr(self.observation_space, "spaces", ()))
        return self.network_class if has_keys and "inputs" not in options else LightQNetwork

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        # A header says only `dqn`, so the tensors' names tell which network a file holds.
        if isinstance(self.q_net, ShortlistQNetwork) and "q_net.head.identity" in state_dict:
            inputs = [key for key in ("psi", "gain") if f"q_net.head.from_rows.{key}.weight" in state_dict]
            with torch.random.fork_rng(devices=[]):
                self._build({**self.network_options, "inputs": inputs}, self.optimizer.param_groups[0]["lr"])
        return super().load_state_dict(state_dict, *args, **kwargs)
