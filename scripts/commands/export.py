"""cat-gym export"""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cat_gym import BUILTIN_BANKS, Task, load_bank
from cat_gym.io.storage import damaged
from cat_gym.naming import AGENT_NAMES
from cat_gym.scripts.options import Overwrite, Seed, given
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.task import Limits, Measurement, Registered


def export(
    *,
    agent: Annotated[str, Option(help="A training run's folder, a weights file, or a shipped DQN.")],
    out: Annotated[Path, Option(help="The file to write, whose name ends in .onnx.")],
    bank: Annotated[str | None, Option(help=f"{BANK_HELP}  [default: the run's own, or paper-sim]")] = None,
    examinees: Annotated[int, Option(help="How many tests the file is checked on.")] = 100,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    registered: Registered,
    bank_format: BankFormat,
    goal: Measurement,
    limits: Limits,
) -> None:
    """Write a network policy as ONNX, checked against its own choices. A run's own task is the default."""
    is_shipped = agent.startswith("pretrained") and agent in AGENT_NAMES
    if not is_shipped and not os.path.exists(agent) and (agent in (*AGENT_NAMES, "optimal") or ":" in agent):
        raise ValueError(f"{agent} cannot be exported: it is a rule, not a network, and needs Python at every step")
    if bank is None and (unused := given(**vars(bank_format))):
        raise ValueError(f"--{next(iter(unused)).replace('_', '-')} says how to read a bank file, so it needs --bank")
    from cat_gym.agents import export_onnx, load_agent

    settings = given(bank=None if bank is None else bank_format.load(bank)) | goal.arguments() | limits.arguments()
    if registered.task is not None:
        task = registered.amended(settings)
    else:
        task = Task(**settings) if is_shipped else _trained_task(Path(agent), settings)
    check = export_onnx(load_agent(agent, task), task, out, examinees=examinees, seed=seed, overwrite=overwrite)
    ties = f", but for {check.ties:,} between items with equal scores" if check.ties else ""
    print(f"{out}: onnxruntime repeated all {check.choices:,} choices of the policy in {check.tests:,} tests{ties}.")


def _trained_task(source: Path, settings: dict[str, Any]) -> Task:
    """The task that the weights record, with these changes. Rewards and real answers play no part in a choice."""
    from cat_gym.agents.loading import agent_file
    from cat_gym.agents.training.stored import BANK
    from cat_gym.agents.weights import read_weights

    file = agent_file(source.absolute(), Task())
    header = read_weights(file)[1]
    described, bank = header["task"], settings.get("bank")
    if bank is None and (file.parent / BANK).exists():
        bank = load_bank(file.parent / BANK)
    elif bank is None and described["bank"] in BUILTIN_BANKS:
        bank = load_bank(described["bank"])
    elif bank is None:
        raise ValueError(f"{source} was trained on the bank {described['bank']!r}: give it as --bank or --task")
    if bank.as_stored(described["bank_fingerprint"]).fingerprint != described["bank_fingerprint"]:
        return Task(**{**settings, "bank": bank})  # for load_agent to judge
    of_training: dict[str, Any] = dict.fromkeys(("reward", "held_out", "validation_share"))
    with damaged(file):
        task = Task(bank, **Task.arguments_from(described) | of_training)
    return task.replace(**settings)
