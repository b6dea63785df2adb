"""What the texts in a column of answers stand for."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache

import numpy as np

from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import Table, is_missing, notice, parse_number

TEXT, WRONG = np.inf, -np.inf  # in place of a number: not a score, and a code that the user counts as wrong
USUAL_TOP = 10  # a column that is mostly above this is not taken for an item unasked
_TRUTH = {"true": "1", "false": "0"}
_WORD_PAIRS = (["no", "yes"], ["n", "y"], ["f", "t"], ["incorrect", "correct"], ["wrong", "right"])
# Excel writes TRUE and FALSE in its user's language.
_OTHER_LANGUAGES = (
    "falsch/wahr faux/vrai falso/verdadero falso/verdadeiro falso/vero onwaar/waar ложь/истина "
    "nein/ja non/oui no/sí falsch/richtig"
)
_PAIRS = [*_WORD_PAIRS, *(pair.split("/") for pair in _OTHER_LANGUAGES.split())]
_MISSING_CODE = re.compile(r"-\d+|9*[6-9]{2}|77+|88+")


@lru_cache(4096)
def token(text: str) -> str:
    """One spelling for texts that mean the same, such as 1, 1.0 and TRUE, or a and A."""
    folded = unicodedata.normalize("NFKC", text).strip().casefold()
    number = parse_number(folded)
    return _TRUTH.get(folded, folded) if number is None else f"{number + 0.0:.15g}"


def is_missing_code(text: str) -> bool:
    """Whether a token is one that surveys use for no answer, such as -9, 98 or 999."""
    return bool(_MISSING_CODE.fullmatch(text))


class Cells:
    """A column, with a number for each of its distinct texts: NaN for missing, `TEXT`, `WRONG`, or its value."""

    def __init__(self, table: Table, place: int, reading: Reading) -> None:
        self.table, self.place, self.reading = table, place, reading
        self.title, self.column = table.header[place], table.columns[place]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.column.codes, minlength=len(self.column.texts))

    @cached_property
    def tokens(self) -> list[str]:
        return [token(text) for text in self.column.texts]

    @cached_property
    def _special(self) -> dict[str, float]:
        blanks = {text: np.nan for text in self.tokens if is_missing(text)}
        missing, wrong = map(token, self.reading.missing), map(token, self.reading.wrong)
        return blanks | dict.fromkeys(missing, np.nan) | dict.fromkeys(wrong, WRONG)

    @cached_property
    def given(self) -> np.ndarray:
        """Which of the distinct texts occur, and are neither missing nor declared wrong."""
        return (self.counts > 0) & np.array([text not in self._special for text in self.tokens], bool)

    @cached_property
    def seen(self) -> set[str]:
        return {text for text, given in zip(self.tokens, self.given, strict=True) if given}

    @cached_property
    def levels(self) -> list[str] | None:
        """The answers from the lowest score to the highest, where they are not the scores themselves."""
        if self.reading.categories:
            return [token(text) for text in self.reading.categories]
        declared = [token(text) for text in self.table.levels.get(self.title, ())]
        unscored = set(map(token, [*self.reading.missing, *self.reading.wrong]))
        declared = [text for text in declared if text not in unscored and not is_missing(text)]
        if all(parse_number(text) is not None for text in self.seen):
            yes_is_1 = declared == ["2", "1"] and self.reading.lowest_score is None
            return declared if yes_is_1 else None
        words = next((pair for pair in _PAIRS if self.seen <= set(pair)), None)
        # No, maybe and yes stay three scores where nobody said maybe.
        top, at_the_ends = self.reading.top_score(self.title), {*declared[:1], *declared[-1:]} == set(words or ())
        is_rating = len(declared) > 2 and (at_the_ends if top is None else top > 1)
        return words if words and not is_rating else declared or None

    def use_levels(self, levels: list[str]) -> None:
        """Score by these levels, and forget what followed from the column's own."""
        self.__dict__["levels"] = levels
        for derived in ("numbers", "whole", "values", "top"):
            self.__dict__.pop(derived, None)

    @cached_property
    def numbers(self) -> np.ndarray:
        places = {text: place for place, text in enumerate(self.levels or ())}
        read = places.get if places else parse_number
        special = self._special | dict.fromkeys(self.reading.answers_like_blanks, TEXT)  # a long table keeps these
        special |= dict.fromkeys(map(token, self.reading.wrong), WRONG)
        values = (special.get(text, read(text)) for text in self.tokens)
        return np.array([TEXT if value is None else value for value in values], float)

    @cached_property
    def whole(self) -> np.ndarray:
        """Which of the distinct texts are answers that are whole numbers."""
        return self.given & np.isfinite(self.numbers) & (self.numbers == np.round(self.numbers))

    @cached_property
    def values(self) -> set[int]:
        return {int(number) for number in self.numbers[self.whole]}

    @cached_property
    def top(self) -> int:
        """The highest value that could well be a score."""
        return max((value for value in self.values if value <= USUAL_TOP), default=0)

    def written(self, is_answer: Callable[[str], bool]) -> dict[int, str]:
        """The answers as they were written, by their places among the distinct texts. NA is one if `is_answer`."""
        found = {place: text for place, text in enumerate(self.column.texts) if self.given[place]}
        for place, text in enumerate(self.column.texts):
            is_word = self.tokens[place] in self.reading.answers_like_blanks and self.numbers[place] != WRONG
            if is_word and self.counts[place] and text not in self.reading.missing and is_answer(text):
                found[place] = text
        return found

    def scored(self, marks: Mapping[int, int]) -> np.ndarray:
        """A score for each distinct text, from the marks of those that were `written`."""
        scores = np.where(self.numbers == WRONG, 0, np.nan).astype(np.float32)
        scores[list(marks)] = list(marks.values())
        if words := [self.column.texts[place] for place in marks if not self.given[place]]:
            notice(
                f"{self.table.source}: {words[0]} was marked as an answer to {self.title}. If it means no answer, pass "
                f"--missing {words[0]}"
            )
        return scores

    def mostly_scores(self, top: int = USUAL_TOP) -> bool:
        """Codes for missing count neither way, so that a column full of them raises an error and does not vanish."""
        scores = self.whole & (self.numbers >= 0) & (self.numbers <= max(top, len(self.levels or ()) - 1))
        coded = np.array([is_missing_code(text) for text in self.tokens], bool)
        others = self.given & ~scores & ~(coded & scores.any())
        return bool(self.counts[scores].sum() >= self.counts[others].sum())

    def is_unique(self) -> bool:
        return len(self.column.texts) >= len(self.table.rows) == len(set(self.column.cells()))

    def counts_up(self) -> bool:
        """Whether these are row numbers."""
        rows = len(self.table.rows)
        return rows > 2 and len(self.values) == rows and bool((np.diff(self.numbers[self.column.codes]) == 1).all())

    def fault(self, which: np.ndarray | list[bool], problem: str) -> ValueError:
        """An error at the first row that holds one of these distinct texts."""
        return self.table.fault(int(np.asarray(which)[self.column.codes].argmax()), self.place, problem)
