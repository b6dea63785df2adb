"""From the numbers in a table to scores that start at 0."""

import math
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import USUAL_TOP, WRONG, Cells, is_missing_code, token
from cat_gym.io.answer_files.labels import stated_start
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import is_cell_error, notice, parse_number

MAX_SCORE = 100
_LEAST_CODE = 7  # the lowest number that surveys commonly use for "no answer"
NO_VALUE = "is not an answer: the spreadsheet has no value here. Mend or calculate its formula"


def scores_by_text(items: list[Cells], reading: Reading) -> list[np.ndarray]:
    """For each item, the score of each of its distinct texts."""
    if not reading.categories:
        _restore_levels(items, reading)
    elif (marks := list(map(token, reading.categories)))[0] == "0" and "1" in marks[2:] and "0.5" in marks:
        for item in items:  # beside items with half marks, a whole mark is still the top of a right-or-wrong item
            if reading.top_score(item.title) == 1:
                item.use_levels(["0", "1"])
    for item in items:
        if (bad := item.given & ~item.whole).any():
            raise _part_marks(item, bad, items) or _not_an_answer(item, bad, reading)
    numeric = [item for item in items if item.levels is None]
    if reading.lowest_score and not numeric and not any(item.table.labels for item in items):
        raise ValueError("--lowest-score describes scores that are written as numbers, and there are none")
    if not reading.categories:
        for order in dict.fromkeys(tuple(item.levels) for item in items if item.levels):
            notice(f"{items[0].table.source}: scored from 0 in this order, which --categories changes: {listed(order)}")
    if reading.top_scores is None:
        _refuse_codes(numeric, reading)
    labelled = numeric if reading.lowest_score is None else ()
    stated = {item: start for item in labelled if (start := stated_start(item)) is not None}
    starts = _starts(numeric, stated, reading)
    _say_starts(starts, reading)
    if stated and reading.top_scores is None and not any(start in item.values for item, start in stated.items()):
        notice(
            f"{items[0].table.source}: nobody gave the lowest labelled code, {(lowest := min(stated.values()))}, which "
            f"was taken for the lowest score. If it means no answer, pass --missing {lowest}"
        )
    scores = [_shifted(item, starts.get(item, 0), reading) for item in items]
    _flag_codes(numeric, reading)
    _flag_rare_zeros([item for item in numeric if item not in stated], reading)
    return scores


def _restore_levels(items: list[Cells], reading: Reading) -> None:
    """A factor often lacks the levels that nobody chose. Another item with all of them shows where the rest belong."""
    orders = {tuple(item.levels) for item in items if item.levels}
    for item in items:
        top, levels = reading.top_score(item.title), item.levels
        if top is None or levels is None or len(levels) > top:
            continue
        full = [order for order in orders if len(order) == top + 1 and [x for x in order if x in levels] == levels]
        if len(full) != 1:
            raise ValueError(
                f"{item.table.source}: {item.title} has {top + 1} categories in the bank, but {len(levels)} here "
                f"({listed(levels)}), so their scores are unclear. Pass --categories, with every answer"
            )
        item.use_levels(list(full[0]))


def _flag_rare_zeros(items: list[Cells], reading: Reading) -> None:
    """One 0 for "no answer" makes ratings from 1 look like scores from 0, if nobody chose the highest."""
    rated = [item for item in items if (reading.top_score(item.title) or item.top) > 1]
    times: Counter[float] = Counter()
    for item in rated:
        for number, count in zip(item.numbers[item.given], item.counts[item.given], strict=True):
            times[number] += count
    zeros, ones = times.pop(0, 0), times[1]
    is_rare = 20 * zeros <= ones or (4 * zeros <= min(times.values(), default=0) and len(times) > 2 and ones >= 20)
    if reading.lowest_score is None and zeros and is_rare:
        notice(
            f"{items[0].table.source}: scores were taken to start at 0, though 0 is rare ({zeros:,} against {ones:,} "
            "of 1). If it means no answer, pass --missing 0 --lowest-score 1"
        )


def _part_marks(item: Cells, bad: np.ndarray, items: list[Cells]) -> ValueError | None:
    """An error that lists the categories, if the answers are marks such as 0.5."""
    marks = np.concatenate([other.numbers[other.given] for other in items if other.levels is None] or [[]])
    marks = np.unique(marks[(marks >= 0) & (marks <= USUAL_TOP)])
    if item.levels is not None or not np.isin(item.numbers[bad], marks).all():
        return None
    parts = next((n for n in (2, 3, 4, 5, 10) if np.abs(marks - np.round(marks * n) / n).max() < 0.0051), None)
    if parts is None or (count := math.ceil(marks.max()) * parts) > MAX_SCORE:
        return item.fault(bad, "is not an answer: scores are whole numbers. Round it; if this is not an item, --ignore")
    written = {round(mark * parts): mark for mark in marks}
    every = ",".join(f"{written.get(step, round(step / parts, 2)):.15g}" for step in range(count + 1))
    return item.fault(bad, f"is not an answer: scores are whole numbers. For partial marks, pass --categories {every}")


