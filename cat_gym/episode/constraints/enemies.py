"""Whether content minimums can still be met when some items exclude each other."""

import numpy as np

_MOST_NODES = 5_000  # the problem is NP-hard; a pick that is not proved safe within this many steps counts as unsafe


def _bits(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


class EnemySearch:
    """Over the items that have enemies: `opposed` is (items, items) and `member` is (items, groups)."""

    def __init__(self, opposed: np.ndarray, member: np.ndarray) -> None:
        self._enemies = [_bits(row) for row in opposed]
        self._groups = [_bits(column) for column in member.T]

    def safe_picks(self, is_open: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
        """The open items after which enough others, no two of them enemies, remain to cover each group's shortfall."""
        safe, start = np.zeros(len(is_open), bool), (_bits(is_open), tuple(shortfall.tolist()))
        known = self._completion(*start)
        for item in np.flatnonzero(is_open).tolist():
            spares_known = known is not None and not known & self._enemies[item]
            safe[item] = spares_known or self._completion(*self._after(item, *start)) is not None
        return safe

    def _after(self, item: int, open_items: int, shortfall: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        left = tuple(max(count - (group >> item & 1), 0) for count, group in zip(shortfall, self._groups, strict=True))
        return open_items & ~self._enemies[item] & ~(1 << item), left

    def _completion(self, open_items: int, shortfall: tuple[int, ...]) -> int | None:
        """A set of items that covers the shortfall, by depth-first search."""
        stack = [(0, open_items, shortfall)]
        for _ in range(_MOST_NODES):
            if not stack:
                break
            chosen, open_items, shortfall = stack.pop()
            needs = [(open_items & group, count) for count, group in zip(shortfall, self._groups, strict=True) if count]
            if not needs:
                return chosen
            pool, count = min(needs, key=lambda need: need[0].bit_count() - need[1])
            if pool.bit_count() >= count:
                candidates = (item for item in range(pool.bit_length()) if pool >> item & 1)
                item = min(candidates, key=lambda item: (self._enemies[item] & open_items).bit_count())
                stack.append((chosen, open_items & ~(1 << item), shortfall))
                stack.append((chosen | 1 << item, *self._after(item, open_items, shortfall)))
        return None
