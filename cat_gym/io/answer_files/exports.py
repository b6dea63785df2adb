"""What survey tools put around the answers that they export, and what our server does."""

import re
import tomllib
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import token
from cat_gym.io.answer_files.long import has_long_titles
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import Table, name_key, notice
from cat_gym.io.tables.table import Column

SERVED_TITLES = ("id", "person", "position", "item", "choice", "answer", "time", "seconds", "pass_chance")
_SKIP = "(skipped)"
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId""")


def from_server(table: Table, reading: Reading) -> Table:
    """Its scores count from 0, even where nobody got a 0, and each of one person's tests is scored by itself."""
    if not {"id", "person", "position", "item", "answer"} <= set(table.header):
        return table
    is_scores = name_key(reading.answer_column or "answer") == "answer" and reading.key is None
    if is_scores and reading.lowest_score is None and not reading.categories:
        reading.lowest_score = 0
    if name_key(reading.answer_column or "") == "choice" and {"choice", "skipped"} <= set(table.header):
        table = _with_wrong_skips(table, reading)
    if name_key(reading.id_column or "") != "person":
        return table
    columns, place = list(table.columns), table.header.index("person")
    tests = columns[table.header.index("id")]
    takers = dict(zip(tests.cells(), columns[place].cells(), strict=True))
    names, times = np.unique(list(takers.values()), return_counts=True)
    if again := set(names[times > 1].tolist()) - {""}:
        notice(f"{table.source}: each test is scored by itself, and these people took several: {listed(sorted(again))}")
    ids = {test: f"{name} ({test})" if name in again else name or test for test, name in takers.items()}
    columns[place] = Column([ids.get(test, test) for test in tests.texts], tests.codes)
    return replace(table, columns=columns)


def _with_wrong_skips(table: Table, reading: Reading) -> Table:
    """A skip has no choice, but one that the server scored stays wrong when the choices are marked anew."""
    columns, (choice, answer, skipped) = list(table.columns), map(table.header.index, ("choice", "answer", "skipped"))
    is_wrong = columns[skipped].mapped(lambda text: token(text) == "1", bool) & columns[answer].mapped("0".__eq__, bool)
    if is_wrong.any():
        texts, codes = columns[choice]
        columns[choice] = Column([*texts, _SKIP], np.where(is_wrong, len(texts), codes.astype(int)))
        reading.wrong = [*reading.wrong, _SKIP]
    return replace(table, columns=columns)


@cache
def _platforms() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("platforms.toml").read_text("utf-8"))


def _matching(pattern: str, texts: list[str]) -> list[str]:
    matches = re.compile(pattern, re.IGNORECASE).fullmatch
    return [text for text in texts if matches(text) or matches(text.replace(" ", ""))]


def _is_export(tool: dict[str, Any], header: list[str]) -> bool:
    ends_so = "last" in tool and _matching(tool["last"], header[-1:])
    return bool(ends_so) or all(_matching(sign, header) for sign in tool["signs"])


def from_survey_tool(table: Table, reading: Reading) -> Table:
    """The table without the rows that are not people. `reading` learns the columns to leave out, and the ids."""
    table = _with_legacy_titles(table)
    import_ids = [row for row in range(min(len(table.rows), 2)) if _IMPORT_ID.match(table.columns[0].cell(row))]
    signed = (name for name, tool in _platforms().items() if _is_export(tool, table.header))
    if (name := "Qualtrics" if import_ids else next(signed, None)) is None:
        return table
    tool = _platforms()[name]
    own = [title for title in _matching("|".join(tool["own"]), table.header) if reading.top_score(title) is None]
    titles = import_ids[0] + 1 if import_ids else int(_repeats_titles(table, own))
    if len(table.rows) == titles:
        raise ValueError(f"{table.source} is a {name} export with no people")
    roles = (reading.id_column, reading.item_column, reading.answer_column, reading.count_column)
    unread = [title for title in dict.fromkeys(own) if title not in roles]
    if unread and not reading.items:
        reading.ignore = [*reading.ignore, *unread]
        reading.remarks.append(f"{name}'s own columns are not read: {listed(unread, 24)}")
    if reading.id_column is None and not has_long_titles(table.header):
        reading.id_column = next(iter(_matching(tool["id"], table.header)), None)
    return _without_trials(table.select(np.arange(len(table.rows)) >= titles), tool.get("trials", {}))


def _with_legacy_titles(table: Table) -> Table:
    """Qualtrics once titled its own columns V1 to V10, and named them in the second row."""
    if table.header[0] != "V1" or table.columns[0].cell(0) != "ResponseID":
        return table
    own = [column.cell(0) for place, column in enumerate(table.columns[:10]) if table.header[place] == f"V{place + 1}"]
    return replace(table, header=[*own, *table.header[len(own) :]])


def _repeats_titles(table: Table, own: list[str]) -> bool:
    """Whether the first row has words in all of the tool's columns, of which some hold dates or numbers."""
    columns = [column for title, column in zip(table.header, table.columns, strict=True) if title in own]
    dated = [table.columns[table.header.index(title)] for title in _matching(r".*date|finished|progress", own)]
    are_words = all(column.cell(0) and not token(column.cell(0))[0].isdigit() for column in columns)
    return are_words and any(token(column.cell(0)) not in ("na", "yes", "no") for column in dated)


def _without_trials(table: Table, trials: dict[str, str]) -> Table:
    is_trial = np.zeros(len(table.rows), bool)
    for title, pattern in trials.items():
        if (place := table.find(title)) is not None:
            column = table.columns[place]
            is_trial |= column.mapped(set(_matching(pattern, column.texts)).__contains__, bool)
    if is_trial.all():
        notice(f"{table.source}: every row is a preview or a test of the survey, and was read as a person")
    elif is_trial.any():
        notice(f"{table.source}: previews and tests are not counted as people: rows {listed(table.rows[is_trial])}")
        return table.select(~is_trial)
    return table