def past_a_gap(values: Iterable[int]) -> list[int]:
    """The values from the first that stands apart from the lower ones, and is high enough to be a code."""
    ordered = sorted(value for value in values if value >= 0)
    gaps = (at for at in range(1, len(ordered)) if ordered[at] >= _LEAST_CODE and ordered[at] - ordered[at - 1] > 1)
    return ordered[next(gaps, len(ordered)) :]


def _not_an_answer(item: Cells, bad: np.ndarray, reading: Reading, start: int = 0) -> ValueError:
    text, top = item.tokens[item.column.codes[bad[item.column.codes].argmax()]], reading.top_score(item.title)
    if is_cell_error(text):
        return item.fault(bad, NO_VALUE)
    if item.levels is not None and not item.whole[item.tokens.index(text)]:
        rule = f"the categories are {listed(item.levels)}"
    elif top is not None:
        rule = f"the bank's item is scored {start} to {start + top}"
    else:
        rule = f"scores are whole numbers from {start} to {start + MAX_SCORE}"
    advice = [f"If it means no answer, pass --missing {shlex.quote(text[:20])}", "if these are chosen options, --key"]
    number = parse_number(text)
    if top is not None and number in range(start + top + 1, start + max(reading.bank_keys.values()) + 1):
        # Called missing, this value would also be dropped from the items that do have it.
        advice[0] = "Other items go higher. If all share one rating scale, calibrate with --same-categories"
    if number is None:
        advice.append("if they are ordered labels, --categories")
    elif top is not None and reading.lowest_score is None:
        advice.append("if scores start elsewhere, --lowest-score")
        if start == 0 and text == str(top + 1):
            advice.append("if they start at 1 and 0 means no answer, --missing 0")
    if top is None:
        advice.append("if this is not an item, --ignore")
    return item.fault(bad, f"is not an answer: {rule}. {'; '.join(advice)}")


def _refuse_codes(items: list[Cells], reading: Reading) -> None:
    """Without a bank, only its distance from the other values tells a code from a score."""
    values = set().union(*(item.values for item in items))
    codes = [value for value in sorted(values) if value < min(reading.lowest_score or 0, 0)] + past_a_gap(values)
    for item in items:
        if item.values.intersection(codes):
            otherwise = "--lowest-score" if codes[0] < 0 else "--categories, with every score"
            raise item.fault(
                item.whole & np.isin(item.numbers, codes),
                f"stands apart from the other answers ({listed(sorted(values - set(codes)), 12)}). If it means no "
                f"answer, pass --missing {','.join(map(str, codes[:8]))}; if it is a score, {otherwise}; if this is "
                "not an item, --ignore. Chosen options also need --key",
            )


def _flag_codes(items: list[Cells], reading: Reading) -> None:
    """A code may also lie within the range that other items, or the bank, allow."""
    suspects = defaultdict(list)
    highest = max((max(item.values, default=0) for item in items), default=0)
    for item in items:
        *lower, last = sorted(item.values) or [0]
        apart = bool(lower) and last - lower[-1] > 2 and item.counts[item.given].sum() >= 30
        unchecked = reading.top_scores is None and last == highest
        if (last == 9 or is_missing_code(str(last))) and last > 0 and (apart or unchecked):
            suspects[last].append(item.title)
    for code, titles in suspects.items():
        notice(
            f"{items[0].table.source}: {code} was read as a score; if it means no answer, pass --missing {code}. "
            f"It is in: {listed(titles)}"
        )


def _starts(items: list[Cells], stated: dict[Cells, int], reading: Reading) -> dict[Cells, int]:
    """The number that stands for each item's lowest score. `stated` has those that the file gives."""
    items = [item for item in items if item.values]
    if reading.lowest_score is not None:
        return _given_starts(items, reading.lowest_score, reading)
    rest = [item for item in items if item not in stated]
    if not rest:
        return stated
    if reading.top_scores is None:
        return dict.fromkeys(rest, _start_without_bank(rest)) | stated
    items = rest
    alike = defaultdict(list)
    for item in items:
        alike[reading.top_score(item.title) or 1].append(item)
    shown = {top: _start_shown(group, top) for top, group in alike.items()}
    known = {*shown.values(), *stated.values()} - {None}
    starts = dict(stated)
    for top, group in alike.items():
        start = shown[top]
        if start is None:
            start = _start_by_default(group, top, known, alike.keys() == {top} and not stated)
        starts |= dict.fromkeys(group, start)
    return starts


