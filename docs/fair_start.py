"""Prints training.md's table of validation lengths before and after a short run of each stock algorithm."""

import tempfile

from cat_gym import CATEnv
from cat_gym.agents import TrainingSettings, train
from cat_gym.wrappers import FlatObservation

ENVS = {
    "pcat-cog": lambda: CATEnv("pcat-cog", max_items=50),
    "pcat-cog, flat": lambda: FlatObservation(CATEnv("pcat-cog", max_items=50)),
}

if __name__ == "__main__":
    for algo in ("maskable-ppo", "sb3-ppo", "sb3-a2c", "sb3-dqn"):
        cells = []
        for make_env in ENVS.values():
            with tempfile.TemporaryDirectory() as out:
                settings = TrainingSettings(algo, steps=100_000, validation_examinees=200)
                first, *_, last = train(make_env=make_env, out=out, settings=settings, progress_bar=False).validations
            cells.append(f"{first['length']:.1f} → {last['length']:.1f}")
        print(f"| `{algo}` | {' | '.join(cells)} |", flush=True)
