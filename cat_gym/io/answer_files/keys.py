"""Answer keys, and chosen options scored by them."""

import itertools
import os
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import Cells, is_missing_code, token
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.answer_files.scores import NO_VALUE, past_a_gap
from cat_gym.io.answer_files.typed import TypedKey, names_several_letters
from cat_gym.io.tables import is_cell_error, is_missing, name_key, notice, read_rows
from cat_gym.io.tables.frames import cell_text

KEY_TITLES = {"key", "keys", "answerkey", "correct", "correctanswer", "correctoption", "rightanswer", "solution"}
_MORE_KEY_TITLES = {"answer", "answers", "right", "correctresponse", "x"}  # x is R's title for a vector
_ITEM_TITLES = ("item", "itemid", "itemname", "question", "questionid", "name", "id", "")
_MAX_BYTES = 16 << 20
_LETTERS = "abcdefghi"
_CODE = re.compile(r"-9+|99+|[-*?]")  # for no answer


@dataclass
class Key:
    """The right options, and the items' names if it gives them."""

    options: list[str]
    names: list[str] | None = None

    def __post_init__(self) -> None:
        # R writes NA for a blank, but among typed answers it may be one, as Na always is.
        blanks = {".", "#N/A", "nan"}
        if all(_is_option(option) for option in self.options if not is_missing(option)):
            blanks |= {"NA", "N/A", "n/a", "NaN"} if len(self.options) > 1 else set()
        self.options = ["" if option in blanks else option for option in self.options]
        if not any(self.options):
            raise ValueError("the key is empty")
        for name, option in zip(self.names or itertools.count(1), self.options, strict=False):
            if is_cell_error(option):
                raise ValueError(
                    f"the key of item {name} is {option}: mend or calculate its formula in the spreadsheet"
                )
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
    return all(len(option) == 1 for option in _options(text))


def _options(text: str) -> set[str]:
    """Several options may be right: A|C, A/C or A or C."""
    if re.search(r"\|.*\|", text) and re.search(r"^\||\|\s*($|[-+])", text):  # as in 2|x|
        return {text}
    parts = re.split(r"[/,;]" if names_several_letters(text) else r"\||\s+or\s+", text)
    return {token(part) for part in parts if part.strip()}


def marked(items: list[Cells], reading: Reading) -> dict[Cells, np.ndarray]:
    """For each item that a key marks, the score of each of its distinct texts. The other items hold scores."""
    source = items[0].table.source
    if reading.answers_are == "scores" and reading.key is not None:
        raise ValueError("--answers-are scores leaves nothing for a key to mark")
    origin = getattr(items[0].table, "origin", None)  # of a long table
    if reading.key is not None and origin and origin[0].title == "answer" and "choice" in origin[0].table.header:
        raise ValueError(f"{source} is scored already: leave out --key, or mark it anew with --answer-column choice")
    keys = {} if reading.key is None else _keys_of(reading.key, items, source)
    if reading.marker is not None:
        return dict(reading.marker(items, keys, reading))
    if reading.key is None:
        if reading.answers_are in ("choices", "positions"):
            raise ValueError(f"--answers-are {reading.answers_are} needs --key, or a bank with choices or keys")
        return {}
    reading.remarks.append("scored by a key")
    if rest := [item.title for item in items if item not in keys]:
        notice(f"{source}: these items have no key, so they were read as scores: {listed(rest)}")
    return scored_by_key(keys, source)


def _keys_of(key: Key, items: list[Cells], source: str) -> dict[Cells, str]:
    """By name, or in order where the key only numbers the items or has no names. A blank means no key."""
    bank = items[0].reading.top_scores or {}
    if hasattr(items[0].table, "origin") and len(bank) == len(key.options) and not key.names:
        key = Key(key.options, list(bank))  # a long table's items are in no order, so the bank's counts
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
    pairs = zip(items, options, strict=True)
    return {item: option for item, option in pairs if option and not (option == "NA" and holds_bits(item))}


def holds_bits(item: Cells) -> bool:
    return bool(item.seen) and item.seen <= {"0", "1"}


def is_numbered(key: Key) -> bool:
    return key.names == [str(number + 1) for number in range(len(key.options))]