def _given_starts(items: list[Cells], lowest: int, reading: Reading) -> dict[Cells, int]:
    """Right and wrong are often 1 and 0 beside ratings that start at 1."""
    plain = {item for item in items if item.values <= {0, 1} and reading.top_score(item.title) in (None, 1)}
    has_ratings = any(max(item.values) > 2 or (reading.top_score(item.title) or 1) > 1 for item in items)
    if lowest <= 0 or not plain or not has_ratings:
        return dict.fromkeys(items, lowest)
    if any(0 in item.values for item in plain):
        return {item: 0 if item in plain else lowest for item in items}
    binary = [item for item in items if reading.top_score(item.title) == 1]
    if binary and plain.issuperset(binary):
        raise _only_ones(binary)
    return dict.fromkeys(items, lowest)


def _only_ones(items: list[Cells]) -> ValueError:
    return ValueError(
        f"{items[0].table.source}: every answer to {listed(item.title for item in items)} is 1, which is right among 0 "
        "and 1, but wrong among 1 and 2. Write every item's scores from 0, and pass --lowest-score 0; or --ignore "
        "these items"
    )


def _start_shown(items: list[Cells], top: int) -> int | None:
    values = set().union(*(item.values for item in items))
    if 0 in values or not values <= set(range(1, top + 2)):  # the latter is an error either way, to be named later
        return int(0 not in values and top + 1 in values)
    return 1 if top + 1 in values else None


def _start_by_default(items: list[Cells], top: int, known: set[int | None], alone: bool) -> int:
    """For items whose answers hold neither 0 nor one more than their top score."""
    source, titles = items[0].table.source, listed(item.title for item in items)
    if top == 1 and (alone or 1 not in known):
        if alone:
            notice(f"{source}: every answer is 1, and was read as right; if 2 would be, pass --lowest-score 1")
        return 0
    if top == 1:
        raise _only_ones(items)
    if len(known) == 1:
        start = int(1 in known)
        notice(f"{source}: scores were taken to start at {start}, as the other items' do, for: {titles}")
        return start
    raise ValueError(
        f"{source}: no answer is 0 or {top + 1}, so the scores could run from 0 to {top} or from 1 to {top + 1}. "
        f"Pass --lowest-score 0 or --lowest-score 1. The items are {titles}"
    )


def _start_without_bank(items: list[Cells]) -> int:
    from_zero = [item for item in items if 0 in item.values]
    higher = [item for item in items if 0 not in item.values and max(item.values) > 1]
    if not higher:
        return 0
    if not from_zero and any(1 in item.values for item in items):
        return 1
    reach = max((max(item.values) for item in from_zero), default=0)
    beyond = [item for item in higher if max(item.values) > reach]
    if not beyond and len(from_zero) > len(higher):
        return 0
    item = (beyond or higher)[0]
    beside = f", unlike {listed((other.title for other in from_zero), 4)}" if from_zero else " or 1"
    raise item.fault(
        item.whole & (item.numbers > 1),
        f"is in a column with no 0{beside}, so it is unclear where scores start. Pass --lowest-score; or --missing 0 "
        "if 0 means no answer; or --ignore for a column that is not an item",
    )


def _say_starts(starts: dict[Cells, int], reading: Reading) -> None:
    shifted = [item for item, start in starts.items() if start]
    if not shifted:
        return
    start = starts[shifted[0]]
    which = "" if len(shifted) == len(starts) else f" for {listed(item.title for item in shifted)}"
    reading.remarks.append(f"the table's {start} is score 0{which}")
    if reading.lowest_score is None:
        if all(item.values <= {1, 2} for item in shifted):
            advice = "2 is read as right, or yes, and 1 as wrong. For the reverse pass --categories 2,1"
        else:
            advice = f"{start} is read as score 0. If not, pass --lowest-score 0, or --key for chosen options"
        notice(f"{shifted[0].table.source}: scores were taken to start at {start}{which}: {advice}")


def _shifted(item: Cells, start: int, reading: Reading) -> np.ndarray:
    scores, top = item.numbers - start, reading.top_score(item.title)
    if (bad := item.given & ((scores < 0) | (scores > (top or MAX_SCORE)))).any():
        raise _not_an_answer(item, bad, reading, start)
    if top is not None and item.levels is not None and len(item.levels) <= top:
        notice(f"{item.table.source}: {item.title} has {top + 1} categories in the bank, but {len(item.levels)} here")
    return np.where(item.given, scores, np.where(item.numbers == WRONG, 0, np.nan)).astype(np.float32)
