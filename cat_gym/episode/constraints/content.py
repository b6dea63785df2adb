"""Content limits and enemy items, enforced through the action mask."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import listed, whole_number
from cat_gym.episode.constraints.enemies import EnemySearch
from cat_gym.episode.parts import Constraint
from cat_gym.episode.state import State
from cat_gym.frozen import Frozen

ContentLimits = Mapping[str, Sequence[int | None]]
Enemies = Iterable[Iterable[int | str]]


class ContentConstraints(Frozen, Constraint):
    """A minimum and maximum for each item group, and sets of items of which a test may hold only one."""

    needs = ()

    def __init__(self, bank: ItemBank, limits: ContentLimits | None, enemies: Enemies | None, max_items: int) -> None:
        self._limits = {group: _bounds(group, bounds) for group, bounds in (limits or {}).items()}
        self.enemy_sets, self._max_items = tuple(_enemy_set(bank, items) for items in enemies or ()), max_items
        if self.limits and bank.groups is None:
            raise ValueError("content_limits needs a bank with groups: a 'group' column, or ItemBank(groups=...)")
        groups = np.array(bank.groups or [""] * bank.n_items)
        if unknown := [group for group in self.limits if group not in groups]:
            raise ValueError(f"unknown group {listed(unknown)}; the bank has {listed(sorted(set(groups)))}")
        self._member = (groups[:, None] == np.array(list(self.limits), dtype=str)).astype(np.float32)
        self._least = np.array([least for least, _ in self.limits.values()])
        self._most = np.array([np.inf if most is None else most for _, most in self.limits.values()])
        # Only items that have an enemy get a row, so a large bank costs nothing.
        self._rivals = np.array(sorted({item for items in self.enemy_sets for item in items}), dtype=int)
        self._opposed = np.zeros((len(self._rivals),) * 2, np.float32)
        for items in self.enemy_sets:
            places = np.searchsorted(self._rivals, items)
            self._opposed[np.ix_(places, places)] = 1
        np.fill_diagonal(self._opposed, 0)
        for group, least, size in zip(self.limits, self._least, self._member.sum(axis=0), strict=True):
            if least > size:
                raise ValueError(f"group {group!r} needs at least {least} items, but the bank has {size:.0f}")
        if self._least.sum() > max_items:
            raise ValueError(f"the content minimums add up to {self._least.sum()}, more than max_items={max_items}")
        self._search = EnemySearch(self._opposed > 0, self._member[self._rivals] > 0)
        everything = np.ones((1, bank.n_items), bool)
        shortfall = self._shortfalls(everything, self._least[None])[0]
        if shortfall.any() and not self._search.safe_picks(everything[0, self._rivals], shortfall).any():
            raise ValueError("no test was found that meets the content minimums without giving two enemy items")
        self.has_minimums = bool(self._least.any())
        self._freeze()

    @property
    def limits(self) -> dict[str, tuple[int, int | None]]:
        return dict(self._limits)

    def __bool__(self) -> bool:
        return bool(self._limits or self.enemy_sets)

    def owed(self, given: np.ndarray) -> np.ndarray:
        """(tests, groups): how many items each test still lacks for each minimum."""
        return np.maximum(self._least - given @ self._member, 0)

    def allowed(self, state: State) -> np.ndarray:
        allowed = state.available & ((state.given @ self._member >= self._most) @ self._member.T == 0)
        allowed[:, self._rivals] &= state.given[:, self._rivals] @ self._opposed == 0
        if not (owed := self.owed(state.given)).any():
            return allowed
        if self.enemy_sets:
            allowed = self._without_dead_ends(allowed, owed)
        # When only just enough steps remain, a test gives what it owes.
        pressed = owed.any(axis=1) & (owed.sum(axis=1) >= self._max_items - state.steps)
        allowed[pressed] &= owed[pressed] @ self._member.T > 0
        return allowed

    def complete(self, state: State) -> np.ndarray:
        return np.logical_not(self.owed(state.given).any(axis=1))

    def completing(self, state: State) -> np.ndarray:
        return self.owed(state.given) @ self._member.T > 0

    def _without_dead_ends(self, allowed: np.ndarray, owed: np.ndarray) -> np.ndarray:
        """Drop items after which enemies would rule out a minimum."""
        safe = allowed.copy()
        shortfalls = self._shortfalls(allowed, owed)
        for row in np.flatnonzero(shortfalls.any(axis=1)):
            safe[row, self._rivals] = self._search.safe_picks(allowed[row, self._rivals], shortfalls[row])
        return np.where(safe.any(axis=1, keepdims=True), safe, allowed)

    def _shortfalls(self, allowed: np.ndarray, owed: np.ndarray) -> np.ndarray:
        """How many of the items owed to each group must come from among those that have enemies."""
        friendly = allowed @ self._member - allowed[:, self._rivals] @ self._member[self._rivals]
        return np.maximum(owed - friendly, 0).astype(int)


def _bounds(group: str, bounds: Sequence[int | None]) -> tuple[int, int | None]:
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(f"the limits of group {group!r} must be (minimum, maximum), not {bounds!r}")
    least = whole_number(bounds[0] or 0, f"the minimum of group {group!r}", 0)
    return least, None if bounds[1] is None else whole_number(bounds[1], f"the maximum of group {group!r}", least)


def _enemy_set(bank: ItemBank, items: Iterable[int | str]) -> tuple[int, ...]:
    is_list = isinstance(items, Iterable) and not isinstance(items, str)
    indices = sorted({bank.item_index(item) for item in items}) if is_list else []
    if len(indices) < 2:
        raise ValueError(f"each set of enemies must list at least two different items, not {items!r}")
    return tuple(indices)
