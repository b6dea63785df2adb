"""A live test as questions and answers in a terminal."""

from tabulate import tabulate

from cat_gym.checks import printable
from cat_gym.live.session import LiveTest
from cat_gym.numerics.scale import Scale

_SKIP: dict[str, int | None] = {"s": None, "skip": None}
_RIGHT_OR_WRONG = {**dict.fromkeys(("1", "y", "yes", "true"), 1), **dict.fromkeys(("0", "n", "no", "false"), 0)}
_REASONS = {
    "precision": "the precision was reached",
    "max_items": "the longest test was reached before the precision",
    "no_items": "no item is left",
    "no_helpful_item": "no remaining item can help",
    "fixed_length": "the fixed length is complete",
}


def interview(test: LiveTest, lowest: int = 0) -> None:
    """Ask until the test is finished or paused. `lowest` is what is typed for the first of several categories."""
    bank = test.task.bank
    while not test.finished:
        item = test.next_item()
        print(printable(f"\nQuestion {test.length + 1}: {bank.item_names[item]}"))
        if bank.texts and bank.texts[item]:
            print(printable(bank.texts[item]))
        top = int(bank.top_scores[item])
        replies = {**_SKIP, **(_RIGHT_OR_WRONG if top == 1 else {str(n + lowest): n for n in range(top + 1)})}
        if (reply := _ask(replies, top, lowest)) is None:
            return
        test.record(answer := replies[reply])
        if top > 1 and answer is not None:
            print(f"Recorded {reply}: {_category(answer, top)}.")


def _ask(replies: dict[str, int | None], top: int, lowest: int) -> str | None:
    """One of `replies`, or None for a pause."""
    several = f"{lowest} (lowest) to {lowest + top} (highest of {top + 1})"
    while True:
        try:
            typed = input(f"{'1 right or yes, 0 wrong or no' if top == 1 else several}, s skip, q pause: ")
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
    return f"Finished after {test.length} answer(s): {_REASONS.get(str(test.reason), test.reason)}.{unit}\n\n{table}"
