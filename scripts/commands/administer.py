"""cat-gym administer"""

import os
import shlex
import subprocess
import warnings
from dataclasses import astuple
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from typer import Option

from cat_gym import BUILTIN_BANKS, Agent, ItemBank, Task, load_bank
from cat_gym.bank.marking import Marking
from cat_gym.checks import whole_number
from cat_gym.episode.description import stored_arguments
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS
from cat_gym.io.storage import damaged, entry, refuse_inputs
from cat_gym.live.session import LiveTest
from cat_gym.live.skips import FREE
from cat_gym.live.sources import check_sources, stored_agent, stored_bank, with_source
from cat_gym.live.store import SavedTest, read_test, sole_use
from cat_gym.live.terminal import interview, result
from cat_gym.naming import AGENT_HELP, AGENT_NAMES, USUAL_AGENT_HELP, make_agent, usual_agent
from cat_gym.numerics.scale import Scale
from cat_gym.scripts.options import Overwrite, given
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.live import CutsOn, Key, Skipping, warn_of_stored_cuts, with_cuts_as_traits
from cat_gym.scripts.options.scale import ScaleText, parse_scale
from cat_gym.scripts.options.task import Limits, Measurement

Notes = dict[str, Any]
_DEFAULTS: Notes = {"agent": "target-variance", "randomesque": 1}


def administer(
    *,
    out: Annotated[Path, Option(help="The JSON file that keeps this person's test.")],
    bank: Annotated[str | None, Option(help=BANK_HELP)] = None,
    agent: Annotated[str | None, Option(help=f"{AGENT_HELP}  {USUAL_AGENT_HELP}")] = None,
    min_gain: Annotated[float | None, Option(help="Stop when no item would remove this share of variance.")] = None,
    randomesque: Annotated[int | None, Option(help="Pick at random among this many best items.")] = None,
    key: Key = None,
    scores: Annotated[
        bool | None, Option("--scores/--no-scores", help="Type each item's score, as a proctor; nothing is marked.")
    ] = None,
    lowest_score: Annotated[
        int | None, Option(min=0, max=1, help="What you type for the lowest of several categories.  [default: 0]")
    ] = None,
    scale: ScaleText = None,
    cuts_on: CutsOn = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the test in --out, with its settings.")] = False,
    overwrite: Overwrite = False,
    skipping: Skipping,
    bank_format: BankFormat,
    goal: Measurement,
    limits: Limits,
) -> None:
    """Test a person in the terminal. Every answer is saved before the next question."""
    if resume and overwrite:
        raise ValueError("--resume and --overwrite exclude each other")
    if out.exists() and not (resume or overwrite):
        raise FileExistsError(f"{out} exists already: pass --resume to go on with it, or choose another file")
    saved = read_test(out) if resume else None
    notes = _DEFAULTS | (_checked_notes(saved, out) if saved else {})
    notes |= given(randomesque=randomesque, lowest_score=lowest_score, scores=scores)
    notes |= {} if scale is None else {"scale": astuple(parse_scale(scale))}
    notes["bank_format"] = {**notes.get("bank_format", {}), **given(**vars(bank_format))}
    settings = goal.arguments() | limits.arguments(None if saved else STANDARD_MAX_ITEMS)
    items, notes = _bank(bank, key, notes, saved, out)
    shown_scale = Scale(*notes["scale"]) if "scale" in notes else None
    task = _task(items, settings, shown_scale, cuts_on, saved, out)
    warn_of_stored_cuts(task)
    if key is not None and notes.get("scores"):
        raise ValueError("with --scores nothing is marked, so it takes no --key")
    marking = None if notes.get("scores") else _marking(items, saved)
    if saved:
        _check_skips(skipping, saved, out)
    if lowest_score == 1 and task.bank.top_scores.max() == 1:
        raise ValueError("--lowest-score is for items with several categories, and this bank has none")
    if saved and agent is None and "agent" not in saved.notes:
        warnings.warn(f"{out} names no agent, so {notes['agent']} goes on with it; choose with --agent", stacklevel=1)
    if agent is None and not saved:
        notes["agent"] = usual_agent(task)
    chooser, notes = _agent(agent, task, notes, out)
    refuse_inputs([out], [notes["bank"], notes["agent"], key, *limits.paths()])
    with sole_use(out):
        if saved:
            test = LiveTest.resume(chooser, task, out)
            was_finished = test.finished
            if min_gain is not None:
                test.min_gain = min_gain
            test.notes = notes
            if not (was_finished and test.finished):  # a finished test is only shown
                test.save()
            print(f"Resuming after {test.length} answer(s).")
        else:
            test = LiveTest(chooser, task, out, min_gain=min_gain, notes=notes, overwrite=overwrite, **vars(skipping))
        if not test.finished:
            print(test.skip_rules)
        interview(test, marking, notes.get("lowest_score", 0))
    if test.finished:
        print(f"\n{result(test, shown_scale)}")
    else:
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        command = join(["cat-gym", "administer", "--out", str(out), "--resume"])
        print(f"\nPaused after {test.length} answer(s). To go on: {command}")


