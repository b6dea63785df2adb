"""cat-gym train"""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cat_gym
from cat_gym.baselines import OPERATIONAL_RULES
from cat_gym.episode.examinees import VALIDATION_SHARE
from cat_gym.episode.stops import changed_stops
from cat_gym.scripts.options import Overwrite, Quiet, as_flags, given, parse_settings
from cat_gym.scripts.options.answers import AnswerFormat
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.task import CohortSize, Limits, Measurement, Registered, Simulation

_ALGORITHMS = (
    "deep-sets-dqn, attention-dqn, dqn (the default), dqn-paper, lookahead, lookahead-general, value-lookahead, "
    "planner, evolution, maskable-ppo, sb3-ppo, sb3-a2c, sb3-dqn"
)
_REFERENCES = ("random", "mi", "mi:marginalize", "target-variance", "best-rule")
_DEFAULT_MINUTES = 10.0


def train(
    *,
    out: Annotated[Path, Option(help="The run's folder.")],
    bank: Annotated[str | None, Option(help=f"{BANK_HELP}  [default: paper-sim]")] = None,
    algo: Annotated[str | None, Option(help=f"{_ALGORITHMS}, or module:Class.")] = None,
    minutes: Annotated[float | None, Option(help="The run's total time.  [default: 10]")] = None,
    steps: Annotated[int | None, Option(help="The run's total env steps; reproducible from the seed.")] = None,
    seed: Annotated[int | None, Option(help="The random seed.  [default: 0]")] = None,
    envs: Annotated[int | None, Option(help="How many envs to step at once.")] = None,
    options: Annotated[list[str] | None, Option("--set", help="NAME=JSON, for the algorithm. Repeatable.")] = None,
    init: Annotated[str | None, Option(help="An agent to fine-tune, such as pretrained-general.")] = None,
    policy: Annotated[
        str | None, Option(help="Another policy: a name such as MultiInputPolicy, or module:Class.")
    ] = None,
    device: Annotated[str | None, Option(help="Where the networks run: cpu (the default), cuda or auto.")] = None,
    reward: Annotated[
        str | None, Option(help="paper, cost, shaped, variance-reduction or held-out.  [default: the task's]")
    ] = None,
    exposure_penalty: Annotated[
        float | None, Option(help="Taken off the reward, times the item's exposure rate.")
    ] = None,
    validation_examinees: Annotated[int | None, Option(help="How many choose the best checkpoint.")] = None,
    responses: Annotated[
        Path | None, Option(help="Train on these real answers. A resumed run needs them again.")
    ] = None,
    held_out: Annotated[
        float | None, Option(help="The share of each person's answers to hold out, for --reward held-out.")
    ] = None,
    validation_share: Annotated[
        float | None, Option(help=f"The share of the real people who only validate.  [default: {VALIDATION_SHARE}]")
    ] = None,
    threads: Annotated[
        int | None, Option(help="Threads for the env or for torch, whichever does the work.  [default: 1]")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the last checkpoint, with the run's settings.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    registered: Registered,
    bank_format: BankFormat,
    answer_format: AnswerFormat,
    goal: Measurement,
    limits: Limits,
    people: CohortSize,
    simulation: Simulation,
) -> None:
    """Train an agent, log to TensorBoard, and keep the best checkpoint."""
    from cat_gym import agents
    from cat_gym.agents.training.closing import closing_comparison
    from cat_gym.agents.training.stored import read_run

    stored_task: dict[str, Any] = {}
    settings: dict[str, Any] = {"minutes": _DEFAULT_MINUTES}
    if bank is None and (unused := given(**vars(bank_format) | ({"encoding": None} if responses else {}))):
        raise ValueError(f"--{next(iter(unused)).replace('_', '-')} says how to read a bank file, so it needs --bank")
    if responses is None and (answer_format != AnswerFormat() or held_out is not None or validation_share is not None):
        raise ValueError("--rows, --held-out, --validation-share and the like describe --responses, which is missing")
    if resume:
        stored_task, stored = read_run(out, has_answers=responses is not None)
        settings = asdict(stored)
        if "task" in stored_task:  # a family
            registered = Registered(**stored_task | given(**vars(registered)))
    if minutes is not None or steps is not None:
        settings |= {"minutes": minutes, "steps": steps}
    settings |= given(algo=algo, seed=seed, envs=envs, init=init, validation_examinees=validation_examinees)
    settings |= given(policy=policy, device=device)
    settings["options"] = settings.get("options", {}) | parse_settings(options or [])
    plan = agents.TrainingSettings(**settings)
    if threads is not None:
        cat_gym.set_num_threads(threads)

    plain = given(
        reward=reward, exposure_penalty=exposure_penalty, held_out=held_out, validation_share=validation_share
    )
    task = plain | goal.arguments() | limits.arguments() | people.arguments() | simulation.arguments()
    task |= {} if bank is None else {"bank": bank_format.load(bank)}
    task = task if registered.task else changed_stops({"bank": "paper-sim", "stop": None, **stored_task}, task)
    file_flags = {"bank": as_flags(**vars(bank_format) | {"encoding": None if responses else bank_format.encoding})}
    if not resume:
        source = vars(registered) if registered.task else {"bank": Path(bank or "paper-sim")}
        file_flags["task"] = _shared_flags(
            **source, **vars(goal) | vars(limits) | vars(people) | vars(simulation), **plain
        )
    if responses is not None:
        items = registered.amended({}).bank if registered.task else cat_gym.load_bank(task["bank"])
        task["responses"] = answer_format.load(responses, items, bank_format.encoding)
        task.setdefault("validation_share", stored_task.get("validation_share") if resume else VALIDATION_SHARE)
        reading = vars(answer_format) | {"key": answer_format.key and "KEY", "encoding": bank_format.encoding}
        file_flags["responses"] = _shared_flags(responses=responses, **reading)
    test = registered.amended(task) if registered.task else cat_gym.Task(**task)
    has_nuisance = len(test.targets) < test.bank.n_factors
    references = [name for name in _REFERENCES if has_nuisance or ":" not in name]
    references += [name for name, part in OPERATIONAL_RULES.items() if getattr(test, part)]
    if not quiet:
        print(f"To watch: tensorboard --logdir {out}", file=sys.stderr)
    try:
        progress = agents.train(
            test,
            out,
            plan,
            references=references,
            resume=resume,
            overwrite=overwrite,
            progress_bar=not quiet,
            file_flags={name: words for name, words in file_flags.items() if words},
        )
    except KeyboardInterrupt as stop:
        print(stop or "stopped", file=sys.stderr)
        raise SystemExit(130) from None
    print(f"{out}: {progress.steps:,} steps in {progress.seconds / 60:.1f} minutes.")
    if (best := progress.best) and test.rewards_held_out:
        gain = f"adds {best['reward']:.3f} to the log-likelihood of a person's held-out answers"
        print(f"The best checkpoint, at step {best['steps']:,}, {gain}, for the people who chose it.")
    elif best:
        print(f"The best checkpoint, at step {best['steps']:,}, {closing_comparison(out, test, progress)}")


def _shared_flags(**values: Any) -> list[str]:
    """Weights get shared, so the command in them holds no answer key, and names files without their folders."""
    return as_flags(**{name: value.name if isinstance(value, Path) else value for name, value in values.items()})
