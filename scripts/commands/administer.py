"""cat-gym administer"""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cat_gym import BUILTIN_BANKS, Task
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS
from cat_gym.io.storage import exclusive, refuse_inputs
from cat_gym.live.session import LiveTest, read_live_test
from cat_gym.scripts.naming import AGENT_HELP, AGENT_NAMES, make_agent
from cat_gym.scripts.options import Overwrite, given
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.task import Goal, Limits

_REPLIES = {
    **dict.fromkeys(("1", "y", "yes", "true"), 1),
    **dict.fromkeys(("0", "n", "no", "false"), 0),
    **dict.fromkeys(("s", "skip")),
}
_REASONS = {
    "precision": "the precision was reached",
    "max_items": "the longest test was reached before the precision",
    "no_items": "no item is left",
    "no_helpful_item": "no remaining item can help",
    "fixed_length": "the fixed length is complete",
}


def administer(
    *,
    out: Annotated[Path, Option(help="The JSON file that keeps this person's test.")],
    bank: Annotated[str | None, Option(help=BANK_HELP)] = None,
    agent: Annotated[str | None, Option(help=f"{AGENT_HELP}  [default: target-variance]")] = None,
    min_gain: Annotated[float | None, Option(help="Stop when no item would remove this share of variance.")] = None,
    randomesque: Annotated[int | None, Option(help="Pick at random among this many best items.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the test in --out, with its settings.")] = False,
    overwrite: Overwrite = False,
    bank_format: BankFormat,
    goal: Goal,
    limits: Limits,
) -> None:
    """Test a person in the terminal. Every answer is saved before the next question."""
    if resume and overwrite:
        raise ValueError("--resume and --overwrite exclude each other")
    if out.exists() and not (resume or overwrite):
        raise FileExistsError(f"{out} exists already: pass --resume to go on with it, or choose another file")
    saved = read_live_test(out) if resume else None
    notes: dict[str, Any] = {"agent": "target-variance", "randomesque": 1, **(saved["notes"] if saved else {})}
    notes |= given(bank=_findable(bank, BUILTIN_BANKS), agent=_findable(agent, AGENT_NAMES), randomesque=randomesque)
    if "bank" not in notes:
        raise ValueError("name the bank with --bank")
    refuse_inputs([out], [notes["bank"]])
    notes["bank_format"] = {**notes.get("bank_format", {}), **given(**vars(bank_format))}
    settings = Task.arguments_from(saved["task"]) if saved else {}
    settings |= goal.arguments() | limits.arguments(None if saved else STANDARD_MAX_ITEMS)
    task = Task(BankFormat(**notes["bank_format"]).load(notes["bank"]), **settings)
    # A fresh seed, or every examinee would get the same "random" items.
    chooser = make_agent(notes["agent"], task, int.from_bytes(os.urandom(4)), randomesque=notes["randomesque"])
    with exclusive(out.with_name(f".{out.name}.lock"), str(out)):
        if saved:
            test = LiveTest.resume(chooser, task, out)
            test.min_gain = test.min_gain if min_gain is None else min_gain
            test.notes = notes
            print(f"Resuming after {test.length} answer(s).")
        else:
            test = LiveTest(chooser, task, out, min_gain=min_gain, notes=notes, overwrite=overwrite)
        _interview(test)
    _show_result(test, out)


def _findable(name: str | None, built_in: Collection[str]) -> str | None:
    """Paths are kept absolute, so that a test can be resumed from any folder. A built-in name is never a path."""
    return os.path.abspath(name) if name is not None and name not in built_in and os.path.exists(name) else name


def _interview(test: LiveTest) -> None:
    bank = test.task.bank
    while not test.finished:
        item = test.next_item()
        print(f"\nQuestion {test.length + 1}: {bank.item_names[item]}")
        if bank.texts and bank.texts[item]:
            print(bank.texts[item])
        reply = ""
        while reply not in _REPLIES:
            try:
                reply = input("1 right or yes, 0 wrong or no, s skip, q pause: ").strip().lower()
            except (EOFError, KeyboardInterrupt):
                return
            if reply in ("q", "quit"):
                return
        test.record(_REPLIES[reply])


def _show_result(test: LiveTest, out: Path) -> None:
    from cat_gym.report.tabulation import TextTable

    if test.reason is None:
        print(f"\nPaused after {test.length} answer(s). To go on: cat-gym administer --out {out} --resume")
        return
    posterior, names = test.estimate(), map(test.task.bank.factor_label, range(test.task.bank.n_factors))
    rows = [
        [name + ", target" * (factor in test.task.targets), f"{mean:.2f}", f"{sd:.2f}", f"[{low:.2f}, {high:.2f}]"]
        for factor, (name, mean, sd, (low, high)) in enumerate(
            zip(names, posterior.mean, posterior.sd, posterior.interval(), strict=True)
        )
    ]
    print(f"\nFinished after {test.length} answer(s): {_REASONS[test.reason]}.\n")
    print(TextTable(["factor", "mean", "sd", "95% interval"], rows).text())
