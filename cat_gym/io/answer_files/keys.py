"""Answer keys, and chosen options scored by them."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import WRONG, Cells, is_missing_code, token
from cat_gym.io.answer_files.scores import past_a_gap
from cat_gym.io.tables import is_missing, name_key, notice, read_rows
from cat_gym.io.tables.frames import cell_text

KEY_TITLES = {"key", "keys", "answerkey", "correct", "correctanswer", "correctoption", "rightanswer", "solution"}
_MORE_KEY_TITLES = {"answer", "answers", "right", "correctresponse", "x"}  # x is R's title for a vector
_ITEM_TITLES = ("item", "itemid", "itemname", "question", "questionid", "name", "id", "")
_MAX_BYTES = 16 << 20
_LETTERS = "abcdefghi"


@dataclass
class Key:
    """The right options, and the items' names if it gives them."""

    options: list[str]
    names: list[str] | None = None

    def __post_init__(self) -> None:
        if all(map(is_missing, self.options)):
            raise ValueError("the key is empty")
        if repeated := [name for name, times in Counter(self.names or ()).items() if times > 1]:
            raise ValueError(f"the key has these items twice: {listed(repeated)}")


def read_key(source: Any, encoding: str | None) -> Key:
    if isinstance(source, Key):
        return source
    if (
        isinstance(source, str)
        and not os.path.exists(source)
        and re.fullmatch(r"[A-Ja-j\d]+|\w[\w|]*([, ]+[\w|]+)+", source)
    ):
        return Key(_split(source))
    if isinstance(source, str | os.PathLike):
        advice = "save the key in a file of its own"
        return _from_rows(read_rows(source, encoding=encoding, sheet_advice=advice, max_bytes=_MAX_BYTES), str(source))
    if hasattr(source, "columns"):
        frame = source if source.index.dtype.kind == "i" else source.reset_index(names="item")
        return _from_rows([list(map(cell_text, row)) for row in [frame.columns, *frame.to_numpy(object)]], "the key")
    if isinstance(source, Mapping) or (hasattr(source, "items") and source.index.dtype.kind != "i"):
        return Key([_written(option) for _, option in source.items()], [str(name) for name, _ in source.items()])
    if not isinstance(source, Iterable):
        raise ValueError(f"key must be a file, a text such as 'ABDC', a list or a dict, not {source!r}")
    return Key([_written(option) for option in source])


def _split(text: str) -> list[str]:
    return re.split(r"[, ]+", text) if re.search("[, ]", text) else list(text)


def _written(option: Any) -> str:
    return "|".join(map(cell_text, option if isinstance(option, list | tuple | set) else [option]))


def _from_rows(rows: list[list[str]], source: str) -> Key:
    rows = [row for row in rows if any(row) and not row[0].casefold().startswith(("sep=", "# "))]
    if not rows:
        raise ValueError(f"{source} is empty")
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    for at, row in enumerate(rows[:-1]):
        if (key := _below_titles(row, rows[at + 1 :])) is not None:
            return key
    fullest = max(sum(map(bool, row)) for row in rows)
    while fullest > 1 and sum(map(bool, rows[0])) == 1:  # a title
        rows = rows[1:]
    columns = [list(cells) for cells in zip(*rows, strict=True) if any(cells)]
    if len(columns) == 1:
        options = columns[0][len(rows) > 1 and len(columns[0][0]) > 1 and len(columns[0][1]) != len(columns[0][0]) :]
        return Key(_split(options[0]) if len(options) == 1 else options)
    if len(rows) <= 2 and (len(rows) == 1 or len(columns) > 2 or not all(map(_is_option, columns[1]))):
        if name_key(columns[0][-1]) in KEY_TITLES | _MORE_KEY_TITLES or (len(rows) == 2 and not columns[0][0]):
            columns = columns[1:]
        if len(columns) == len(rows) == 1:
            return Key(_split(columns[0][0]))
        return Key([cells[-1] for cells in columns], [cells[0] for cells in columns] if len(rows) == 2 else None)
    if len(columns) == 2:
        titled = not _is_option(columns[1][0]) and all(map(_is_option, columns[1][1:]))
        return Key(columns[1][titled:], [name.rstrip(".):") for name in columns[0][titled:]])
    raise ValueError(f"{source} is not a key that cat-gym knows: give it two columns, titled item and key")


def _below_titles(row: list[str], body: list[list[str]]) -> Key | None:
    titles = [name_key(cell) for cell in row]
    found = [at for known in (KEY_TITLES, _MORE_KEY_TITLES) for at, title in enumerate(titles) if title in known]
    filled = [at for at in range(len(row)) if any(cells[at] for cells in body)]
    if not found or found[0] not in filled or any(not row[at] for at in filled[1:]):
        return None
    others = [at for at in filled if at != found[0]]
    if len(others) == 0 and len(body) == 1:
        return Key(_split(body[0][found[0]]))
    named = [at for title in _ITEM_TITLES for at in others if titles[at] == title] + others
    return Key([cells[found[0]] for cells in body], [cells[named[0]] for cells in body] if named else None)


def _is_option(text: str) -> bool:
    return all(len(option) == 1 for option in _alternatives(text))


