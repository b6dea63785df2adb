"""A table of answers to a bank with choices or keys: whether it is scored already, and its marks if not.

Each way to read a column gives each answer a score, or does not fit. Ways that fit and disagree are never chosen among,
so other people's answers may settle a question, but cannot change a score.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from cat_gym.bank.item_bank import ItemBank
from cat_gym.bank.marking import Marking, letter
from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import Cells, token
from cat_gym.io.answer_files.keys import holds_bits, scored_by_key
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.answer_files.typed import same_answer
from cat_gym.io.tables import name_key, notice, parse_number

_Marks = dict[int, int]  # a score for the place of each distinct answer
_Ways = dict[str, _Marks]  # those that fit a column
_VERDICTS = {"incorrect": 0, "correct": 1, "wrong": 0, "right": 1}
_TELLING = 10  # so many answers of 0 or 1 to other keys were not typed
_OPTIONS = {
    "scores": "--answers-are scores if they are scored already",
    "texts": "--answers-are choices if they are the answers as people saw or typed them",
    "letters": "--answers-are positions if A is the first choice",
    "numbers": "--answers-are positions if 1 is the first choice",
    "numbers from 0": "--answers-are positions --lowest-score 0 if 0 is the first choice",
}


class BankMarker:
    """A `Reading`'s marker. `lowest_score` is the user's: a reader sets its own for an export that holds marks."""

    def __init__(self, bank: ItemBank, lowest_score: int | None) -> None:
        self._bank, self._lowest = bank, lowest_score
        names = list(enumerate(bank.item_names))
        self._places = {name_key(name): item for item, name in names} | {name: item for item, name in names}

    def __call__(self, columns: list[Cells], keys: dict[Cells, str], reading: Reading) -> dict[Cells, np.ndarray]:
        source, bank = columns[0].table.source, self._bank
        if reading.lowest_score != self._lowest:
            if reading.answers_are is not None or keys:
                raise ValueError(
                    f"{source} was read by its marks, which are scores: leave out --answers-are and --key, or name the "
                    "column of choices with --answer-column"
                )
            return {}
        items = {cells: self._places.get(cells.title, self._places[name_key(cells.title)]) for cells in columns}
        given = {items[cells]: key for cells, key in keys.items()}
        all_keys, choices = bank.keys or [""] * bank.n_items, bank.choices or [()] * bank.n_items
        all_keys = [given.get(item, key.strip()) for item, key in enumerate(all_keys)]
        if rest := [cells.title for cells, item in items.items() if keys and not all_keys[item] and not choices[item]]:
            notice(f"{source}: these items have no key, so they were read as scores: {listed(rest)}")
        # --key marks the items that have no choices as it does without a bank.
        by_key = {cells: key for cells, key in keys.items() if not choices[items[cells]]}
        for cells in by_key:
            all_keys[items[cells]] = ""
        items = {cells: item for cells, item in items.items() if all_keys[item] or choices[item]}
        scores = scored_by_key(by_key, source) if by_key else {}
        if items:
            scores |= self._marked(items, bank.replace(keys=all_keys), reading, source)
        if len(scores) == len(columns) and any(cells.values for cells in columns):
            reading.lowest_score = None  # it numbered the choices, and no scores are left for it
        if scores:
            reading.remarks.append("scored by a key" if keys else "marked by the bank's choices and keys")
        return scores

    def _marked(
        self, items: dict[Cells, int], bank: ItemBank, reading: Reading, source: str
    ) -> dict[Cells, np.ndarray]:
        as_scores = {cells: _as_scores(cells) for cells in items}
        may_be_scored = reading.key is None and reading.answers_are is None and None not in as_scores.values()
        try:
            marking = Marking(bank)
        except ValueError as error:
            if may_be_scored and any(0 in (marks or {}).values() for marks in as_scores.values()):
                notice(f"{source} was read as scores, which --answers-are scores confirms. {error}")
                return {}
            raise ValueError(f"{error}. If {source} is scored already, pass --answers-are scores") from None
        typed = {cells: marking.keys[item] for cells, item in items.items() if item in marking.typed}
        ways = {cells: _ways(cells, marking, item) for cells, item in items.items() if cells not in typed}
        if may_be_scored and _is_scored(items, as_scores, ways, marking):
            _note_unused_keys(items, marking, reading)
            return {}
        if reading.key is not None and all(map(holds_bits, items)) and not all(ways.values()):
            raise ValueError(f"{source} holds only 0 and 1, so it seems to be scored already: leave out --key")
        _refuse_numbered_letters(typed, reading)
        scores = scored_by_key(typed, source, as_typed=True) if typed else {}
        # A file mostly writes all its choices in one way, which settles a column that fits two.
        shared = set(_OPTIONS).intersection(*(found for found in ways.values() if found))
        for cells, found in ways.items():
            is_plain = marking.scores[items[cells]] == list(range(bank.top_scores[items[cells]] + 1))
            if not found and is_plain and not marking.keys[items[cells]] and as_scores[cells] is not None:
                continue  # beside chosen options, ratings that no key changes may be scores
            scores[cells] = cells.scored(_agreed(cells, found, shared, marking, items[cells]))
        _note_reversals([cells for cells in ways if marking.is_reversed(items[cells])], reading)
        return scores


def _as_scores(cells: Cells) -> _Marks | None:
    """None unless every answer could be a score."""
    reading, start = cells.reading, cells.reading.lowest_score or 0
    top = reading.top_score(cells.title) or 1
    if top == 1 and "0" in cells.seen:  # right and wrong stay 1 and 0 beside ratings from 1
        start = 0
    marks, verdicts = {}, _labels(cells, lambda label: token(label) in _VERDICTS)
    for place in np.flatnonzero(cells.given).tolist():
        text = token(verdicts[place]) if verdicts else cells.tokens[place]
        if reading.categories:
            score = cells.numbers[place]
        elif (number := parse_number(text)) is not None:
            score = number - start
        else:
            score = _VERDICTS.get(text, -1) if top == 1 else -1
        if score not in range(top + 1):
            return None
        marks[place] = int(score)
    return marks


def _ways(cells: Cells, marking: Marking, item: int) -> _Ways:
    """The marks under each way to name choices that fits all the column's answers."""
    written, fitting = _written(cells, marking, item), {}
    for way, place_of in _readers(cells, marking, item).items():
        places = {at: place_of(text) for at, text in written.items() if cells.given[at] or way == "texts"}
        if None not in places.values():
            fitting[way] = {at: marking.mark(item, place or 0)[0] for at, place in places.items()}
    return {"texts": fitting["texts"]} if cells.reading.answers_are == "choices" and "texts" in fitting else fitting


