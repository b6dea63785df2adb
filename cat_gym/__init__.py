"""Multidimensional computerized adaptive testing as a Gymnasium environment. Importing it registers `CATEnv-v0`."""

import gymnasium

from cat_gym.bank import BUILTIN_BANKS, ItemBank, generate_bank, load_bank, save_bank
from cat_gym.episode.task import Task
from cat_gym.version import __version__

gymnasium.register(
    "CATEnv-v0", entry_point="cat_gym.envs.single:CATEnv", vector_entry_point="cat_gym.envs.vector:CATVectorEnv"
)