def scored_by_key(keys: dict[Cells, str], source: str, *, as_typed: bool = False) -> dict[Cells, np.ndarray]:
    """For each item, 1, 0 or NaN for each of its distinct texts. `as_typed` takes no digit for an option."""
    for item, key in keys.items():
        if (top := item.reading.top_score(item.title)) not in (None, 1):
            raise ValueError(f"a key scores {item.title} as 0 or 1, but the bank scores it 0 to {top}")
        if key.casefold() in ("reverse", "reversed") and all(map(str.isdecimal, item.seen)):
            raise ValueError(
                f"the key {key} of {item.title} needs a bank with that item's choices. To calibrate, leave it out: a "
                "reversed item gets a negative loading"
            )
    is_bits = all(holds_bits(item) for item in keys if item.seen) and any(item.seen for item in keys)
    said = next((item.reading.answers_are for item in keys), None)
    if is_bits and not as_typed and said is None:
        _refuse_scored(keys, source)
    all_options = said != "choices" and all(map(_is_option, keys.values()))
    options = {item: _options(key) for item, key in keys.items() if _takes_options(item, key, all_options, as_typed)}
    marks = _option_marks(options, source)
    marks |= {item: _typed_marks(item, key, source) for item, key in keys.items() if item not in options}
    never = [item.title for item in keys if not any(marks[item].values()) and item.counts[item.given].sum() >= 20]
    if never and len(never) == len(keys) and not as_typed:
        chosen = sorted(set().union(*(item.seen for item in keys)))
        raise ValueError(f"{source}: nobody chose any of the key's options; the answers are {listed(chosen)}")
    if never:
        notice(f"{source}: nobody chose the key's option, so check the key of: {listed(never)}")
    return {item: item.scored(marks[item]) for item in keys}


def _refuse_scored(keys: dict[Cells, str], source: str) -> None:
    keyed = set().union(*map(_options, keys.values()))
    if not keyed <= {"0", "1"} and (not keyed <= {"1", "2"} or any("0" in item.seen for item in keys)):
        raise ValueError(
            f"{source} holds only 0 and 1, so it seems to be scored already: leave out --key, or pass --answers-are "
            "choices"
        )


def _takes_options(item: Cells, key: str, all_options: bool, as_typed: bool) -> bool:
    """Whether the column holds options of a list that is not at hand, and not answers that were typed."""
    written, options = {text.casefold() for text in item.written(bool).values()}, _options(key)
    if as_typed:
        return options <= set(_LETTERS) and item.reading.answers_are == "positions"
    if key.casefold() in ("true", "false"):
        return written <= {"0", "1"}
    if names_several_letters(key) and key.casefold() in written:  # somebody typed a/b
        return False
    return options <= set(_LETTERS) or (all_options and not re.search("[⁰¹²³⁴-⁹]", key))


def _typed_marks(item: Cells, key: str, source: str) -> dict[int, int]:
    try:
        right = TypedKey(key)
    except ValueError as error:
        raise ValueError(f"the key {key!r} of {item.title} cannot be read in one way: {error}") from None
    written = item.written(right.accepts)
    marks = {place: int(right.accepts(text)) for place, text in written.items()}
    if errors := [place for place, text in written.items() if not marks[place] and is_cell_error(text)]:
        raise item.fault(np.isin(np.arange(len(item.tokens)), errors), NO_VALUE)
    declared = set(map(token, [*item.reading.missing, *item.reading.wrong]))
    for place, text in enumerate(item.column.texts):  # R writes NA, but somebody may have typed Na
        if (
            is_missing(text)
            and text[:1].isalpha()
            and text != "NA"
            and place not in written
            and token(text) not in declared
        ):
            notice(f"{source}: {text} was read as no answer. If somebody typed it, pass --wrong {text}")
    if codes := [text for place, text in written.items() if not marks[place] and _CODE.fullmatch(text)]:
        notice(f"{source}: {codes[0]} was marked wrong for {item.title}. If it means no answer, pass it to --missing")
    if re.fullmatch(r"[A-Za-z]([/,;][A-Za-z])+", key) and item.seen and all(len(text) == 1 for text in item.seen):
        notice(f"{source}: the key {key} of {item.title} is one answer. If it names several options, part them with |")
    if holds_bits(item) and not (right.accepts("0") or right.accepts("1") or any(marks.values())):
        notice(f"{source}: {item.title} holds only 0 and 1, which were marked wrong by its key and not read as scores")
    return marks


def _option_marks(rights: dict[Cells, set[str]], source: str) -> dict[Cells, dict[int, int]]:
    for item in rights:
        if any(map(is_cell_error, item.seen)):
            raise item.fault(list(map(is_cell_error, item.tokens)), NO_VALUE)
    chosen = set().union(*(item.seen for item in rights))
    rights = _in_the_answers_terms(rights, chosen, source)
    if codes := _codes_among(chosen, set().union(*rights.values())):
        item = next(item for item in rights if item.seen.intersection(codes))
        several = shlex.quote(",".join(codes[:8]))
        raise item.fault(
            [text in codes for text in item.tokens],
            f"stands apart from the other options ({listed(sorted(chosen - set(codes)))}). Pass --missing {several} "
            f"to leave it out, or --wrong {several} to score it 0; or --answers-are choices if answers were typed",
        )
    return {
        item: {int(place): int(item.tokens[place] in right) for place in np.flatnonzero(item.given)}
        for item, right in rights.items()
    }


def _in_the_answers_terms(rights: dict[Cells, set[str]], chosen: set[str], source: str) -> dict[Cells, set[str]]:
    """A key in letters may go with options in numbers, or the reverse."""
    keyed = set().union(*rights.values())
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