def _written(cells: Cells, marking: Marking, item: int) -> dict[int, str]:
    choices = tuple(marking.choices[item])
    written = cells.written(lambda text: _place_of_text(text, choices) is not None)
    return written | _labels(cells, lambda label: _place_of_text(label, choices) is not None)


def _labels(cells: Cells, is_known: Callable[[str], bool]) -> dict[int, str]:
    """What SPSS or Stata calls each answer, if all those labels are known. They say more than their codes."""
    labels = {token(code): label for code, label in cells.table.labels.get(cells.title, {}).items()}
    found = {at: labels.get(cells.tokens[at], "") for at in np.flatnonzero(cells.given).tolist()}
    return found if all(label and is_known(label) for label in found.values()) else {}


def _readers(cells: Cells, marking: Marking, item: int) -> dict[str, Callable[[str], int | None]]:
    """For each way that the user's options leave open, what gives an answer's place among the choices."""
    reading, choices = cells.reading, tuple(marking.choices[item])
    said, lowest = reading.answers_are, reading.lowest_score

    def among(names: list[str]) -> Callable[[str], int | None]:
        places = {name: place for place, name in enumerate(names)}
        return lambda text: places.get(token(text))

    def numbered(first: int) -> Callable[[str], int | None]:
        places = among([str(first + place) for place in range(len(choices))])
        return lambda text: None if text.isalpha() else places(text)  # TRUE is not the first choice

    readers: dict[str, Callable[[str], int | None]] = {}
    if said != "positions":
        readers["texts"] = lambda text: _place_of_text(text, choices)
    if reading.categories:
        if len(reading.categories) == len(choices):
            readers["numbers"] = among([token(text) for text in reading.categories])
        return readers
    readers["letters"] = among([letter(place).lower() for place in range(len(choices))])
    if said == "positions" or (said is None and lowest != 0):
        readers["numbers"] = numbered(1 if lowest is None else lowest)
    is_rating = marking.bank.top_scores[item] > 1 or marking.is_reversed(item)
    if is_rating and lowest is None and said is None and not all(map(str.isdecimal, choices)):
        readers["numbers from 0"] = numbered(0)
    return readers


@lru_cache(4096)
def _place_of_text(text: str, choices: tuple[str, ...]) -> int | None:
    if text in choices:
        return choices.index(text)
    found = [place for place, choice in enumerate(choices) if same_answer(text, choice)]
    return found[0] if len(found) == 1 else None


