"""The actor, which corrects the rule's ranking of a few candidates, and the critic, which predicts the items left."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from cat_gym.agents.lookahead.balance import USUAL_PENALTY
from cat_gym.agents.lookahead.columns import CANDIDATE_FEATURES, PLAN_LENGTH, RULE_SCORE, STATE_FEATURES
from cat_gym.agents.lookahead.features import CandidateDescriber, States
from cat_gym.agents.networks import Tensors
from cat_gym.agents.planner import PlanningPolicy, as_task
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task

_RULE_WEIGHT = 3.0
_CORRECTION_SCALE = 3.0
_CRITIC_WIDTH = 128


def _zeroed(layer: Any) -> Any:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def items_owed(task: Task, responses: np.ndarray) -> np.ndarray:
    """The fewest items that each test must still give, for its least length and its content minimums."""
    given = responses != 0
    return np.maximum(task.min_items - given.sum(axis=1), task.content.owed(given).sum(axis=1))


class BankMemory(nn.Module):
    """What a policy learns about one bank in particular. It starts at zero, so any policy can be fine-tuned."""

    stop_penalty: torch.Tensor

    def __init__(self, items: int, factors: int, width: int) -> None:
        super().__init__()
        moments = factors * (factors + 2) + items
        self.register_buffer("stop_penalty", torch.tensor(USUAL_PENALTY))
        self.item = _zeroed(nn.Embedding(items, width))
        self.actor = _zeroed(nn.Linear(moments, width, bias=False))
        self.critic = _zeroed(nn.Linear(moments, _CRITIC_WIDTH, bias=False))


class LookaheadPolicy(PlanningPolicy):
    """Re-ranks a few candidate items. Untrained, its greedy choice is that of `target-variance`.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param task: the `Task` to serve, or its values.
    :param general: use only features that mean the same on every bank.
    :param width: of the actor's hidden layer.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        task: Task | dict[str, Any],
        general: bool = False,
        width: int = 64,
    ) -> None:
        super().__init__(observation_space, action_space)
        # However finely the env integrates, the features need only the usual points.
        self._serve(task := as_task(task).replace(posterior="qmc", points=None))
        self.actor_state = nn.Linear(STATE_FEATURES, width)
        self.actor_context = nn.Linear(width, 2 * width + CANDIDATE_FEATURES)
        self.actor_item = nn.Linear(CANDIDATE_FEATURES, width, bias=False)
        self.actor_hidden = nn.Linear(width, width // 2)
        self.actor_output = _zeroed(nn.Linear(width // 2, 1, bias=False))
        _zeroed(self.actor_context)
        self.critic_state = nn.Linear(STATE_FEATURES + 2, _CRITIC_WIDTH)
        self.critic_output = nn.Sequential(
            nn.SiLU(), nn.Linear(_CRITIC_WIDTH, 64), nn.SiLU(), _zeroed(nn.Linear(64, 2))
        )
        self.memory = None if general else BankMemory(task.bank.n_items, task.bank.n_factors, width)
        self._make_optimizer(lr_schedule)

    def _serve(self, task: Task) -> None:
        self.describer = CandidateDescriber(task)

    def _network_arguments(self) -> dict[str, Any]:
        return {"general": self.memory is None, "width": self.actor_state.out_features}

    def inputs(self, describer: CandidateDescriber, observation: Observation, states: States) -> Tensors:
        """The critic's inputs, which the actor shares.

        :param describer: what makes the features for the observation's task.
        :param observation: the env's dict observation, with a batch axis.
        :param states: `describer.states(observation)`.
        """
        task = describer.task
        given = np.count_nonzero(observation["responses"], axis=1)
        horizon = np.minimum(task.max_items - given, observation["action_mask"].sum(axis=1))
        arrays = {"state": states.features, "horizon": np.maximum(horizon, 1).astype(np.float32)}
        arrays["owed"] = items_owed(task, observation["responses"]).astype(np.float32)
        if self.memory is not None:
            cov, prior_deviation = observation["posterior_cov"], np.sqrt(np.diag(task.bank.prior_cov))
            deviation = np.sqrt(cov.diagonal(axis1=1, axis2=2))
            parts = [
                (observation["posterior_mean"] - task.bank.prior_mean) / prior_deviation,
                2 * np.log(deviation / prior_deviation) + 1.5,
                (cov / (deviation[:, :, None] * deviation[:, None]) - np.eye(cov.shape[1])).reshape(len(cov), -1),
                0.3 * (observation["responses"] != 0),
            ]
            arrays["moments"] = np.concatenate(parts, axis=1, dtype=np.float32)
        return {key: torch.as_tensor(array, device=self.device) for key, array in arrays.items()}

    def actor_inputs(self, describer: CandidateDescriber, observation: Observation, states: States) -> Tensors:
        """`inputs`, with the candidates and their features.

        :param describer: what makes the features for the observation's task.
        :param observation: the env's dict observation, with a batch axis.
        :param states: `describer.states(observation)`.
        """
        features, chances = describer.candidates(observation, states)
        arrays = {"items": states.items, "candidates": features, "chances": chances.astype(np.float32)}
        tensors = {key: torch.as_tensor(array, device=self.device) for key, array in arrays.items()}
        return {**self.inputs(describer, observation, states), **tensors}

    def logits(self, inputs: Tensors) -> torch.Tensor:
        """(people, candidates): the actor's logits.

        :param inputs: from `actor_inputs`.
        """
        state, items = self.actor_state(inputs["state"]), self.actor_item(inputs["candidates"])
        if self.memory is not None:
            state = state + self.memory.actor(inputs["moments"])
            items = items + self.memory.item(inputs["items"].clamp(min=0))
        width = items.shape[2]
        shift, scale, weights = self.actor_context(state.relu())[:, None].split([width, width, CANDIDATE_FEATURES], 2)
        hidden = self.actor_hidden(torch.addcmul(shift, items, 1 + scale).relu_()).relu_()
        correction = self.actor_output(hidden)[..., 0] + (inputs["candidates"] @ weights.transpose(1, 2))[..., 0] / 3
        # Past the threshold, as in a fixed-length test, nothing was learned, so the rule chooses alone.
        correction = correction * (inputs["state"][:, PLAN_LENGTH, None] > 0)
        logits = _RULE_WEIGHT * inputs["candidates"][..., RULE_SCORE] + _CORRECTION_SCALE * correction
        return logits.masked_fill(inputs["items"] < 0, -1e4)

    def cost_to_come(self, inputs: Tensors) -> torch.Tensor:
        """(people,): the cost still to come, in items, as a correction to the plan's length.

        :param inputs: from `inputs` or `actor_inputs`.
        """
        horizon = inputs["horizon"]
        planned = (1 + 10 * inputs["state"][:, PLAN_LENGTH]).maximum(inputs["owed"]).minimum(horizon)
        limits = torch.stack([horizon.log() - 3, planned / horizon], dim=1)
        hidden = self.critic_state(torch.cat([inputs["state"], limits], dim=1))
        if self.memory is not None:
            hidden = hidden + self.memory.critic(inputs["moments"])
        stretch, shift = self.critic_output(hidden).unbind(dim=1)
        return planned * stretch.clamp(-4, 4).exp() + 2 * shift

    def _candidate_scores(self, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
        states = self.describer.states(observation)
        return states.items, self.logits(self.actor_inputs(self.describer, observation, states)).cpu().numpy()
