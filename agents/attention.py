"""A network for `observation="answers"`, after NCAT: attention within and between the right answers and the wrong."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from cat_gym.agent_interface import require_keys
from cat_gym.agents.networks import Tensors

_TRAITS = 12  # the numbers from which answers are predicted
_TERMS = 3
_VALUE_SCALE = 10.0  # about a test's discounted length


class AnswerAttentionExtractor(BaseFeaturesExtractor):
    """A score for each of the J items, then a context, from the answers alone. It knows no item's parameters.

    The answers form a set for each score: the wrong and the right. Each set's sum attends to its own members and to
    the other's. The context predicts every item's answer, and an item's score weighs how open that prediction is.

    :param observation_space: a dict space with `responses` and `action_mask`.
    :param width: of the context.
    :param embedding: the numbers learned for each answer to each item.
    :param masked_score: the score of a masked item.
    """

    keys = ("action_mask", "responses")
    scores_of_sets: torch.Tensor
    _attends = True

    def __init__(
        self, observation_space: spaces.Dict, width: int = 128, embedding: int = 32, masked_score: float = -1e3
    ) -> None:
        require_keys(observation_space, self.keys, "the attention network")
        answers: spaces.Box = observation_space["responses"]  # type: ignore[assignment]
        items, self.top = answers.shape[0], int(answers.high.max())
        super().__init__(observation_space, items + width)
        sets, self.masked_score = self.top + 1, masked_score
        self.register_buffer("scores_of_sets", torch.tensor([-1, *range(1, sets)])[:, None], persistent=False)
        self.answers = nn.Parameter(0.1 * torch.randn(sets, items, embedding))
        if self._attends:
            self.queries, self.tokens = nn.Linear(embedding, embedding), nn.Linear(embedding, embedding, bias=False)
        self.context = nn.Sequential(
            nn.Linear(sets * (sets * self._attends + 1) * embedding + 1, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
        )
        self.prediction = nn.Sequential(nn.Linear(width, _TRAITS), nn.Linear(_TRAITS, items))
        self.weights = nn.Linear(width, _TERMS * embedding // 2)
        self.items = nn.Parameter(0.1 + 0.1 * torch.randn(embedding // 2, items))  # the mean lets items learn together

    def use_activation(self, activation: type[nn.Module]) -> None:
        """Put another activation after every hidden layer, in place of ReLU.

        :param activation: a class of `torch.nn`.
        """
        self.context[1], self.context[3] = activation(), activation()

    def read(self, observation: Tensors) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The context, the items' scores, and the logit of each item's expected share of the top score.

        :param observation: the dict observation, as tensors.
        """
        members = (observation["responses"][:, None] == self.scores_of_sets).float()  # (people, sets, items)
        sums = 0.3 * torch.einsum("psj,sje->pse", members, self.answers)
        parts = [sums.flatten(1)]
        if self._attends:
            likeness = torch.einsum("pqe,sje->spqj", self.queries(sums), self.tokens(self.answers))
            attention = (likeness + 30 * (members.transpose(0, 1)[:, :, None] - 1)).softmax(dim=3)
            attended = torch.einsum("spqj,sje->psqe", attention, self.answers) * members.amax(dim=2)[..., None, None]
            parts.append(attended.flatten(1))
        context = self.context(torch.cat([*parts, 0.1 * members.sum(dim=(1, 2))[:, None]], dim=1))
        logits = 2 * self.prediction(context)
        chances = logits.detach().sigmoid()
        doubt = 4 * chances * (1 - chances)
        weights = self.weights(context).unflatten(1, (_TERMS, -1)) @ self.items
        return context, 0.5 * (0.5 * weights[:, 0] + doubt * (weights[:, 1] + doubt * weights[:, 2])), logits

    def forward(self, observation: Tensors) -> torch.Tensor:
        context, scores, _ = self.read(observation)
        return torch.cat([scores.masked_fill(observation["action_mask"] == 0, self.masked_score), context], dim=1)


class AttentionQNetwork(nn.Module):
    """A state value, plus that network's scores as advantages."""

    keys = AnswerAttentionExtractor.keys
    _reader_class = AnswerAttentionExtractor

    def __init__(self, observation_space: spaces.Dict, width: int = 128, embedding: int = 32) -> None:
        super().__init__()
        self.reader, self.value = self._reader_class(observation_space, width, embedding), nn.Linear(width, 1)

    def _values(self, observation: Tensors) -> tuple[torch.Tensor, torch.Tensor]:
        (context, scores, logits), mask = self.reader.read(observation), observation["action_mask"]
        usual = (scores * mask).sum(dim=1, keepdim=True) / mask.sum(dim=1, keepdim=True).clamp(min=1)
        return _VALUE_SCALE * (self.value(context) - 1) + scores - usual, logits

    def forward(self, observation: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        values = self._values(observation)[0]
        return values if items is None else values.gather(1, items[:, None])

    def values_and_surprise(
        self, observation: Tensors, items: torch.Tensor, answers: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Q of the items, and the mean log loss of their coded `answers`, of which a 0 is not known."""
        values, logits = (each.gather(1, items[:, None])[:, 0] for each in self._values(observation))
        shares, is_known = answers.clamp(min=0) / self.reader.top, (answers != 0).float()
        return values, nn.functional.binary_cross_entropy_with_logits(logits, shares, is_known)


class _SummedAnswers(AnswerAttentionExtractor):
    _attends = False


class SummedAnswersQNetwork(AttentionQNetwork):
    """The same without attention, which leaves deep sets."""

    _reader_class = _SummedAnswers