def _is_scored(
    items: dict[Cells, int], as_scores: dict[Cells, _Marks | None], ways: dict[Cells, _Ways], marking: Marking
) -> bool:
    """For a table whose every answer could be a score. It is refused if they could as well be choices."""
    rivals, untyped = dict(ways), 0
    for cells, item in items.items():
        if item in marking.typed:
            right = marking.typed[item].accepts
            rivals[cells] = {"texts": {at: int(right(cells.column.texts[at])) for at in as_scores[cells] or ()}}
            if not any(map(right, ("0", "1", "true", "false"))):
                untyped += cells.counts[cells.given].sum()
    if not all(rivals.values()) or untyped >= _TELLING:
        return True
    answers = [text for cells, item in items.items() for text in _written(cells, marking, item).values()]
    are_words = all(parse_number(text) is None for text in answers) and not next(iter(items)).reading.categories
    are_named = all("texts" in found for found in ways.values())
    has_marks = ways or any(any(found["texts"].values()) for found in rivals.values())
    if are_words and are_named and has_marks:
        return False  # True and False, where those are the choices or the keys
    shared = set(_OPTIONS).intersection(*ways.values())
    for cells, found in rivals.items():
        found = {way: marks for way, marks in found.items() if way in shared} or found
        if any(marks != as_scores[cells] for marks in found.values()):
            raise _unclear(cells, ["scores", *found])
    return False


def _agreed(cells: Cells, found: _Ways, shared: set[str], marking: Marking, item: int) -> _Marks:
    if not found:
        written = _written(cells, marking, item)
        strays = [
            [at for at, text in written.items() if cells.given[at] and place_of(text) is None]
            for place_of in _readers(cells, marking, item).values()
        ]
        fewest = min(strays, key=lambda places: cells.counts[places].sum(), default=list(written))
        raise cells.fault(
            np.isin(np.arange(len(cells.tokens)), fewest),
            f"names none of the item's choices ({listed(marking.choices[item])}) as the column's other answers do. If "
            "it means no answer, pass it to --missing or --wrong; if the answers are scored already, --answers-are "
            "scores; if they are the choices' numbers, --answers-are positions, with --lowest-score 0 if from 0",
        )
    found = {way: marks for way, marks in found.items() if way in shared} or found
    first, *others = found.values()
    if any(marks != first for marks in others):
        raise _unclear(cells, list(found))
    return first


def _unclear(cells: Cells, ways: list[str]) -> ValueError:
    options = dict(_OPTIONS)
    if cells.reading.categories:
        options["numbers"] = "--answers-are positions if --categories lists the choices in the bank's order"
    return ValueError(
        f"{cells.table.source}: the answers to {cells.title} ({listed(sorted(cells.seen))}) can be read in ways that "
        f"give different scores. Pass {'; or '.join(options[way] for way in ways)}"
    )


def _refuse_numbered_letters(typed: dict[Cells, str], reading: Reading) -> None:
    """A bank may have a key in letters and leave out the choices."""
    lettered = [cells for cells, key in typed.items() if len(key) == 1 and "a" <= key.lower() <= "i" and cells.seen]
    if lettered and reading.answers_are is None and all(text.isdecimal() for cells in lettered for text in cells.seen):
        raise _unclear(lettered[0], ["scores", "texts", "numbers"])


def _note_unused_keys(items: dict[Cells, int], marking: Marking, reading: Reading) -> None:
    """Ratings, and pairs such as no and yes, are often coded from 0 before anyone marks them."""
    keyed = {cells: item for cells, item in items.items() if marking.keys[item]}
    if not keyed:
        return
    reading.remarks.append(f"scored already, so the bank's key was not used for {listed((c.title for c in keyed), 4)}")
    doubtful = [c for c, item in keyed.items() if len(marking.choices[item]) == marking.bank.top_scores[item] + 1]
    if doubtful and reading.lowest_score is None:
        notice(
            f"{doubtful[0].table.source} was read as scores, which --answers-are scores confirms. If it numbers the "
            f"choices from 0, pass --answers-are positions --lowest-score 0 to mark {listed(c.title for c in doubtful)}"
        )


def _note_reversals(columns: list[Cells], reading: Reading) -> None:
    """Ratings from 1 look the same when somebody has reversed them already."""
    numeric = [cells.title for cells in columns if cells.seen and all(map(str.isdecimal, cells.seen))]
    if numeric and reading.answers_are is None:
        notice(
            f"{columns[0].table.source}: the bank's key reversed {listed(numeric)}. If the file has them reversed "
            "already, pass --answers-are scores"
        )
