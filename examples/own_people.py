"""People of your own: a fifth of their answers are guesses, which the bank's model knows nothing of."""

import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline


def careless(rng: np.random.Generator, bank: cat_gym.ItemBank, n: int) -> tuple[np.ndarray, np.ndarray]:
    traits = rng.multivariate_normal(bank.prior_mean, bank.prior_cov, n)
    chance = bank.chances(traits)[..., 1]  # (n, items), of a right answer
    chance = np.where(rng.random(chance.shape) < 0.2, 0.5, chance)
    return traits, rng.random(chance.shape) < chance


if __name__ == "__main__":
    task = cat_gym.Task("mcas-grade8", max_items=50, people=careless)
    agents = {name: make_baseline(name, task) for name in ("best-rule", "max-info")}
    print(cat_gym.compare(agents, task, examinees=100, curve_examinees=0, equal_error=False).table())
