"""Brute-force answers that share no code with the package."""

import numpy as np
from scipy.special import log_expit, log_ndtr, log_softmax


def log_chances(bank, item, points):
    """(points, scores), straight from each model's definition."""
    steps = np.atleast_1d(bank.intercepts[item])
    x = (points @ bank.loadings[item])[:, None] + steps[~np.isnan(steps)]
    if bank.kinds[item] == "partial-credit":
        return log_softmax(np.pad(1.702 * x.cumsum(axis=1), ((0, 0), (1, 0))), axis=1)
    log_curve = log_ndtr if bank.link == "probit" else lambda x: log_expit(1.702 * x)
    with np.errstate(divide="ignore"):
        if bank.kinds[item] == "binary":
            lower, upper = bank.lower[item], bank.upper[item]
            return np.logaddexp(np.log([1 - upper, lower]), np.log(upper - lower) + log_curve(x * [-1, 1]))
        high, low = (
            np.pad(x, ((0, 0), (1, 0)), constant_values=np.inf),
            np.pad(x, ((0, 0), (0, 1)), constant_values=-np.inf),
        )
        high, low = np.where(high + low > 0, [-low, -high], [high, low])
        return log_curve(high) + np.log(-np.expm1(log_curve(low) - log_curve(high)))


def grid_posterior(bank, items, responses, size=301, reach=6.0):
    """Points (n, K) and weights on a plain grid, for one to three factors."""
    axes = [
        mean + np.sqrt(variance) * np.linspace(-reach, reach, size)
        for mean, variance in zip(bank.prior_mean, np.diag(bank.prior_cov), strict=True)
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, bank.n_factors)
    centred = points - bank.prior_mean
    log_density = -0.5 * np.sum(centred @ np.linalg.inv(bank.prior_cov) * centred, axis=1)
    for item, response in zip(items, responses, strict=True):
        log_density += log_chances(bank, item, points)[:, int(response)]
    weights = np.exp(log_density - log_density.max())
    return points, weights / weights.sum()


def moments(points, weights):
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def quantiles(values, weights, levels):
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def chances(bank, points):
    """(points, items): the expected score as a share of the top score, which is the chance of a right answer."""
    tables = (np.exp(log_chances(bank, item, points)) for item in range(bank.n_items))
    return np.column_stack([table @ np.linspace(0, 1, table.shape[1]) for table in tables])


def gain_of(bank, points, weights):
    """(items, factors): the share of each variance removed, from the posterior that each score would lead to."""
    after = np.zeros((bank.n_items, bank.n_factors))
    for item in range(bank.n_items):
        for branch in weights * np.exp(log_chances(bank, item, points)).T:
            after[item] += branch.sum() * np.diag(moments(points, branch / (branch.sum() or 1))[1])
    return 1 - after / np.diag(moments(points, weights)[1])


def psi(probabilities, weights):
    mean = weights @ probabilities
    deciles = [quantiles(column, weights, np.arange(1, 10) / 10) for column in probabilities.T]
    return np.column_stack([mean, weights @ (probabilities - mean) ** 2, deciles])


def gain(probabilities, points, weights):
    """The share of each variance removed, from the two posteriors that each item could lead to."""
    before = np.diag(moments(points, weights)[1])
    rows = []
    for column in probabilities.T:
        branches = [weights * column, weights * (1 - column)]
        after = sum(w.sum() * np.diag(moments(points, w / w.sum())[1]) for w in branches if w.sum() > 0)
        rows.append(1 - after / before)
    return np.array(rows)


def observe(task, items, responses):
    """The env's observation after these answers."""
    from cat_gym import CATEnv

    env = CATEnv(task=task, threshold=1e-9, max_items=max(len(items), 1) + 1)
    answers = np.ones(task.bank.n_items)
    answers[list(items)] = responses
    observation, _ = env.reset(seed=0, options={"responses": answers})
    for item in items:
        observation = env.step(item)[0]
    return observation


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
