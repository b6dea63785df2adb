"""Brute-force answers that share no code with the package."""

import numpy as np
from scipy.special import log_ndtr, ndtr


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
        log_density += log_ndtr((2 * response - 1) * (points @ bank.loadings[item] + bank.intercepts[item]))
    weights = np.exp(log_density - log_density.max())
    return points, weights / weights.sum()


def moments(points, weights):
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def quantiles(values, weights, levels):
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def chances(bank, points):
    return ndtr(points @ bank.loadings.T + bank.intercepts)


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
