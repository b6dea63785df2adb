"""The density, its derivatives and the moves, against SciPy, differences and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from cat_gym.calibration.answers import Answers
from cat_gym.calibration.axes import move_axes
from cat_gym.calibration.chains import Chain
from cat_gym.calibration.marginal import log_likelihoods
from cat_gym.calibration.model import FitState, Model, trait_precision

TOPS = np.array([1, 3, 1, 2])
FREE = np.array([[1, 0], [1, 1], [1, 1], [0, 1]], bool)


def answers_of(scores, tops):
    """From (items, people), with −1 for none."""
    given = scores >= 0
    starts, people = np.cumsum([0, *given.sum(axis=1)]), np.nonzero(given)[1].astype(np.uint32)
    return Answers(starts, people, scores[given].astype(np.int8), tops, scores.shape[1])


def at_least(model, items, traits):
    """(scores from 0 to past the top, items, people): the chance of that score or more."""
    factors, tops = model.factors, model.answers.tops
    intercepts = np.cumsum([items[factors], *-np.exp(items[factors + 1 : -1])], axis=0)
    intercepts[np.arange(tops.max())[:, None] >= tops] = -np.inf
    guess = np.where((tops == 1) & bool(model.guessing), expit(items[-1]), 0)[:, None]
    curves = stats.norm.cdf(intercepts[..., None] + items[:factors].T @ traits)
    curves[0] = guess + (1 - guess) * curves[0]
    return np.array([np.ones_like(curves[0]), *curves, np.zeros_like(curves[0])]), intercepts


def log_chances(model, items, traits, scores):
    chances = 1e-300 - np.diff(at_least(model, items, traits)[0], axis=0)
    return np.where(scores >= 0, np.log(np.take_along_axis(chances, np.maximum(scores, 0)[None], axis=0)[0]), 0)


def example(guessing, people=40):
    rng = np.random.default_rng(0)
    scores = rng.integers(0, TOPS[:, None] + 1, (4, people))
    scores[2:][rng.random((2, people)) < 0.3] = -1
    model = Model(answers_of(scores, TOPS), FREE, guessing=guessing, correlated=True)
    items, traits = 0.6 * rng.normal(size=model.active.shape) * model.active, rng.normal(size=(2, people))
    return model, FitState(items, traits.astype(np.float32), np.array([[1, 0.6], [0.6, 1]])), scores


def differences(function, point, step=1e-4):
    return np.array(
        [function(point + move) - function(point - move) for move in step * np.eye(len(point))[..., None]]
    ) / (2 * step)


@pytest.mark.parametrize("guessing", [None, (2.0, 6.0)])
def test_densities_and_gradients(guessing):
    model, state, scores = example(guessing)

    def of_items(items):
        intercepts, guess = at_least(model, items, state.traits)[1], expit(items[-1])
        prior = stats.norm.logpdf(items[:2], scale=1.5).sum(axis=0) + (items[3:-1] * model.active[3:-1]).sum(axis=0)
        prior += np.where(np.isfinite(intercepts), stats.norm.logpdf(intercepts, scale=TOPS + 1), 0).sum(axis=0)
        prior += (TOPS == 1) * (stats.beta.logpdf(guess, *guessing) + np.log(guess * (1 - guess)) if guessing else 0)
        return prior + log_chances(model, items, state.traits, scores).sum(axis=1)

    def of_traits(traits):
        prior = stats.multivariate_normal(cov=state.correlation).logpdf(traits.T)
        return prior + log_chances(model, state.items, traits, scores).sum(axis=0)

    (values, slopes), other = model.item_density(state.traits, state.items), state.items / 2
    np.testing.assert_allclose(slopes, differences(of_items, state.items) * model.active, atol=0.01)
    change = values - model.item_density(state.traits, other)[0]
    np.testing.assert_allclose(change, of_items(state.items) - of_items(other), atol=0.01)
    values, slopes = model.trait_density(model.natural(state.items), trait_precision(state), state.traits)
    np.testing.assert_allclose(slopes, differences(of_traits, state.traits.astype(float)), atol=0.002)
    assert np.ptp(values - of_traits(state.traits)) < 0.002


def test_a_very_surprising_answer_keeps_its_likelihood():
    model = Model(answers_of(np.array([[1], [1]]), np.array([1, 2])), np.ones((2, 1), bool))
    natural = np.array([[10.0, 10], [0, 10], [0, 9], [0, 0]])
    value = model.trait_density(natural, np.zeros((1, 1), np.float32), np.float32([[-3]]))[0]
    assert value[0] == pytest.approx(stats.norm.logcdf(-30) + stats.norm.logcdf(-20), abs=0.01)


@pytest.mark.parametrize("guessing", [None, (2.0, 6.0)])
def test_information_is_the_curvature_on_answers_that_follow_the_model(guessing):
    model, state, _ = example(guessing, 30_000)
    uniform = np.random.default_rng(1).random((4, 30_000))
    model = replace(
        model, answers=answers_of((at_least(model, state.items, state.traits)[0] > uniform).sum(0) - 1, TOPS)
    )
    of_people, of_items = model.information(state)
    curvature = -differences(lambda items: model.item_density(state.traits, items * model.active)[1], state.items, 0.01)
    fitted = model.active.T[:, None] & model.active.T[:, :, None]
    np.testing.assert_allclose(of_items[fitted], curvature.T[fitted], rtol=0.04, atol=120)
    given = model.natural(state.items), trait_precision(state)
    curvature = -differences(lambda traits: model.trait_density(*given, np.float32(traits))[1], state.traits, 0.01)
    np.testing.assert_allclose(of_people.mean(axis=0), curvature.mean(axis=2), atol=0.01)


def test_marginal_likelihoods_match_quadrature():
    model, state, scores = example((2.0, 6.0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    grid = np.linalg.cholesky(state.correlation) @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    at_nodes = [log_chances(model, state.items, grid, row[:, None].repeat(225, 1)).sum(axis=0) for row in scores.T]
    exact = logsumexp(at_nodes, axis=1, b=np.outer(weights, weights).ravel() / (2 * np.pi))
    errors = log_likelihoods(model, state.items, state.correlation, np.random.default_rng(0)) - exact
    assert abs(errors.mean()) < 0.01
    assert np.abs(errors).max() < 0.1


def from_the_prior(model, rng):
    factors, tops = model.factors, model.answers.tops
    natural = rng.normal(size=model.active.shape) * model.loading_sd
    intercepts = np.where(model.active[factors:-1], rng.normal(size=(tops.max(), len(tops))) * (tops + 1), -99)
    natural[factors:-1], natural[-1] = -np.sort(-intercepts, axis=0), rng.beta(*model.guessing or (1, 1), len(tops))
    correlation = np.eye(factors)
    while model.correlated:  # uniform over the matrices that are positive definite
        lower = np.tril(rng.uniform(-1, 1, (factors, factors)), -1)
        if np.linalg.eigvalsh(correlation := np.eye(factors) + lower + lower.T)[0] > 0:
            break
    traits = np.linalg.cholesky(correlation) @ rng.normal(size=(factors, model.answers.n_people))
    return FitState(model.unbounded(natural), traits.astype(np.float32), correlation)


def measures(model, state):
    """Figures that turning the factors leaves alone."""
    loadings, traits = state.items[: model.factors], state.traits
    sizes = [np.square(loadings).sum(), np.square(traits).mean(), np.square(traits.mean(axis=1)).sum()]
    angles = [np.square(state.correlation).sum(), np.square(traits @ traits.T).sum() ** 0.5]
    return np.log([*sizes, *angles, *np.square(state.items[model.factors :]).sum(axis=1) + 0.1])


def assert_unchanged(before, after):
    changes = np.array(after) - before
    assert np.abs(changes).mean() > 0.02
    assert np.all(np.abs(changes.mean(axis=0)) <= 3.5 * changes.std(axis=0) / np.sqrt(len(changes)))


@pytest.mark.parametrize("correlated", [False, True])
def test_moves_of_the_axes_keep_the_prior_and_every_chance(correlated):
    free = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [1, 0, 1]], bool)
    model = Model(answers_of(np.zeros((4, 5), int), TOPS), free, loading_sd=0.8, correlated=correlated)
    rng, before, after = np.random.default_rng(0), [], []
    for _ in range(2500):
        state = from_the_prior(model, rng)
        before.append(measures(model, state))
        predictors = state.items[:3].T @ state.traits + state.items[3, :, None]
        move_axes(model, state, rng)
        after.append(measures(model, state))
        assert np.abs(state.items[:3].T @ state.traits + state.items[3, :, None] - predictors).max() < 1e-4
    assert_unchanged(before, after)


@pytest.mark.parametrize("free", [FREE, np.ones((4, 2), bool)], ids=["correlated", "exploratory"])
def test_sweeps_leave_the_joint_distribution_alone(free):
    """Parameters from the prior are a posterior draw given their own answers, and must still be after sweeps."""
    rng, before, after = np.random.default_rng(0), [], []
    model = Model(answers_of(np.zeros((4, 6), int), TOPS), free, 0.8, not free.all(), (2.0, 6.0))
    chain = Chain(model, from_the_prior(model, rng), rng)
    for _ in range(1000):
        chain.state = from_the_prior(model, rng)
        scores = (at_least(model, chain.state.items, chain.state.traits)[0] > rng.random((4, 6))).sum(axis=0) - 1
        chain.model = replace(model, answers=answers_of(np.where(np.eye(4, 6), -1, scores), TOPS))
        before.append(measures(model, chain.state))
        chain.sweep()
        chain.sweep()
        after.append(measures(model, chain.state))
    assert_unchanged(before, after)
