import numpy as np
import oracles
import pytest
from kinds import bank_of, some_answers

from cat_gym import Task
from cat_gym.baselines import make_baseline


def criteria(bank, item, points, weights):
    mean, cov = oracles.moments(points, weights)
    logs = oracles.log_chances(bank, item, points)
    chances, at_mean = np.exp(logs), np.exp(oracles.log_chances(bank, item, mean[None]))[0]
    expected, share = weights @ chances, chances @ np.linspace(0, 1, logs.shape[1])
    removed = np.diag(cov) - sum(
        w.sum() * np.diag(oracles.moments(points, w / w.sum())[1]) for w in weights * chances.T
    )
    steps = 1e-5 * np.eye(len(mean))
    slopes = (oracles.log_chances(bank, item, mean + steps) - oracles.log_chances(bank, item, mean - steps)) / 2e-5
    information = slopes * at_mean @ slopes.T
    after = np.linalg.inv(np.linalg.inv(cov) + information)
    return {
        "eap": at_mean @ (np.log(at_mean) - weights @ logs),
        "max-pos": expected @ (np.log(expected) - weights @ logs),
        "mi": weights @ (chances * (logs - np.log(expected))).sum(axis=1),
        "max-var": weights @ (share - weights @ share) ** 2,
        "target-variance": np.diag(cov) ** 5 @ removed,
        "min-variance": removed.sum(),
        "max-info": np.trace(information),
        "a-optimal": np.trace(cov - after),
        "d-optimal": np.log(np.linalg.det(cov) / np.linalg.det(after)),
    }


@pytest.mark.parametrize("kind", ["probit", "four-parameter", "probit-graded", "mixed"])
def test_every_rule_matches_its_equation(kind):
    bank = bank_of("logistic", 2, slope=1.2).nearest_probit() if kind == "probit" else bank_of(kind, 2, slope=1.2)
    task, (items, scores) = Task(bank), some_answers(bank, np.random.default_rng(0), 5)
    observation = {key: value[None] for key, value in oracles.observe(task, items, scores).items()}
    allowed = np.flatnonzero(observation["action_mask"][0])
    grid = oracles.grid_posterior(bank, items, scores, 101)
    expected = [criteria(bank, item, *grid) for item in allowed]
    for name in expected[0]:
        values = np.array([row[name] for row in expected])
        found = make_baseline(name, task).scores(observation)[0, allowed]
        np.testing.assert_allclose(found, values, atol=0.02 * values.max(), err_msg=name)


def test_a_score_of_two_is_not_taken_for_an_open_item():
    task = Task(bank_of("graded"))
    rows = [oracles.observe(task, *answers) for answers in (([0], [2]), ([], []))]
    batch = {key: np.stack([row[key] for row in rows]) for key in ("responses", "action_mask")}
    first, second = make_baseline("mi", task).scores(batch)
    assert first[1:].sum() < second[1:].sum()
