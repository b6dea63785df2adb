"""A live test as questions and answers in a terminal."""

import warnings

from tabulate import tabulate

from cat_gym.bank import ItemBank
from cat_gym.bank.marking import Marking, letter
from cat_gym.checks import printable
from cat_gym.live.session import LiveTest
from cat_gym.live.sittings import passage_texts
from cat_gym.numerics.scale import Scale

_SKIP: dict[str, int | None] = {"s": None, "skip": None}
_RIGHT_OR_WRONG = {**dict.fromkeys(("1", "y", "yes", "true"), 1), **dict.fromkeys(("0", "n", "no", "false"), 0)}
_REASONS = {
    "precision": "the precision was reached",
    "classification": "the decision is sure enough",
    "small_gain": "no remaining item would add enough",
    "budget": "no remaining item fits the budget",
    "max_items": "the longest test was reached before the {goal}",
    "no_items": "no item is left",
    "no_helpful_item": "no remaining item can help",
    "fixed_length": "the fixed length is complete",
}


def interview(test: LiveTest, lowest: int = 0) -> None:
    """Ask until the test is finished or paused. `lowest` is what is typed for the first of several categories."""
    bank, passages, readings = test.task.bank, test.task.passages, passage_texts(test.task)
    marking, shown = _marking(bank), (-1, "")
    while not test.finished:
        item = test.next_item()
        passage = passages.of_item[item]
        if (passage, readings[item]) not in (shown, (-1, "")):
            title = f"Passage {passages.names[passage]}" if passage >= 0 else ""
            print(printable("\n".join(["", *filter(None, (title, readings[item]))])))
        shown = (passage, readings[item])
        print(printable(f"\nQuestion {test.length + 1}: {bank.item_names[item]}"))
        if bank.texts and bank.texts[item]:
            print(printable(bank.texts[item]))
        for place, choice in enumerate(bank.choices[item] if bank.choices else ()):
            print(printable(f"  {letter(place)}. {choice}"))
        top, scores = int(bank.top_scores[item]), marking.scores[item] if marking else []
        letters = {letter(place).lower(): score for place, score in enumerate(scores)}
        letters = {} if "n" in letters else letters  # which means no
        replies = {**_SKIP, **(_RIGHT_OR_WRONG if top == 1 else {str(n + lowest): n for n in range(top + 1)})}
        if (reply := _ask(replies := replies | letters, top, lowest, bool(letters))) is None:
            return
        test.record(answer := replies[reply])
        if top > 1 and answer is not None and reply not in letters:
            print(f"Recorded {reply}: {_category(answer, top)}.")


def _marking(bank: ItemBank) -> Marking | None:
    try:
        return Marking(bank) if bank.choices else None
    except ValueError as error:
        warnings.warn(f"type scores, because the choices cannot be marked. {error}", stacklevel=3)
        return None


def _ask(replies: dict[str, int | None], top: int, lowest: int, has_letters: bool) -> str | None:
    """One of `replies`, or None for a pause."""
    several = f"{lowest} (lowest) to {lowest + top} (highest of {top + 1})"
    scores = "1 right or yes, 0 wrong or no" if top == 1 else several
    while True:
        try:
            typed = input(f"{'a letter, or the score: ' * has_letters}{scores}, s skip, q pause: ")
        except (EOFError, KeyboardInterrupt):
            return None
        reply = typed.lstrip("\ufeff").strip().lower()
        if reply in replies:
            return reply
        if reply in ("q", "quit"):
            return None
        if top > 1 and reply == ("0" if lowest else str(top + 1)):
            print(
                f"Not recorded: these {top + 1} categories count from {lowest}. If your form counts from {1 - lowest}, "
                f"earlier answers may be off by one: pause, and start again with --lowest-score {1 - lowest}."
            )


def _category(score: int, top: int) -> str:
    if score in (0, top):
        return f"the {'highest' if score else 'lowest'} of {top + 1} categories"
    return f"{score} above the lowest of {top + 1} categories"


def result(test: LiveTest, scale: Scale | None = None) -> str:
    """Why a finished test ended, and a table of its estimates."""
    posterior, bank, shown = test.estimate(), test.task.bank, scale or Scale()
    columns = shown.scores(posterior.mean), shown.errors(posterior.sd), *shown.scores(posterior.interval()).T
    rows = []
    for factor, numbers in enumerate(zip(*columns, strict=True)):
        mean, sd, low, high = (f"{number:z.{shown.decimals(2)}f}" for number in numbers)
        name = printable(bank.factor_label(factor)) + ", target" * (factor in test.task.targets)
        rows.append([name, mean, sd, f"[{low}, {high}]"])
    header = ["factor", "mean", "sd", "95% interval"]
    table = tabulate(rows, header, disable_numparse=True, colalign=["left", "right", "right", "right"])
    unit = "" if scale is None else f" Scores are {scale}."
    referee = test.task.referee
    goal = "precision" if referee.precision else "goal" if referee.goals else "end of the budget"
    reason = _REASONS[str(test.reason)].format(goal=goal)
    lines = [f"Finished after {test.length} answer(s): {reason}.{unit}", *_decision(test), _cost(test), "", table]
    return "\n".join(lines)


def _decision(test: LiveTest) -> list[str]:
    stop, chance = test.task.referee.classification, test.pass_chance
    if stop is None or chance is None:
        return []
    short = f" That is short of the confidence {stop.confidence:g}." * (max(chance, 1 - chance) < stop.confidence)
    return [f"Decision: {'pass' if test.passed else 'fail'}. The chance of passing is {chance:.3f}.{short}"]


def _cost(test: LiveTest) -> str:
    referee = test.task.referee
    of_budget = f" of {referee.budget.cost:g}" if referee.budget else ""
    spent = f"Spent {test.spent:g}{of_budget}. " if referee.needs_spent else ""
    if not referee.goals:
        meaning = "the mean target variance"
    elif (test.outcome or {})["is_success"]:
        meaning = "what was spent" if referee.needs_spent else "the length"
    else:
        meaning = "the most that a test can cost, since it missed its goal"
    return f"{spent}Cost: {test.cost:.6g} ({meaning})."