def _alternatives(text: str) -> set[str]:
    """Several options may be right: A|C, A/C or A or C. A fraction such as 1/2 is one answer, and so is kept too."""
    parts = re.split(r"\s*\|\s*|\s+or\s+|(?<=\b[A-Za-z])\s*[/,;]\s*(?=[A-Za-z]\b)", text)
    return {token(part) for part in parts if not is_missing(part)}


def right_options(key: Key, items: list[Cells], source: str) -> dict[Cells, set[str]]:
    """By name, or in order where the key only numbers the items or has no names. A blank means no key."""
    exact = dict(zip(key.names or (), key.options, strict=False))
    loose = {name_key(name): option for name, option in exact.items()}
    options = [exact.get(item.title, loose.get(name_key(item.title))) for item in items]
    if all(option is None for option in options):
        if key.names and not is_numbered(key):
            raise ValueError(
                f"{source}: none of its items ({listed((item.title for item in items), 4)}) is in the key "
                f"({listed(key.names, 4)})"
            )
        if len(key.options) != len(items):
            raise ValueError(
                f"the key has {len(key.options)} answers and no item names, but {source} has {len(items)} items "
                f"({listed(item.title for item in items)}): name them in the key, or choose with --items"
            )
        options = list(key.options)
        if items[0].table.header_row:
            notice(f"{source}: the key has no item names, so it was matched to the items in their order here")
    elif unused := loose.keys() - {name_key(item.title) for item in items}:
        names = listed(name for name in exact if name_key(name) in unused)
        notice(f"{source}: these items of the key were not read: {names}")
    rights = {item: _alternatives(option or "") for item, option in zip(items, options, strict=True)}
    return {item: right for item, right in rights.items() if right}


def is_numbered(key: Key) -> bool:
    return key.names == [str(number + 1) for number in range(len(key.options))]


def scored_by_key(rights: dict[Cells, set[str]], source: str) -> dict[Cells, np.ndarray]:
    """For each item, 1, 0 or NaN for each of its distinct texts."""
    chosen = set().union(*(item.seen for item in rights))
    rights = _in_the_answers_terms(rights, chosen, source)
    if codes := _codes_among(chosen, set().union(*rights.values())):
        item = next(item for item in rights if item.seen.intersection(codes))
        several = shlex.quote(",".join(codes[:8]))
        raise item.fault(
            [text in codes for text in item.tokens],
            f"stands apart from the other options ({listed(sorted(chosen - set(codes)))}). Pass --missing {several} "
            f"to leave it out, or --wrong {several} to score it 0",
        )
    if never := [item.title for item in rights if not item.seen & rights[item] and item.counts[item.given].sum() >= 20]:
        if len(never) == len(rights):
            raise ValueError(
                f"{source}: nobody chose any of the key's options; the answers are {listed(sorted(chosen))}"
            )
        notice(f"{source}: nobody chose the key's option, so check the key of: {listed(never)}")
    scores = {}
    for item, right in rights.items():
        if (top := item.reading.top_score(item.title)) not in (None, 1):
            raise ValueError(f"a key scores {item.title} as 0 or 1, but the bank scores it 0 to {top}")
        otherwise = np.where(item.numbers == WRONG, 0, np.nan)
        scores[item] = np.where(item.given, [text in right for text in item.tokens], otherwise).astype(np.float32)
    return scores


def _in_the_answers_terms(rights: dict[Cells, set[str]], chosen: set[str], source: str) -> dict[Cells, set[str]]:
    """A key in letters may go with options in numbers, or the reverse."""
    keyed = set().union(*rights.values())
    if chosen and chosen <= {"0", "1"} and not keyed <= {"0", "1", "2"}:
        raise ValueError(f"{source} holds only 0 and 1, so it seems to be scored already: leave out --key")
    for old, new in ((_LETTERS, "123456789"), ("123456789", _LETTERS)):
        if keyed and keyed <= set(old) and not chosen & keyed and chosen & set(new):
            if "0" in chosen:
                raise ValueError(f"{source} has an option 0, so the key's letters are unclear: write it in numbers")
            notice(f"{source}: the key and the answers name options differently, so A was taken as 1, B as 2, ...")
            return {item: {new[old.index(option)] for option in right} for item, right in rights.items()}
    return rights


def _codes_among(chosen: set[str], keyed: set[str]) -> list[str]:
    """The texts that are unlikely to be options."""
    codes = {text for text in chosen if is_missing_code(text) or not any(map(str.isalnum, text))}
    if all(len(option) == 1 for option in keyed):
        texts = chosen | keyed
        codes |= set(map(str, past_a_gap(int(text) for text in texts if text.isdecimal())))
        letters = (ord(text) - ord("a") + 1 for text in texts if len(text) == 1 and "a" <= text <= "z")
        codes |= {chr(place + ord("a") - 1) for place in past_a_gap(letters)}
        if not any(map(str.isdecimal, keyed)):
            codes |= {text for text in chosen if text.isdecimal()}
        elif all(map(str.isdecimal, keyed)):
            codes |= {text for text in chosen if not text.isdecimal() or (text == "0" and len(keyed) > 2)}
        codes |= {text for text in chosen if len(text) > 1 and not set(re.findall(r"\w", text)) <= texts}
    return sorted((codes & chosen) - keyed)