def _checked_notes(saved: SavedTest, out: Path) -> Notes:
    notes = saved.notes
    check_sources(notes, out)
    with damaged(out):
        whole_number(notes.get("randomesque", 1), "randomesque", 1)
        whole_number(notes.get("lowest_score", 0), "lowest_score", 0, 1)
        entry(notes, "scores", bool, None)
        for key in entry(notes, "keys", list, None) or ():
            entry({"keys": key}, "keys", str)
        if "scale" in notes:
            mean, sd = entry(notes, "scale", list)
            Scale(mean, sd)
        options = entry({"bank_format": {}, **notes}, "bank_format", dict)
        BankFormat(**options)
        for key, hint in get_type_hints(BankFormat).items():
            kind = get_args(hint)[0]
            if isinstance(value := entry(options, key, get_origin(kind) or kind, None), list):
                for part in value:
                    entry({key: part}, key, str)
    return notes


def _bank(
    name: str | None, key: str | None, notes: Notes, saved: SavedTest | None, out: Path
) -> tuple[ItemBank, Notes]:
    load = BankFormat(**notes["bank_format"]).load
    if name is not None:
        bank = load(name)
    elif saved and "bank" in notes:
        name, bank = stored_bank(notes, out, saved.task["bank_fingerprint"], load)
    else:
        raise ValueError(f"{out} names no bank: name it with --bank" if saved else "name the bank with --bank")
    notes = with_source(notes, "bank", name, out, name in BUILTIN_BANKS)
    if saved and bank.as_stored(saved.task["bank_fingerprint"]).fingerprint != saved.task["bank_fingerprint"]:
        raise ValueError(f"cannot resume {out}: the numbers of {name} are not those of the bank that it began with")
    if notes.get("keys"):
        with damaged(out):
            bank = bank.replace(keys=notes["keys"])
    if key is not None:  # the keys are kept, and not their file, which a stored test must not have read
        bank = load_bank(bank, key=key, encoding=notes["bank_format"].get("encoding"))
        notes = notes | {"keys": list(bank.keys or ())}
    return bank, notes


def _task(
    bank: ItemBank,
    settings: dict[str, Any],
    scale: Scale | None,
    cuts_on: str | None,
    saved: SavedTest | None,
    out: Path,
) -> Task:
    if saved is None:
        return Task(bank, **with_cuts_as_traits(settings, bank, scale, cuts_on, {}))
    with damaged(out):
        task = Task(bank, **stored_arguments(saved.task))
    return task.as_stored(saved.task).replace(**with_cuts_as_traits(settings, bank, scale, cuts_on, saved.task))


def _marking(bank: ItemBank, saved: SavedTest | None) -> Marking | None:
    try:
        return Marking(bank)
    except ValueError as error:
        if any(bank.keys or ()) and not (saved and saved.skips.meaning == FREE):  # earlier releases began without it
            raise ValueError(f"{error}. Mend the key, or type the scores yourself with --scores") from None
        warnings.warn(f"type scores, because the choices cannot be marked. {error}", stacklevel=2)
        return None


def _check_skips(skipping: Skipping, saved: SavedTest, out: Path) -> None:
    if any(asked not in (None, kept) for asked, kept in zip(astuple(skipping), saved.skips, strict=True)):
        raise ValueError(f"cannot resume {out} with another --skip or --max-skips: it keeps its own. {saved.skips}")


def _agent(name: str | None, task: Task, notes: Notes, out: Path) -> tuple[Agent, Notes]:
    def make(source: str) -> Agent:
        # A fresh seed, or every examinee would get the same "random" items.
        return make_agent(source, task, int.from_bytes(os.urandom(4)), randomesque=notes["randomesque"])

    if name is None and notes["agent"] not in (*AGENT_NAMES, "optimal"):
        name, agent = stored_agent(notes, out, make)
    else:
        agent = make(name := notes["agent"] if name is None else name)
    return agent, with_source(notes, "agent", name, out, name in AGENT_NAMES)
