"""Random blueprints, each with a counter and an integer program of its own that share no code with the package."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

import cat_gym

CONDITIONS = {
    "A == 1": lambda row: row.A == 1,
    'B %in% c("x", "z")': lambda row: row.B in ("x", "z"),
    'A >= 1 & !B == "y"': lambda row: row.A >= 1 and isinstance(row.B, str) and row.B != "y",
    "TIME < 1.5 | A == 0": lambda row: row.TIME < 1.5 or row.A == 0,
    "is.na(B) | A == 2": lambda row: not isinstance(row.B, str) or row.A == 2,
}


class RandomBlueprint:
    """Bounds lie near the totals of a random test, so some blueprints are tight, and some impossible."""

    def __init__(self, seed, size, length, in_passages=None, rules=4):
        self.rng = rng = np.random.default_rng(seed)
        self.size, self.length, self.rows, self.totals, self.orders = size, length, [], [], {}
        count = size // 3 if (rng.random() < 0.5 if in_passages is None else in_passages) else 0
        self.passage = rng.permutation(np.arange(size) % (count + rng.integers(2)) if count else np.zeros(size, int))
        self.passage[self.passage == count] = -1
        self.items = pd.DataFrame(
            {"ID": [f"item{item + 1}" for item in range(size)], "A": rng.integers(3, size=size)}
            | {"B": rng.choice(["x", "y", "z", None], size), "TIME": rng.integers(5, 30, size) / 10}
            | ({"STID": [f"p{each}" if each >= 0 else None for each in self.passage]} if count else {})
        )
        self.texts = pd.DataFrame({"STID": [f"p{each}" for each in range(count)], "K": rng.integers(3, size=count)})
        self.typical = (
            np.argsort(self.passage + rng.random(size))[-length:] if count else rng.permutation(size)[:length]
        )
        self.each = (1, length)
        self._add("Number", "Item", "", np.ones(size), length, length)
        if count:
            self._add_passage_rules()
        for _ in range(rules):
            self._add_item_rule()
        if rng.random() < 0.35 and (not count or self.passage.min() >= 0):
            self.rows.append(("Order", "Item", "A", None, None))
            self.orders["Item"] = self.items.A.to_numpy()

    def _add(self, kind, what, condition, weights, low, high, written=True):
        self.rows.append((kind, what, condition, *((low, high) if written else (None, None))))
        self.totals += [(what, np.array(each, float), low, high) for each in np.atleast_2d(weights)]

    def _near(self, total, unit=1.0):
        low = max(total - unit * self.rng.integers(-1, 3), 0)
        return round(low, 2), round(low + unit * self.rng.integers(3), 2)

    def _add_passage_rules(self):
        rng, used, kind = self.rng, sorted(set(self.passage[self.typical]) - {-1}), self.texts.K.to_numpy()
        self.each = (int(rng.integers(1, 3)), int(rng.integers(3, 5)))
        self.rows.append(("Number", "Item", "Per Stimulus", *self.each))
        self._add("Number", "Stimulus", "", np.ones(len(kind)), max(len(used) - 1, 0), len(used) + rng.integers(2))
        matches = kind == kind[0]
        match rng.integers(5):
            case 0:
                self._add("Exclude", "Passage", 'STID == "p0"', np.arange(len(kind)) == 0, 0, 0, False)
            case 1:
                self._add("Include", "Set", 'STID == "p1"', np.arange(len(kind)) == 1, 1, 1, False)
            case 2:
                self._add("Count", "Testlet", f"K == {kind[0]}", matches, *self._near(matches[used].sum()))
            case 3:
                self._add("Sum", "Stimulus", "K", kind, *self._near(kind[used].sum()))
        if rng.random() < 0.3:
            self.rows.append(("Order", "Stimulus", "K", None, None))
            self.orders["Stimulus"] = kind

    def _add_item_rule(self):
        rng, time = self.rng, self.items.TIME.to_numpy()
        condition = rng.choice(list(CONDITIONS))
        holds = np.array([CONDITIONS[condition](row) for row in self.items.itertuples()])
        pair = rng.choice(self.size, 2, replace=False)
        named, is_named = f'ID %in% c("item{pair[0] + 1}", "item{pair[1] + 1}")', np.isin(np.arange(self.size), pair)
        match rng.integers(10) if holds.any() else 9:
            case 0:
                self._add(
                    "Sum",
                    "Item",
                    f"TIME[{condition}]",
                    time * holds,
                    *self._near((time * holds)[self.typical].sum(), 0.6),
                )
            case 1:
                low, high = self._near((time * holds)[self.typical].mean(), 0.25)
                self.rows.append(("Mean", "Item", f"TIME, {condition}", low, high))
                self.totals.append(("Item", time * holds, low * self.length, high * self.length))
            case 2:
                values = [each == self.items.A for each in set(self.items.A)]
                self._add("Number", "Item", "A", values, self.length // 4, self.length // 2 + 1)
            case 3:
                self._add(
                    "Include",
                    "Item",
                    f'ID == "item{self.typical[0] + 1}"',
                    np.eye(self.size)[self.typical[0]],
                    1,
                    1,
                    False,
                )
            case 4:
                self._add(
                    "AllOrNone", "Item", named, np.eye(self.size)[pair[0]] - np.eye(self.size)[pair[1]], 0, 0, False
                )
            case 9:
                self._add("Enemy", "Item", named, is_named, 0, 1, False)
            case _:
                self._add("Number", "Item", condition, holds, *self._near(holds[self.typical].sum()))

    def tables(self):
        constraints = pd.DataFrame(self.rows, columns=["TYPE", "WHAT", "CONDITION", "LB", "UB"])
        shuffled = self.items.sample(frac=1, random_state=0)  # so that nothing can rest on the bank's order
        return constraints, shuffled, self.texts if len(self.texts) else None

    def task(self, **settings):
        bank = cat_gym.ItemBank(np.linspace(0.5, 2, self.size)[:, None], np.sin(np.arange(self.size) * 2.0))
        return cat_gym.Task(bank, constraints=[cat_gym.load_blueprint(*self.tables())], **settings)

    def meets_totals(self, test):
        passages = [self.passage[item] for item in test if self.passage[item] >= 0]
        return all(self.each[0] <= passages.count(each) <= self.each[1] for each in passages) and all(
            low - 1e-9 <= weights[list(test if what == "Item" else set(passages))].sum() <= high + 1e-9
            for what, weights, low, high in self.totals
        )

    def is_in_order(self, test):
        runs = [(key, list(items)) for key, items in itertools.groupby(test, self.passage.__getitem__)]
        entered = [key for key, _ in runs if key >= 0]
        sequences = [self.orders["Stimulus"][entered]] if "Stimulus" in self.orders else []
        if (ranks := self.orders.get("Item")) is not None:
            varies = any(len(set(ranks[self.passage == each])) > 1 for each in range(len(self.texts)))
            if varies:
                sequences += [ranks[items] for _, items in runs]
            else:
                sequences.append(
                    [ranks[item] + 10 * self.orders.get("Stimulus", [0] * 99)[self.passage[item]] for item in test]
                )
        return len(entered) == len(set(entered)) and all(list(each) == sorted(each) for each in sequences)

    @cache  # noqa: B019
    def every_test(self):
        """By brute force, as sequences."""
        sets = filter(self.meets_totals, itertools.combinations(range(self.size), self.length))
        return [test for each in sets for test in itertools.permutations(each) if self.is_in_order(test)]

    def best(self, given, closed, values=None):
        """The greatest total of a test with `given` and none of `closed`, by HiGHS; None if there is no test."""
        count = len(self.texts)
        member = self.passage == np.arange(count)[:, None]
        rows = [
            LinearConstraint(
                np.r_[weights, [0] * count] if what == "Item" else np.r_[[0] * self.size, weights], low, high
            )
            for what, weights, low, high in self.totals
        ]
        if count:
            rows.append(LinearConstraint(np.c_[member, -self.each[0] * np.eye(count)], 0, np.inf))
            rows.append(LinearConstraint(np.c_[member, -self.each[1] * np.eye(count)], -np.inf, 0))
        low, high = np.zeros(self.size + count), np.ones(self.size + count)
        high[list(closed)] = 0
        low[list(given)] = high[list(given)] = 1
        costs = np.zeros(len(low)) if values is None else -np.r_[values, [0] * count]
        found = milp(costs, constraints=rows, integrality=np.ones(len(low)), bounds=Bounds(low, high))
        assert found.status in (0, 2)
        return None if found.status else -found.fun
