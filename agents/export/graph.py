"""From a policy to the bytes of an ONNX model."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
import torch
from gymnasium import spaces
from onnx import helper
from torch import nn

from cat_gym.agents.greedy import greedy_choice
from cat_gym.wrapping import Layers

OPSET = 17
FLAT_INPUT = "observation"
_OUTPUTS = ("item", "scores")


class _OnePerson(nn.Module):
    def __init__(self, policy: Any, keys: list[str] | None) -> None:
        super().__init__()
        self.policy, self.keys = policy, keys

    def forward(self, *parts: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        batch = [part[None].float() for part in parts]
        item, scores = greedy_choice(self.policy, batch[0] if self.keys is None else self._as_trained(batch))
        return item[0], scores[0]

    def _as_trained(self, batch: list[torch.Tensor]) -> dict[str, torch.Tensor]:
        """A stock network takes only its own keys, and as many rows of history as in training."""
        trained, given = self.policy.observation_space, dict(zip(self.keys or (), batch, strict=True))
        if "history" in given and "history" in trained.spaces:
            missing = trained["history"].shape[0] - int(given["history"].shape[1])
            given["history"] = nn.functional.pad(given["history"], (0, 0, 0, max(missing, 0)))
        return {key: given[key] for key in dict.fromkeys([*trained.spaces, "action_mask"]) if key in given}


def onnx_model(policy: Any, layers: Layers, notes: dict[str, str]) -> bytes:
    """A trace fixes the batch size wherever a network calls `len`, so one person is traced and then scanned over."""
    shown: Any = layers.spaces()[0]
    is_dict = isinstance(shown, spaces.Dict)
    inputs = dict(shown.spaces) if is_dict else {FLAT_INPUT: shown}
    model = _traced(_OnePerson(policy, list(inputs) if is_dict else None).eval(), inputs)
    body = model.graph
    scanned = [entry.name.removeprefix("one_") for entry in body.input]  # without those that the network ignores
    scan = helper.make_node("Scan", scanned, _OUTPUTS, body=body, num_scan_inputs=len(scanned))
    results = [_batched("item", np.int64, ()), _batched("scores", np.float32, (layers.task.bank.n_items,))]
    arguments = [_batched(name, space.dtype, space.shape) for name, space in inputs.items()]
    graph = helper.make_graph([scan], "policy", arguments, results)
    whole = helper.make_model(
        graph, opset_imports=model.opset_import, ir_version=model.ir_version, producer_name="cat-gym"
    )
    helper.set_model_props(whole, notes)
    return whole.SerializeToString()


def _batched(name: str, dtype: Any, shape: tuple[int, ...]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), ["people", *shape])


def _traced(network: _OnePerson, inputs: dict[str, Any]) -> onnx.ModelProto:
    device, name, file = network.policy.device, type(network.policy).__name__, io.BytesIO()
    example = tuple(torch.as_tensor(np.ones(space.shape, space.dtype), device=device) for space in inputs.values())
    names: dict[str, Any] = {"input_names": [f"one_{key}" for key in inputs]}
    names["output_names"] = [f"one_{key}" for key in _OUTPUTS]
    with _translations(), warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        try:
            # The newer exporter cannot follow a branch on a stored flag, which the shortlist network has.
            torch.onnx.export(network, example, file, opset_version=OPSET, dynamo=False, **names)  # type: ignore[arg-type]
        except (RuntimeError, KeyError, AssertionError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(f"{name} cannot be exported for this env: {str(error).splitlines()[0][:300]}") from error
    if any("to a NumPy array" in str(warning.message) for warning in caught):
        raise ValueError(f"{name} cannot be exported: its network computes with NumPy, which a trace takes as constant")
    return onnx.load_from_string(file.getvalue())


def _index_add(graph: Any, target: Any, dim: Any, index: Any, source: Any, alpha: Any = None) -> Any:
    if [int(value.node().t("value")) for value in (dim, alpha)] != [0, 1]:
        raise RuntimeError("index_add is supported only along the first axis, and without alpha")
    column = graph.op("Unsqueeze", index, graph.op("Constant", value_t=torch.tensor([1])))
    return graph.op("ScatterND", target, column, source, reduction_s="add")


@contextmanager
def _translations() -> Iterator[None]:
    """Torch has none for `asinh`, and its `index_add` keeps only one of the rows that share an index."""
    own = {"aten::asinh": lambda graph, value: graph.op("Asinh", value), "aten::index_add": _index_add}
    for name, translation in own.items():
        torch.onnx.register_custom_op_symbolic(name, translation, OPSET)  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in own:
            torch.onnx.unregister_custom_op_symbolic(name, OPSET)
