"""Whether a person's answers are as likely as the model expects: Snijders's (2001) corrected lz, for any items."""

import numpy as np
from scipy.special import ndtri

from cat_gym.items.exact import score_chances
from cat_gym.items.parameters import ItemModels

ALARM_RATE = 0.01
MISFIT_BELOW = float(ndtri(ALARM_RATE))
FEWEST_ANSWERS = 5  # beyond one for each factor
FIT_TITLES = ("fit", "misfit")
_STEP, _LEAST_CHANCE, _LEAST_VARIANCE = 1e-4, 1e-12, 1e-4
_CELLS_AT_ONCE = 1 << 18


def person_fit(models: ItemModels, answers: np.ndarray, means: np.ndarray) -> np.ndarray:
    """(people,): about standard normal under the model, and low for odd answers. NaN where too few tell.

    :param answers: (people, items), coded.
    :param means: (people, factors): the estimates from those answers.
    """
    step = max(_CELLS_AT_ONCE // answers.shape[1], 1)
    parts = [_fit(models, answers[at : at + step], means[at : at + step]) for at in range(0, len(answers), step)]
    return np.concatenate(parts)


def reported(fit: float) -> dict[str, float | bool | None]:
    """As a table or a response gives it. Both are None where too few answers tell."""
    values = (None, None) if np.isnan(fit) else (round(fit, 2) + 0.0, fit < MISFIT_BELOW)
    return dict(zip(FIT_TITLES, values, strict=True))


def _fit(models: ItemModels, answers: np.ndarray, means: np.ndarray) -> np.ndarray:
    (person, item), people = np.nonzero(answers), len(answers)
    loadings, given = models.loadings[0, item], (np.arange(len(item)), answers[person, item].clip(0))
    intercepts = models.intercepts[:1, item] + (loadings * means[person]).sum(axis=1)[:, None]
    own = (np.ones((1, len(item), 1)), intercepts, models.lower[:1, item], *(each[item] for each in models[3:6]))
    each_answer = ItemModels._make([*map(np.ascontiguousarray, own), models.logistic])
    chances, nudged = score_chances(each_answer, np.array([[0.0], [_STEP]]), 0)
    logs = np.log(chances.clip(_LEAST_CHANCE))
    slopes = (np.log(nudged.clip(_LEAST_CHANCE)) - logs) / _STEP
    logs, slopes = (each - (chances * each).sum(axis=1, keepdims=True) for each in (logs, slopes))

    def summed(values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
        return np.transpose([np.bincount(person, each, people) for each in columns]).reshape(people, *values.shape[1:])

    # What the trait's estimate has absorbed is taken out of each answer's log chance.
    information = summed((chances * slopes**2).sum(axis=1)[:, None, None] * loadings[:, None] * loadings[..., None])
    shared = summed((chances * logs * slopes).sum(axis=1)[:, None] * loadings)
    weights = (np.linalg.pinv(information, rcond=1e-9, hermitian=True) @ shared[..., None])[..., 0]
    left = logs - (weights[person] * loadings).sum(axis=1)[:, None] * slopes
    variance, third = (summed((chances * left**power).sum(axis=1)) for power in (2, 3))
    tells = (variance > _LEAST_VARIANCE) & (np.bincount(person, minlength=people) >= FEWEST_ANSWERS + means.shape[1])
    deviation = np.sqrt(np.where(tells, variance, np.nan))
    return _unskewed(summed(left[given]) / deviation, third / deviation**3)


def _unskewed(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Wilson and Hilferty's transformation. A short test's lz has a long lower tail, which would raise false alarms."""
    skew = skew.clip(-4, -1e-6)
    return 6 / skew * (np.cbrt((1 + skew * z / 2).clip(0.05)) - 1) + skew / 6
