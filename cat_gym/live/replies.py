"""What a line that is typed in the terminal means. One that could mean two things is not taken."""

import re

from cat_gym.bank.marking import Marking, letter

SKIP, PAUSE = "skip", "pause"
_COMMANDS = {"s": SKIP, "skip": SKIP, "q": PAUSE, "quit": PAUSE}
_RIGHT_OR_WRONG = {**dict.fromkeys(("1", "y", "yes", "true"), 1), **dict.fromkeys(("0", "n", "no", "false"), 0)}
_SHORT_FOR = {"y": "yes", "n": "no"}


class Replies:
    """The replies to one question. Without a marking they are scores, and `lowest` is the first of several."""

    def __init__(self, item: int, top: int, marking: Marking | None, lowest: int, can_skip: bool) -> None:
        self._item, self._top, self._marking, self._lowest, self._can_skip = item, top, marking, lowest, can_skip
        choices = marking.choices[item] if marking else ()
        self._is_typed = bool(marking and marking.accepted[item])
        self._is_keyed = bool(marking and marking.keys[item])
        self._letters = {letter(place).lower(): place for place in range(len(choices))}
        self._texts = [" ".join(text.casefold().split()) for text in choices]
        self._scores = _RIGHT_OR_WRONG if top == 1 else {str(score + lowest): score for score in range(top + 1)}
        self._last = ""

    @property
    def prompt(self) -> str:
        several = f"{self._lowest} (lowest) to {self._lowest + self._top} (highest of {self._top + 1})"
        wanted = "1 right or yes, 0 wrong or no" if self._top == 1 else several
        if self._is_typed:
            wanted = "your answer"
        elif self._letters:
            wanted = "a letter" if self._is_keyed else f"a letter, or the score: {wanted}"
        slash = "/" * any(map(self._could_answer, _COMMANDS))
        return f"{wanted}, {f'{slash}s skip, ' * self._can_skip}{slash}q pause: "

    def is_score(self, typed: str) -> bool:
        """Whether a line that was taken was no choice."""
        return not self._could_answer(typed.casefold())

    def read(self, typed: str) -> int | str | None:
        """A score, `SKIP` or `PAUSE`; None for a blank line. A `ValueError` says why a line is not taken."""
        reply, last = " ".join(typed.casefold().split()), self._last
        self._last = reply
        if not reply:
            return None
        if command := _COMMANDS.get(reply.removeprefix("/")):
            if not self._could_answer(reply) or reply.startswith("/"):
                if command == SKIP and not self._can_skip:
                    raise ValueError("no more items may be skipped")
                return command
            if reply != last:
                raise ValueError(f"type /{reply} to {command}, or {typed} again if that is the answer")
        if self._is_typed:
            if reply.isdecimal() and self._has_lettered_keys():
                raise ValueError("the keys are letters, so type the letter (to type scores, resume with --scores)")
            return self._mark(typed)
        if reply in self._letters:
            return self._mark(self._letters[reply])
        if places := self._places(reply):
            # On a keyed item, to take only the replies whose two readings agree would give the key away.
            as_score = self._scores.get(reply) if reply.isdecimal() or not self._is_keyed else None
            if len(places) > 1:
                raise ValueError(f"{typed} could be several choices, so type the letter")
            if as_score is not None and (self._is_keyed or as_score != self._mark(places[0])):
                raise ValueError(f"{typed} could be a score or a choice, so type the choice's letter")
            return self._mark(places[0])
        return self._score(reply)

    def _has_lettered_keys(self) -> bool:
        """As when the options are on paper. An answers file may number them, but here a number could be a score."""
        assert self._marking is not None
        return all(re.fullmatch(r"[A-Ia-i](\|[A-Ia-i])*", self._marking.keys[item]) for item in self._marking.typed)

    def _could_answer(self, reply: str) -> bool:
        return self._is_typed or reply in self._letters or bool(self._places(reply))

    def _places(self, reply: str) -> list[int]:
        return [place for place, text in enumerate(self._texts) if text in (reply, _SHORT_FOR.get(reply))]

    def _mark(self, choice: int | str) -> int:
        assert self._marking is not None
        return self._marking.mark(self._item, choice)[0]

    def _score(self, reply: str) -> int:
        lowest, top = self._lowest, self._top
        if self._is_keyed:
            raise ValueError("this item is marked by its key, so type a letter (to type scores, resume with --scores)")
        if reply in self._scores:
            return self._scores[reply]
        if top > 1 and reply == ("0" if lowest else str(top + 1)):
            raise ValueError(
                f"these {top + 1} categories count from {lowest}. If your form counts from {1 - lowest}, earlier "
                f"answers may be off by one: pause, and start again with --lowest-score {1 - lowest}"
            )
        raise ValueError("that is none of the replies")
