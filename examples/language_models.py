"""One adaptive test across several benchmarks, which predicts a language model's score on each whole benchmark.

`python language_models.py` runs on a small simulated stand-in. For real results, give the files and a split:
`python language_models.py answers.csv groups.csv full-scores.csv 1800`.
"""

import sys

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import cat_gym
from cat_gym.baselines import make_baseline


class Predictor:
    """Full scores from trait estimates: a plane, and kernel ridge regression on what the plane misses."""

    def __init__(self, traits, scores, width=18.0, ridge=0.3):
        self.plane = np.linalg.lstsq(with_ones(traits), scores)[0]
        self.width, self.known = width, with_ones(traits) @ self.plane
        self.weights = np.linalg.solve(self.kernel(self.known) + ridge * np.eye(len(traits)), scores - self.known)

    def kernel(self, points):
        return np.exp(-cdist(points, self.known) / self.width)

    def __call__(self, traits):
        points = with_ones(traits) @ self.plane
        return np.clip(points + self.kernel(points) @ self.weights, 0, 100)


def with_ones(traits):
    return np.column_stack([traits, np.ones(len(traits))])


def joined(banks, answers, scores):
    """One bank from a bank for each benchmark. The skills are correlated, so every answer tells of them all.

    A skill's sd is made its full score's over ten. The least summed variance is then the least error in points.
    """
    skills = np.hstack([cat_gym.score(bank, answers[list(bank.item_names)].to_numpy()).mean for bank in banks])
    spread = scores.std(axis=0) / 10
    return cat_gym.ItemBank(
        block_diag(*(bank.loadings for bank in banks)) / spread,
        np.concatenate([bank.intercepts for bank in banks]),
        item_names=[name for bank in banks for name in bank.item_names],
        prior_cov=np.corrcoef(skills.T) * np.outer(spread, spread),
    )


def examine(ask, task, rule):
    """Test one model. `ask(name)` puts that question to it, and says whether it was right."""
    test = cat_gym.LiveTest(rule, task)
    while not test.finished:
        test.record(ask(task.bank.item_names[test.next_item()]))
    return test.estimate().mean


def replay(bank, answers, length):
    """The estimates of models whose answers are on record, so that asking is a look-up."""
    task = cat_gym.Task(bank, fixed_length=length, max_items=length)
    rule = make_baseline("min-variance", task)
    return np.array([examine(row.get, task, rule) for row in answers.to_dict("records")])


def at_random(bank, answers, length):
    asked = np.random.default_rng(0).random(answers.shape).argsort(axis=1) < length
    return cat_gym.score(bank, np.where(asked, answers, np.nan)).mean


def study(answers, benchmark_of, scores, known, length):
    """Each way's absolute errors (models, benchmarks) after the first `known` models, which fit everything."""
    names, truth = list(scores.columns), scores.loc[answers.index].to_numpy()

    def errors(traits, columns=slice(None)):
        return np.abs(Predictor(traits[:known], truth[:known, columns])(traits[known:]) - truth[known:, columns])

    banks = []
    for name in names:
        own = answers.loc[:, benchmark_of[answers.columns].to_numpy() == name]
        banks.append(cat_gym.calibrate(own.to_numpy()[:known], quick=True).bank.replace(item_names=own.columns))
    bank = joined(banks, answers[:known], truth[:known])
    answers = answers[list(bank.item_names)]
    separate = [replay(alone, answers, length // len(names)) for alone in banks]
    return {
        "one adaptive test": errors(replay(bank, answers, length)),
        "a test for each benchmark": np.hstack([errors(traits, [k]) for k, traits in enumerate(separate)]),
        "those tests, predicting together": errors(np.hstack(separate)),
        "random questions": errors(at_random(bank, answers, length)),
        "every question": errors(cat_gym.score(bank, answers.to_numpy()).mean),
    }


def stand_in(models=120, questions=30):
    """Three benchmarks of related skills. A full score is the expected share right."""
    rng, names = np.random.default_rng(0), ["reasoning", "sums", "facts"]
    own = np.repeat(np.eye(3), questions, axis=0)
    bank = cat_gym.ItemBank(own * rng.uniform(0.8, 2, own.shape), rng.normal(size=len(own)))
    skills = rng.multivariate_normal(np.zeros(3), 0.85 + 0.15 * np.eye(3), models)
    chances = bank.chances(skills)[..., 1]
    answers = pd.DataFrame(1 * (rng.random(chances.shape) < chances), columns=bank.item_names)
    scores = pd.DataFrame(100 * chances @ own / questions, columns=names)
    return answers, pd.Series(np.repeat(names, questions), bank.item_names), scores


if __name__ == "__main__":
    if len(sys.argv) == 5:
        answers, groups, scores = (pd.read_csv(path, index_col=0) for path in sys.argv[1:4])
        found = study(answers, groups["group"], scores, int(sys.argv[4]), length=50)
    elif len(sys.argv) == 1:
        answers, groups, scores = stand_in()
        found = study(answers, groups, scores, known=90, length=6)
    else:
        sys.exit(__doc__)
    table = pd.DataFrame({way: errors.mean(axis=0) for way, errors in found.items()}, scores.columns).T
    table["mean"] = table.mean(axis=1)
    table["± 95%"] = [1.96 * errors.mean(axis=1).std() / np.sqrt(len(errors)) for errors in found.values()]
    print(f"Mean absolute error in points, on held-out models:\n{table.round(2).to_string()}")
