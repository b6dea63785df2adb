"""Marks out of a stated full mark, as quizzes and grade books give them. Full marks are the top score."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import USUAL_TOP, token
from cat_gym.io.answer_files.reading import Reading, places_named
from cat_gym.io.answer_files.scores import MAX_SCORE
from cat_gym.io.tables import Table, is_missing, notice, parse_number
from cat_gym.io.tables.table import Column

_FORMS_TITLE = re.compile(r"(.+) \[[^\[\]]+\]", re.DOTALL)  # "Question [Score]", in the form's language
_FORMS_MARK = re.compile(r"(-?\d[\d.,]*|--) / (\d[\d.,]*)")
_CANVAS_QUESTION = re.compile(r"\d+: .*", re.DOTALL)
_CANVAS_POINTS = re.compile(r"(\d+(?:[.,]\d+)?)(\.\d+)?")  # pandas numbers a repeated title
_ROUNDING = 0.0051  # marks are printed with two decimals


def with_marks_as_scores(
    table: Table, fulls: dict[int, float], reading: Reading, names: list[str] | None = None
) -> Table:
    """`fulls` has the full mark of each column of marks, and `names` any new titles.

    The bank gives the number of steps. Without one, it is the least that fits the marks.
    """
    names = names or table.header
    if reading.categories:
        return replace(table, header=names)
    ignored, wanted = (
        {at for entry in given for at in places_named(entry, names)} for given in (reading.ignore, reading.items)
    )
    declared = {token(text) for text in (*reading.missing, *reading.wrong)}
    columns, stepped = list(table.columns), []
    for place, full in fulls.items():
        column, top = table.columns[place], reading.top_score(names[place])
        if place in ignored or (wanted and place not in wanted) or (reading.top_scores and top is None):
            continue
        marks = np.array([None if token(text) in declared else parse_number(text) for text in column.texts], float)
        marks[np.bincount(column.codes, minlength=len(marks)) == 0] = np.nan
        shares = np.maximum(marks, 0) / full  # a penalty for a wrong answer is still a wrong answer
        counts = [*range(1, USUAL_TOP + 1), *([int(full)] if USUAL_TOP < full <= MAX_SCORE else [])]
        steps = top or int(counts[np.argmin([_off_steps(shares, count, full).sum() for count in counts])])
        if (off := _off_steps(shares, steps, full)).any():
            raise table.fault(
                int(off[column.codes].argmax()),
                place,
                f"is not one of {steps + 1} equal steps from 0 to {full:g}: round the marks, give the mark for each "
                "score with --categories, or pass --ignore",
            )
        stepped += [f"{names[place]} (0 to {steps})"] if steps > 1 and (top is None or top != full) else []
        scores = (share * steps for share in shares)
        # A score must not pass for a mark that the user declared missing or wrong.
        texts = [text if np.isnan(score) else f"{score:.0f}" for text, score in zip(column.texts, scores, strict=True)]
        if clash := [text for text, share in zip(texts, shares, strict=True) if text in declared and share >= 0]:
            raise ValueError(f"{table.source}: {clash[0]} is a score of {table.header[place]}, so it cannot be a code")
        columns[place] = Column(texts, column.codes)
    if stepped:
        notice(f"{table.source}: partial marks were read as equal steps: {listed(stepped)}")
    reading.lowest_score = reading.lowest_score or 0
    return replace(table, header=names, columns=columns)


def _off_steps(shares: np.ndarray, steps: int, full: float) -> np.ndarray:
    return (np.abs(shares - np.round(shares * steps) / steps) * full > _ROUNDING) | (shares > 1)


class _Marks(NamedTuple):
    place: int
    texts: list[str]
    full: float


def with_marks_as_items(table: Table, reading: Reading) -> Table:
    """A quiz has a column of chosen options for each question and one of marks. The marks take the question's title."""
    marked = {} if reading.key is not None else _forms_marks(table) or _canvas_marks(table)
    if not marked or (reading.categories and not _lists_the_marks(table, marked, reading)):
        return table
    columns = list(table.columns)
    for question, marks in marked.items():
        columns[question] = Column(marks.texts, table.columns[marks.place].codes)
    if not reading.items and reading.top_scores is None:
        reading.items = [table.header[question] for question in marked]
    notice(f"{table.source}: each question's marks were read as its scores; to score the chosen options, pass --key")
    fulls = {question: marks.full for question, marks in marked.items()}
    columns = with_marks_as_scores(replace(table, columns=columns), fulls, reading).columns
    used = {marks.place for marks in marked.values()}
    kept = [at for at, column in enumerate(columns) if at not in used and (at in marked or any(column.texts))]
    return replace(table, header=[table.header[at] for at in kept], columns=[columns[at] for at in kept])


def _lists_the_marks(table: Table, marked: dict[int, _Marks], reading: Reading) -> bool:
    """Whether `--categories` describes the marks, and not the chosen options."""
    known = {token(text) for text in (*reading.categories, *reading.missing, *reading.wrong)}
    options = {token(text) for question in marked for text in table.columns[question].texts if not is_missing(text)}
    return all(parse_number(text) is not None for text in reading.categories) and not options & known


def _forms_marks(table: Table) -> dict[int, _Marks]:
    marked = {}
    for place in range(1, len(table.header)):
        title, texts = _FORMS_TITLE.fullmatch(table.header[place]), table.columns[place].texts
        if title is None or title[1] != table.header[place - 1]:
            continue
        marks = {text: match for text in texts if (match := _FORMS_MARK.fullmatch(text))}
        fulls = {parse_number(match[2]) or 0.0 for match in marks.values()}
        if len(fulls) > 1:
            raise ValueError(f"{table.source}: {title[1]!r} has several full marks ({listed(sorted(fulls))}): keep one")
        if any(fulls):  # a question worth nothing, such as a name, is no item
            given = [marks[text][1].replace("--", "") if text in marks else text for text in texts]
            marked[place - 1] = _Marks(place, given, fulls.pop())
    return marked


def _canvas_marks(table: Table) -> dict[int, _Marks]:
    marked, unmarked = {}, []
    for place in range(1, len(table.header)):
        points = _CANVAS_POINTS.fullmatch(table.header[place])
        if points and (full := parse_number(points[1])) and _CANVAS_QUESTION.fullmatch(table.header[place - 1]):
            marked[place - 1] = _Marks(place, table.columns[place].texts, full)
        elif not points and _CANVAS_QUESTION.fullmatch(table.header[place - 1]):
            unmarked.append(table.header[place - 1])
    if marked and unmarked:
        notice(f"{table.source}: these questions have no full mark as the next column's title: {listed(unmarked)}")
    return marked
