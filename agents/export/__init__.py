"""A network policy as an ONNX file."""

import importlib.util
import json
from typing import Any

from gymnasium import spaces

from cat_gym.agents.export.check import Check, check_model
from cat_gym.agents.greedy import check_network
from cat_gym.checks import whole_number
from cat_gym.episode.task import EnvOrTask
from cat_gym.io.storage import PathLike, plain, refuse_existing, write_bytes
from cat_gym.version import __version__
from cat_gym.wrapping import Layers, layers_of
from cat_gym.wrapping.policy_agent import PolicyAgent, ends_with_mask


def export_onnx(
    agent: Any, env: EnvOrTask, path: PathLike, *, examinees: int = 100, seed: int = 0, overwrite: bool = False
) -> Check:
    """Write a greedy, masked policy as ONNX, once onnxruntime has repeated its choices in played tests.

    The file takes a batch of observations, and gives `item` and `scores`.

    :param agent: a loaded agent, or a Stable-Baselines3 model or policy. It must be a pure network with no memory.
    :param env: with the wrappers of training. The file's inputs are this env's observation.
    :param path: a name that ends in `.onnx`.
    :param examinees: how many tests the check plays.
    :param seed: for those examinees.
    :param overwrite: replace a file that exists.
    """
    if not str(path).lower().endswith(".onnx"):
        raise ValueError(f"the name of an ONNX file must end in .onnx, which {path} does not")
    whole_number(examinees, "examinees", 1)
    refuse_existing([path], overwrite)
    check_network(policy := getattr(agent, "policy", agent))
    layers = layers_of(env)
    agent = (agent if isinstance(agent, PolicyAgent) else PolicyAgent(policy)).for_layers(layers)
    if agent.sees_wrappers is False:
        layers = layers_of(layers.task)
    _refuse_unsupported(agent, layers)
    if missing := [name for name in ("onnx", "onnxruntime") if importlib.util.find_spec(name) is None]:
        raise ModuleNotFoundError(f"exporting needs {' and '.join(missing)}: install cat-gym with its onnx extra")
    from cat_gym.agents.export.graph import onnx_model

    notes = {"cat-gym": __version__, "task": layers.limited_task().describe(), "items": layers.task.bank.item_names}
    notes["wrappers"] = layers.seen_by_agent()
    described = {name: json.dumps(plain(value)) for name, value in notes.items()}
    model = onnx_model(policy, layers, described)
    check = check_model(model, agent, layers, examinees, seed)
    write_bytes(path, model)
    return check


def _refuse_unsupported(agent: PolicyAgent, layers: Layers) -> None:
    if agent.is_recurrent:
        raise ValueError("a recurrent policy cannot be exported: its choice depends on a state as well")
    if names := {name.partition(".")[0] for name in (*agent.statistics, *layers.statistics()) if ".obs_rms." in name}:
        raise ValueError(
            f"a policy behind {', '.join(sorted(names))} cannot be exported: the file would lack its scaling"
        )
    if acting := layers.changing_actions():
        raise ValueError(f"a policy behind {', '.join(acting)} cannot be exported: its actions are not items")
    (shown, actions), items = layers.spaces(), layers.task.bank.n_items
    if actions != spaces.Discrete(items) or agent.policy.action_space != actions:
        raise ValueError(f"the policy's actions are {agent.policy.action_space}, not this bank's {items} items")
    if not (ends_with_mask(shown, items) or (isinstance(shown, spaces.Dict) and "action_mask" in shown.spaces)):
        raise ValueError("exporting needs the mask in the observation: as action_mask, or as FlatObservation has it")
