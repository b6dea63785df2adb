"""A live test as questions and answers in a terminal."""

import math

from tabulate import tabulate

from cat_gym.bank.marking import Marking, letter
from cat_gym.checks import printable
from cat_gym.items.person_fit import MISFIT_BELOW
from cat_gym.live.replies import PAUSE, Replies
from cat_gym.live.session import LiveTest
from cat_gym.live.sittings import passage_texts
from cat_gym.numerics.scale import Scale

_REASONS = {
    "precision": "the precision was reached",
    "classification": "the decision is sure enough",
    "small_gain": "no remaining item would add enough",
    "budget": "no remaining item fits the budget",
    "max_items": "the longest test was reached before the {goal}",
    "no_items": "no item is left",
    "no_helpful_item": "no remaining item can help",
    "max_skips": "too many items were skipped",
    "fixed_length": "the fixed length is complete",
}


def interview(test: LiveTest, marking: Marking | None, lowest: int = 0) -> None:
    """Ask until the test is finished or paused. Without a marking, scores are typed, those of ratings from `lowest`."""
    bank, passages, readings = test.task.bank, test.task.passages, passage_texts(test.task)
    shown = (-1, "")
    while not test.finished:
        item = test.next_item()
        passage = passages.of_item[item]
        if (passage, readings[item]) not in (shown, (-1, "")):
            title = f"Passage {passages.names[passage]}" if passage >= 0 else ""
            print(printable("\n".join(["", *filter(None, (title, readings[item]))])))
        shown = (passage, readings[item])
        print(printable(f"\nQuestion {test.skip_rules.length(test.length, test.skipped) + 1}: {bank.item_names[item]}"))
        if bank.texts and bank.texts[item]:
            print(printable(bank.texts[item]))
        for place, choice in enumerate(bank.choices[item] if bank.choices else ()):
            print(printable(f"  {letter(place)}. {choice}"))
        top = int(bank.top_scores[item])
        typed, meant = _ask(replies := Replies(item, top, marking, lowest, test.can_skip))
        if meant == PAUSE:
            return
        test.record(meant if isinstance(meant, int) else None)
        if top > 1 and isinstance(meant, int) and replies.is_score(typed):
            print(f"Recorded {typed}: {_category(meant, top)}.")


def _ask(replies: Replies) -> tuple[str, int | str]:
    """The first line that is taken, and what it means."""
    while True:
        try:
            typed = input(replies.prompt).lstrip("\ufeff").strip()
        except (EOFError, KeyboardInterrupt):
            return "", PAUSE
        try:
            if (meant := replies.read(typed)) is not None:
                return typed, meant
        except ValueError as error:
            print(printable(f"Not recorded: {error}."))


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
    reason = _REASONS.get(str(test.reason), "its goal is met").format(goal=goal)
    skips = f" and {test.skipped} skip(s)" * bool(test.skipped)
    lines = [f"Finished after {test.length} answer(s){skips}: {reason}.{unit}", *_decision(test), _cost(test)]
    return "\n".join([*lines, *_fit(posterior.fit), "", table])


def _fit(fit: float) -> list[str]:
    if math.isnan(fit):
        return []
    doubt = " These answers do not fit the model, so doubt the result." if fit < MISFIT_BELOW else ""
    return [f"Person fit: {fit:z.2f} (below {MISFIT_BELOW:.2f} is a misfit).{doubt}"]


def _decision(test: LiveTest) -> list[str]:
    if (stop := test.task.referee.classification) is None:
        return []
    if test.passed is None:
        return ["No decision: no item was answered."]
    chance = test.pass_chance or 0.0
    lack = (
        "its least length or content"
        if max(chance, 1 - chance) >= stop.confidence
        else f"the confidence {stop.confidence:g}"
    )
    short = "" if test.confident else f" The test ended short of {lack}."
    return [f"Decision: {'pass' if test.passed else 'fail'}. The chance of passing is {test.pass_chance:.3f}.{short}"]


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
