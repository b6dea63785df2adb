"""What Qualtrics, Google Forms and Canvas put around the answers that they export, and our server's own."""

import re
from dataclasses import replace

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import Table, notice, parse_number
from cat_gym.io.tables.table import Column

_QUALTRICS_OWN = re.compile(
    r"(Start|End|Recorded)Date|Status|IPAddress|Progress|Duration \(in seconds\)|Finished|Recipient\w+"
    r"|ExternalReference|Location\w+itude|DistributionChannel|UserLanguage|SC\d+"
)
_FORMS_TITLE = re.compile(r"(.+) \[[^\[\]]+\]", re.DOTALL)  # "Question [Score]", in the form's language
_FORMS_MARK = re.compile(r"(\d[\d.,]*|--) / (\d[\d.,]*)")
_CANVAS_QUESTION = re.compile(r"\d+: .*", re.DOTALL)
_CANVAS_POINTS = re.compile(r"(\d+\.\d+)(\.\d+)?")  # pandas numbers a repeated title
SERVED_TITLES = ("id", "person", "position", "item", "choice", "answer", "time", "seconds", "pass_chance")


def note_served_scores(table: Table, reading: Reading) -> None:
    """The server's scores count from 0, even in an export where nobody got a 0."""
    is_served = tuple(table.header[: len(SERVED_TITLES)]) == SERVED_TITLES and reading.answer_column is None
    if is_served and reading.lowest_score is None and reading.key is None and not reading.categories:
        reading.lowest_score = 0


def without_qualtrics_rows(table: Table, reading: Reading) -> Table:
    """Under the header stand the questions' texts and their import ids. `reading` learns the columns to leave out."""
    first = table.columns[0]
    found = [row for row, code in enumerate(first.codes[:2]) if first.texts[code].startswith('{"ImportId"')]
    if not found:
        return table
    if len(table.rows) == found[0] + 1:
        raise ValueError(f"{table.source} is a Qualtrics export with no people")
    own = [title for title in table.header if _QUALTRICS_OWN.fullmatch(title) and reading.top_score(title) is None]
    if own and not reading.items:
        reading.ignore = [*reading.ignore, *own]
        reading.remarks.append(f"Qualtrics' own columns are not read: {listed(own, len(own))}")
    if reading.id_column is None and "ResponseId" in table.header:
        reading.id_column = "ResponseId"
    return table.select(np.arange(len(table.rows)) > found[0])


def with_marks_as_items(table: Table, reading: Reading) -> Table:
    """A quiz has a column of chosen options for each question and one of marks. The marks take the question's title."""
    marked = {} if reading.key is not None or reading.categories else _forms_marks(table) or _canvas_marks(table)
    if not marked:
        return table
    header, columns = list(table.header), list(table.columns)
    for question, (place, texts, full) in marked.items():
        if {parse_number(text) for text in texts if text} <= {0, full}:
            texts = [text and str(int(bool(parse_number(text)))) for text in texts]
        columns[question] = Column(texts, table.columns[place].codes)
    questions = [header[question] for question in marked]
    if not reading.items and reading.top_scores is None:
        reading.items = questions
    reading.lowest_score = reading.lowest_score or 0
    notice(f"{table.source}: each question's marks were read as its scores; to score the chosen options, pass --key")
    used = {place for place, _, _ in marked.values()}
    kept = [
        place for place in range(len(header)) if place not in used and (place in marked or any(columns[place].texts))
    ]
    return replace(table, header=[header[place] for place in kept], columns=[columns[place] for place in kept])


# By the place of each question: the place of its marks, their distinct texts, and the full mark.
_Marks = dict[int, tuple[int, list[str], float | None]]


def _forms_marks(table: Table) -> _Marks:
    marked: _Marks = {}
    for place in range(1, len(table.header)):
        title, texts = _FORMS_TITLE.fullmatch(table.header[place]), table.columns[place].texts
        if title is None or title[1] != table.header[place - 1]:
            continue
        marks = {text: match for text in texts if (match := _FORMS_MARK.fullmatch(text))}
        fulls = {parse_number(match[2]) for match in marks.values()}
        if len(fulls) == 1 and (full := fulls.pop()):  # a question worth nothing, such as a name, is no item
            marked[place - 1] = place, [marks[text][1].strip("-") if text in marks else text for text in texts], full
    return marked


def _canvas_marks(table: Table) -> _Marks:
    marked: _Marks = {}
    for place in range(1, len(table.header)):
        points = _CANVAS_POINTS.fullmatch(table.header[place])
        if points and float(points[1]) and _CANVAS_QUESTION.fullmatch(table.header[place - 1]):
            marked[place - 1] = place, table.columns[place].texts, float(points[1])
    return marked
