"""What the pattern of missing answers leaves unknown."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cat_gym.calibration.answers import Answers
from cat_gym.checks import listed
from cat_gym.io.tables import notice


def name_unlinked_forms(answers: Answers, items: Sequence[str]) -> None:
    if (answers.answered == answers.n_people).any():
        return
    # Each item is linked to the last one that each of its people answered before it.
    last, earlier = np.full(answers.n_people, -1, np.int32), []
    for item, people in enumerate(np.split(answers.people, answers.starts[1:-1])):
        before = last[people]
        earlier.append(np.unique(before[before >= 0]))
        last[people] = item
    starts = np.cumsum([0, *map(len, earlier)])
    links = sparse.csr_array((np.ones(starts[-1], bool), np.concatenate(earlier), starts), (len(items), len(items)))
    count, forms = connected_components(links, directed=False)
    if count > 1:
        firsts = listed(items[item] for item in np.unique(forms, return_index=True)[1])
        notice(
            f"the items fall into {count} sets that share no people, so they are on one scale only if their groups of "
            f"people are alike. The sets begin with: {firsts}"
        )


def name_unseen_correlations(answers: Answers, free: np.ndarray, factors: Sequence[str]) -> None:
    measured = np.zeros((len(factors), answers.n_people), bool)
    for loads, people in zip(free, np.split(answers.people, answers.starts[1:-1]), strict=True):
        measured[np.ix_(loads, people)] = True
    pairs = combinations(range(len(factors)), 2)
    if unseen := [f"{factors[a]} and {factors[b]}" for a, b in pairs if not (measured[a] & measured[b]).any()]:
        notice(f"nobody answered items of both factors, so the prior sets the correlation of: {listed(unseen)}")
