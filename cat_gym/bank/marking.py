"""From what a person chose or typed to a score, by the bank's choices and keys."""

import re
from collections.abc import Callable, Sequence
from string import ascii_uppercase as LETTERS
from typing import Any

from cat_gym.bank.item_bank import ItemBank
from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import token
from cat_gym.io.answer_files.keys import is_numbered, read_key
from cat_gym.io.answer_files.typed import TypedKey, same_answer
from cat_gym.io.tables import name_key, notice
from cat_gym.io.tables.sheet_cells import UNCALCULATED

_REVERSED = ("r", "reverse", "reversed", "-")


def with_key(bank: ItemBank, source: Any, encoding: str | None) -> ItemBank:
    """The bank with a key such as answer files take. Items that it does not name keep their own."""
    key = read_key(source, encoding)
    options = key.options
    loose = {name_key(name): name for name in bank.item_names} | {name: name for name in bank.item_names}
    names = [loose.get(name, loose.get(name_key(name))) for name in key.names or ()]
    if not key.names or (is_numbered(key) and not any(names)):
        if len(options) != bank.n_items:
            raise ValueError(f"the key has {len(options)} answers and no item names, but the bank has {bank.n_items}")
        return bank.replace(keys=options)
    if not any(names):
        raise ValueError(f"none of the key's items ({listed(key.names, 4)}) is in the bank ({listed(loose, 4)})")
    if unknown := [name for name, found in zip(key.names, names, strict=True) if found is None]:
        notice(f"these items of the key are not in the bank: {listed(unknown)}")
    given, own = dict(zip(names, options, strict=True)), bank.keys or [""] * bank.n_items
    return bank.replace(keys=[given.get(name, old) for name, old in zip(bank.item_names, own, strict=True)])


class Marking:
    """How each item of a bank is answered. Choices and keys that do not fit are refused here, and not when the bank is
    read, because only marking needs them.

    `scores[item]` has the score of each choice. An item with a key and no choices is typed: `typed[item]` marks it, and
    `accepted[item]` is not empty. An item with neither is scored by whoever gives the test.

    Served folders store a digest of `scores` and `accepted`, so `accepted` keeps the loose spelling of release 0.2.0.
    Nothing is marked by it.
    """

    def __init__(self, bank: ItemBank) -> None:
        self.bank = bank
        self.choices: Sequence[Sequence[str]] = bank.choices or [()] * bank.n_items
        self.keys = [key.strip() for key in bank.keys or [""] * bank.n_items]
        self.typed: dict[int, TypedKey] = {}
        self.scores: list[list[int]] = [[] for _ in range(bank.n_items)]
        self.accepted: list[list[str]] = [[] for _ in range(bank.n_items)]
        self._refuse(
            [item for item, row in enumerate(self.choices) if len(row) == 1 or len(set(row) - {""}) < len(row)],
            "these items have a single choice, a blank one, or the same one twice",
        )
        self._refuse(
            [item for item, row in enumerate(self.choices) if UNCALCULATED in row],
            "calculate and save the workbook, since a choice is a formula with no value in",
        )
        with_options, unclear = [], []
        for item, (choices, key, top) in enumerate(zip(self.choices, self.keys, bank.top_scores.tolist(), strict=True)):
            if key and top == 1 and not choices:
                self.typed[item] = self._typed_key(item)
                self.accepted[item] = sorted({token(part) for part in _parts(key.removeprefix("text:"))})
            elif key and top == 1 and not (len(choices) == 2 and is_reversal(key, choices)):
                with_options.append(item)
            elif key or choices:
                self.scores[item] = _category_scores(key, len(choices), top)
                unclear += [] if self.scores[item] else [item]
        self._refuse(
            [item for item in unclear if not self.keys[item]],
            "these items need a key (a column of the bank, or --key), or one choice for each score",
        )
        self._refuse(
            unclear, "with several categories, an item's key is reverse, or each choice's score as in 0|2|1; not so for"
        )
        self._refuse_second_reversals()
        for item, right in zip(with_options, self._right_choices(with_options), strict=True):
            self.scores[item] = [int(place in right) for place in range(len(self.choices[item]))]

    def mark(self, item: int, choice: int | str) -> tuple[int, str]:
        """The score, and the choice as it is kept: its letter, or what was typed.

        :param choice: a choice's 0-based place or its exact text; or the typed answer.
        """
        choices = self.choices[item]
        if item in self.typed:
            if not isinstance(choice, str) or not choice.strip():
                raise ValueError("this item's choice is the text that was typed, which cannot be blank")
            return int(self.typed[item].accepts(choice)), choice.strip()
        if not choices:
            raise ValueError(f"this item has no choices: its answer is a score from 0 to {self.bank.top_scores[item]}")
        place = choices.index(choice) if choice in choices else choice
        if isinstance(place, str) or not 0 <= place < len(choices):
            raise ValueError(f"this item's choice is a place from 0 to {len(choices) - 1}, or the text of one of them")
        return self.scores[item][place], letter(place)

    def is_reversed(self, item: int) -> bool:
        """Whether the item's key is `reverse`."""
        return bool(self.scores[item]) and is_reversal(self.keys[item], self.choices[item])

    def _typed_key(self, item: int) -> TypedKey:
        key, name = self.keys[item], self.bank.item_names[item]
        if key == "NA":
            notice(f"{self.bank.name}: the answer to {name} is NA. Write text:NA to confirm it, or a blank for no key")
        try:
            return TypedKey(key)
        except ValueError as error:
            raise ValueError(
                f"{self.bank.name}: the key {key!r} of {name} cannot be read in one way: {error}"
            ) from None

    def _refuse_second_reversals(self) -> None:
        """A negative loading turns an item round already, unless its answers were reversed before calibration."""
        loadings = self.bank.loadings
        is_negative = -loadings.min(axis=1) > loadings.max(axis=1).clip(0) / 2  # a small cross-loading is not
        twice = [item for item in range(self.bank.n_items) if is_negative[item] and self.is_reversed(item)]
        if twice:
            scores = self.scores[twice[0]]
            self._refuse(
                twice,
                "a negative loading and the key reverse would reverse an item twice. Clear the key if the bank was "
                "calibrated on the answers as they were given; if on reversed ones, write it as "
                f"{'A' if len(scores) == 2 else '|'.join(map(str, scores))}. The items are",
            )

    def _right_choices(self, items: list[int]) -> list[set[int]]:
        """A bank names its right choices in one way throughout, which settles most keys that could mean two."""
        readings = [[_places(self.keys[item], self.choices[item], way) for item in items] for way in _WAYS]
        by_letter, by_number, by_text = readings
        if all(by_letter):
            pairs = zip(items, by_letter, strict=True)
            self._refuse(
                [item for item, right in pairs if len(right) > 1 and self.keys[item] in self.choices[item]],
                "write the key as A or A|B: it could be several letters or the text of a choice for",
            )
            return by_letter
        if all(by_number) and all(by_text):
            self._refuse(
                [item for item, *both in zip(items, by_number, by_text, strict=True) if both[0] != both[1]],
                "write the key in letters: it could be the number or the text of a choice for",
            )
        best = max(readings, key=lambda reading: sum(map(bool, reading)))
        self._refuse(
            [item for item, right in zip(items, best, strict=True) if not right],
            "keys are all letters, all numbers from 1, or all texts of choices; these items' keys name no choice so",
        )
        return best

    def _refuse(self, items: list[int], reason: str) -> None:
        if items:
            raise ValueError(f"{self.bank.name}: {reason}: {listed(self.bank.item_names[item] for item in items)}")


