"""Experience from one vector env, with the luck of each answer taken out of the returns."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agents.lookahead.balance import ErrorBalance
from cat_gym.agents.lookahead.features import KEYS, CandidateDescriber
from cat_gym.agents.lookahead.policy import LookaheadPolicy
from cat_gym.agents.networks import Tensors
from cat_gym.agents.planner import Stepped
from cat_gym.agents.vec_env import with_terminal_observations
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import task_of
from cat_gym.items.coding import code_of


class CandidateCollector:
    """Steps an env under the policy. The cost is one for each item, whatever reward the env gives.

    The chance of each answer is known, so the critic is also asked about an answer that was not given, drawn by its
    chance. A return then counts the expectation over both, and from the real path only what the critic failed to
    foresee.
    """

    def __init__(self, env: VecEnv, observation: Any, typical_length: float, stop_penalty: float = 0.0) -> None:
        self.env, self.task, self.typical_length = env, task_of(env), typical_length
        self.stop_penalty = stop_penalty
        self.balance: ErrorBalance | None = None  # what tunes it
        self.stop_variances: list[float] = []  # the mean over targets, of each test that ended since `drain`
        self.describer = CandidateDescriber(self.task)
        self.observation: Observation = observation
        self.states = self.describer.states(observation)
        self._steps: list[Tensors] = []
        # A constant changes no choice; this one keeps the cost of a usual stop near zero.
        self._typical_ratio = len(self.task.targets) ** -0.25

    @torch.no_grad()
    def step(self, policy: LookaheadPolicy) -> Stepped:
        """Take one step in each env."""
        inputs = policy.actor_inputs(self.describer, self.observation, self.states)
        log_chances = policy.logits(inputs).log_softmax(dim=1)
        slots = torch.multinomial(log_chances.exp(), 1)
        items = inputs["items"].gather(1, slots)[:, 0].cpu().numpy()
        people = np.arange(len(items))
        chances, before = inputs.pop("chances")[people, slots[:, 0]], self.observation
        self.observation, rewards, dones, infos = self.env.step(items)  # type: ignore[assignment]
        self.states = self.describer.states(self.observation)

        reached = with_terminal_observations(self.observation, infos, KEYS)
        self.stop_variances += self.task.target_variances(reached["posterior_cov"][dones]).mean(axis=1).tolist()
        scores = torch.as_tensor(reached["responses"][people, items].clip(0), device=policy.device).long()[:, None]
        other_scores = torch.multinomial(chances.scatter(1, scores, 0.0), 1)[:, 0].cpu().numpy()
        other = self._after_other_answer(reached, before, items, other_scores)
        # A test that ended has the features of its successor here, but its cost does not use them.
        real_cost = self._cost(policy, reached, self.states)
        other_cost = self._cost(policy, other, self.describer.states(other))
        self._steps.append(
            {
                **inputs,
                "slot": slots,
                "log_chance": log_chances.gather(1, slots)[:, 0],
                "value": policy.cost_to_come(inputs),
                "expected": 1 + torch.lerp(other_cost, real_cost, chances.gather(1, scores)[:, 0]),
                "goes_on": torch.as_tensor(~dones, device=policy.device),
            }
        )
        return items, rewards, dones, infos

    def _after_other_answer(
        self, reached: Observation, before: Observation, items: np.ndarray, scores: np.ndarray
    ) -> Observation:
        task, responses = self.task, reached["responses"].copy()
        responses[np.arange(len(items)), items] = code_of(scores)
        belief = task.model.belief(responses)
        moments = {"posterior_mean": belief.mean, "posterior_cov": belief.cov}
        other = {"responses": responses, "action_mask": reached["action_mask"], "gain": belief.gain, **moments}
        if task.content or task.constraints:  # what they allow depends on the answer
            available = (task.state_of(before).available | (reached["action_mask"] > 0)) & (responses == 0)
            other["action_mask"] = task.referee.judge(task.state_of(other)._replace(available=available)).mask
        return other

    def _cost(self, policy: LookaheadPolicy, observation: Observation, states: Any) -> torch.Tensor:
        """The cost still to come: the critic's estimate, or the stop's own cost where the test is over."""
        task = self.task
        ratios = task.target_variances(observation["posterior_cov"]) / task.threshold
        over = task.referee.is_over(task.state_of(observation))
        at_stop = self.stop_penalty * self.typical_length * (np.minimum(ratios.mean(axis=1), 2) - self._typical_ratio)
        later = policy.cost_to_come(policy.inputs(self.describer, observation, states))
        return torch.where(torch.as_tensor(over).to(later.device), torch.as_tensor(at_stop).to(later), later)

    def drain(self, gae_lambda: float) -> Tensors:
        """The steps so far, flattened, each with its λ-`return` in items."""
        if self.balance is not None:
            self.balance.update(self.stop_variances)
            self.stop_penalty = self.balance.penalty.item()
        steps, self._steps, self.stop_variances = self._steps, [], []
        surprise = torch.zeros_like(steps[0]["value"])
        for step in reversed(steps):
            step["return"] = step["expected"] + gae_lambda * step["goes_on"] * surprise
            surprise = step["return"] - step["value"]
        return {key: torch.cat([step[key] for step in steps]) for key in steps[0]}
