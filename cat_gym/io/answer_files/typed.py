"""Typed answers, compared with a key as a teacher would."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

from cat_gym.io.tables.table import clean, is_cell_error

_PREFIXES = re.compile(r"(?:(?:case|text):\s*)*", re.IGNORECASE)
_SEVERAL_LETTERS = re.compile(r"[A-J](\s*[/,;]\s*[A-J])+|[a-j](\s*[/,;]\s*[a-j])+")
_ALIKE = {"'": "‘’‚‛′´`ʼ", '"': "“”„‟″«»", "-": "−–—‐‑‒", "*": "×·⋅∙", "/": "÷⁄∕", "°": "º˚", "<=": "≤", ">=": "≥"}
_ALIKE |= {".": "。", "+/-": "±"}
_SIGNS = str.maketrans({sign: plain for plain, signs in _ALIKE.items() for sign in signs})
_NUMBER = re.compile(
    r"(?P<before>(?:[^\d(\[{]*[^\w(\[{.,^+-])?)(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?)"
    r"(?P<power>[eE][+-]?\d{1,3})?(?P<unit>(?:\^-?\d+|\D)*)"
)
# With each way to group digits, the decimal mark that goes with it. A single point is always a decimal mark.
_GROUPED = (
    re.compile(r"(?P<whole>[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.(?P<part>\d+))?"),
    re.compile(r"(?P<whole>[1-9]\d{0,2}(?:[ ']\d{3})+)(?:[.,](?P<part>\d+))?"),
    re.compile(r"(?P<whole>\d*)(?:[.,](?P<part>\d+))?"),
    re.compile(r"(?P<whole>[1-9]\d{0,2}(?:\.\d{3})+)(?:,(?P<part>\d+))?"),
)
_BAR_IN_A_FORMULA = re.compile(r"\|[^\W\d]\|\s*[-+]\s*\w|\w\s*[=^*/]\s*\||(?<!\\)\|\s*[=^*/]\s*\w")
_EITHER_COMMA = re.compile(r"[1-9]\d{0,2},(?!000)\d{3}")


class _Quantity(NamedTuple):
    before: str  # such as $ or x=
    value: Decimal
    unit: str


class TypedKey:
    """The right answers to one item. A key that could be read in two ways is refused."""

    def __init__(self, key: str) -> None:
        body = _PREFIXES.sub("", key.strip(), count=1)
        prefixes = key.strip().removesuffix(body).casefold()
        self._case_counts, is_text = "case:" in prefixes, "text:" in prefixes
        answers = _alternatives(body)
        self._spellings = {_spelling(answer, self._case_counts) for answer in answers}
        self._quantities: set[_Quantity | None] = set()
        if not is_text:
            for answer in answers:
                _refuse_two_readings(answer)
            self._quantities = {_quantity(answer, self._case_counts) for answer in answers} - {None}

    def accepts(self, typed: str) -> bool:
        spelling = _spelling(typed, self._case_counts)
        if spelling in self._spellings or _quantity(typed, self._case_counts) in self._quantities:
            return True
        # 3,142 is a decimal where the key has those very digits after its point.
        return bool(self._quantities and _EITHER_COMMA.search(typed)) and spelling.replace(",", ".") in self._spellings


def same_answer(first: str, second: str) -> bool:
    """Whether two texts differ only as typed answers may."""
    return _spelling(first) == _spelling(second) or (_quantity(first) or first) == _quantity(second)


def names_several_letters(key: str) -> bool:
    """Whether this could be A/C for either of two options. m/s could not."""
    return bool(_SEVERAL_LETTERS.fullmatch(key))


def _alternatives(key: str) -> list[str]:
    """Bars part them, except for \\|, a bar within brackets as in P(A|B), and the pair in |x|."""
    if not key:
        raise ValueError("it has no answer")
    if re.fullmatch(r"\|([^|\\]+\|)?", key):
        return [key]
    parts = [part.strip() for part in re.split(r"(?<!\\)\|(?![^(\[{]*[)\]}])", key)]
    if len(parts) == 2:  # a lone bar at one end is a stray
        parts = [part for part in parts if part]
    if not all(parts) or (len(parts) > 2 and _BAR_IN_A_FORMULA.search(key)):
        raise ValueError(r"a bar may part two answers or belong to one. Write \| for one that belongs")
    return [part.replace("\\|", "|") for part in parts]


def _refuse_two_readings(answer: str) -> None:
    if is_cell_error(answer):
        raise ValueError(
            f"mend or calculate its formula in the spreadsheet, or write text:{answer} if that is the answer"
        )
    if names_several_letters(answer) or re.search(r"\S\s+or\s+\S", answer):
        either = re.sub(r"\s*[/,;]\s*" if names_several_letters(answer) else r"\s+or\s+", "|", answer)
        raise ValueError(f"write {either} if either is right, or text:{answer} if that is the answer")
    number = _number(answer, False)
    if number and _EITHER_COMMA.fullmatch(digits := number["digits"]):
        raise ValueError(f"write {digits.replace(',', '')} or {digits.replace(',', '.')}")


def _spelling(text: str, case_counts: bool = False) -> str:
    text = clean(text).translate(_SIGNS)
    # Unicode's own folding would make 102 of 10², and 11/2 of 1½.
    text = re.sub("[⁰¹²³⁴-⁹⁺⁻ⁿ]+", r"^(\g<0>)", text)
    text = re.sub("[¼-¾⅐-⅞]", r" \g<0>", text)
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SIGNS).split())
    text = re.sub(r"(?<=[^\W\d]) (?=[^\W\d])|(?<=\d) (?=\d)|( )", lambda space: "" if space[1] else " ", text)
    text = re.sub(r"\^[({](-?\d+|-?\w)[)}]", r"^\1", text.replace("**", "^"))
    text = re.sub(r"\^[({]?(\d*[+-])[)}]?$", r"\1", text)  # an ion's charge
    text = re.sub(r"(?<=\d)x(?=10\^)", "*", text).replace("''", '"')
    text = re.sub(r"^0(?=\d:\d\d)|(?<=\d[ap])\.(?=m)|(?<=[^.])\.$", "", text)  # 03:30 p.m.
    return text if case_counts else text.casefold()


def _number(text: str, case_counts: bool) -> re.Match[str] | None:
    """For an answer with a single number in it, such as $1,000 or 2.50 m/s^2. 1, 2 and 2e - 1 have two."""
    has_two = re.search(r"\d[.,]\s+\d|\d\s*[eE](\s+[-+]|[-+]\s)", text)
    return None if has_two else _NUMBER.fullmatch(_spelling(text, case_counts))


def _quantity(text: str, case_counts: bool = False) -> _Quantity | None:
    if number := _number(text, case_counts):
        for pattern in _GROUPED:
            if digits := pattern.fullmatch(number["digits"]):
                whole = re.sub(r"\D", "", digits["whole"])
                value = Decimal(f"{number['sign']}0{whole}.{digits['part'] or 0}{number['power'] or ''}")
                return _Quantity(number["before"], value, number["unit"])
    return None
