"""Whether an ONNX model chooses as its policy does."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.wrapping import Layers, adapted
from cat_gym.wrapping.policy_agent import PolicyAgent

_ROUNDING = 2e-6  # of a score's size: some tens of float32's last places


@dataclass
class Check:
    """What the file was checked on. In `ties` of the choices it took another item of an equal score."""

    tests: int
    choices: int = 0
    ties: int = 0


def open_session(model: bytes | str) -> Any:
    """An onnxruntime session on one thread, which reports nothing to its makers."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4  # errors are raised, so they need no log
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class _Witness:
    """Plays as the agent, and puts each state to the file as well."""

    sees_wrappers = True

    def __init__(self, model: bytes, agent: PolicyAgent, check: Check) -> None:
        self.agent, self.check = agent, check
        self.session = _runtime(open_session, model)

    def predict(self, observation: Any, deterministic: bool = True, action_masks: Any = None) -> tuple[Any, None]:
        own = self.agent.predict(observation, action_masks=action_masks)[0]
        inputs = dict(observation) if isinstance(observation, Mapping) else {"observation": observation}
        items, scores = _runtime(self.session.run, None, inputs)
        rows = np.flatnonzero(items != own)
        if len(rows):
            # Both must see a tie, or a policy whose predict has a mind of its own would pass.
            for both in (self.agent.scores(observation), scores):
                wanted, got = both[rows, own[rows]], both[rows, items[rows]]
                is_tie = np.isfinite(wanted) & np.isclose(got, wanted, _ROUNDING, _ROUNDING / 10)
                if not is_tie.all():
                    row = rows[~is_tie][0]
                    raise ValueError(
                        f"the ONNX model gives item {items[row]} where the policy gives item {own[row]}, so nothing "
                        "was written. A network that branches on its input in Python cannot be exported"
                    )
        self.check.ties += len(rows)
        return own, None


def _runtime(call: Any, *arguments: Any) -> Any:
    try:
        return call(*arguments)
    except Exception as error:  # onnxruntime's errors have no base class of their own
        raise ValueError(f"onnxruntime cannot run the model, so nothing was written: {str(error)[:400]}") from error


def check_model(model: bytes, agent: PolicyAgent, layers: Layers, examinees: int, seed: int) -> Check:
    """Raises at the first choice that differs."""
    task = layers.limited_task()
    sample = draw_sample(task, examinees, seed)
    check = Check(len(sample))
    played = play(adapted(_Witness(model, agent, check), layers, in_training=True), task, sample)
    check.choices = int(played.steps.sum())
    return check
