import numpy as np
import pytest

from cat_gym.numerics.rows import best_in_rows, count_in_rows, largest_in_rows
from cat_gym.posterior.integration import normalise_exponentials


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (7, 2), (5, 301)])
def test_rows_are_reduced_as_numpy_does(shape):
    values = np.asfortranarray(np.random.default_rng(0).normal(size=shape))
    np.testing.assert_array_equal(count_in_rows(values > -1.5), (values > -1.5).sum(axis=1))
    np.testing.assert_array_equal(largest_in_rows(values), values.max(axis=1))
    np.testing.assert_array_equal(best_in_rows(values, values < 1), np.where(values < 1, values, -9).argmax(axis=1))


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_any_allowed_value_beats_those_that_are_not(kind):
    values = np.array([[9, np.nan, -np.inf], [9, -np.inf, np.nan], [9, np.nan, -5], [9, 1, 1], [1, 2, 3]], kind)
    allowed = np.array([[False, True, True]] * 4 + [[False] * 3])
    assert best_in_rows(values, allowed).tolist() == [1, 1, 2, 1, 0]


@pytest.mark.parametrize("level", [-500, 0, 500])
def test_log_weights_of_either_sign_are_normalised(level):
    logs = (level + 3 * np.random.default_rng(0).normal(size=96)).astype(np.float32)
    logs[5] = -np.inf
    expected = np.exp(logs - logs.max())
    normalise_exponentials(logs)
    np.testing.assert_allclose(logs, expected / expected.sum(), rtol=1e-3, atol=1e-12)