def letter(place: int) -> str:
    """A, B, … Z, AA, AB, …"""
    return (letter(place // 26 - 1) if place >= 26 else "") + LETTERS[place % 26]


def _parts(key: str) -> list[str]:
    """Several answers may be right: A|C, and with single letters also A/C or A or C."""
    if re.fullmatch(r"[A-Za-z](\s*([/,;]|\sor\s)\s*[A-Za-z])+", key):
        return re.findall(r"\b[A-Za-z]\b", key)
    return [" ".join(part.split()) for part in key.split("|") if part.strip()] or [key]


def is_reversal(key: str, choices: Sequence[str]) -> bool:
    return key.casefold() in _REVERSED and key.casefold() not in map(str.casefold, choices)


def _category_scores(key: str, count: int, top: int) -> list[int]:
    """Empty if the key does not fit."""
    if not key or key.casefold() in _REVERSED:
        return list(range(count))[:: -1 if key else 1] if count == top + 1 else []
    scores = [int(part) if re.fullmatch(r"\s*[0-9]{1,2}\s*", part) else top + 1 for part in key.split("|")]
    return scores if len(scores) == count and max(scores) <= top else []


_Way = Callable[[str, int, str], bool]  # whether a part of a key names the choice at this place, with this text
_WAYS: tuple[_Way, ...] = (
    lambda part, place, _: part.upper() == letter(place),
    lambda part, place, _: token(part) == str(place + 1) and part[0].isdecimal(),
    lambda part, _, text: same_answer(part, text) or (token(part) == token(text) in ("0", "1") and text.isalpha()),
)


def _places(key: str, choices: Sequence[str], names: _Way) -> set[int]:
    """Empty unless every part of the key names one choice."""
    if names is _WAYS[-1] and key in choices:
        return {choices.index(key)}
    whole = [place for place, text in enumerate(choices) if names is _WAYS[-1] and same_answer(key, text)]
    found = (
        [whole]
        if whole
        else [[place for place, text in enumerate(choices) if names(part, place, text)] for part in _parts(key)]
    )
    return {places[0] for places in found} if all(len(places) == 1 for places in found) else set()
