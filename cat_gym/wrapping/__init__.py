"""Users' wrappers, honoured or refused. The rest of the package needs only the names here.

1. `layers_of` takes an env apart, and `kinds` says what each of its wrappers may change.
2. `copies` makes more such envs: with the user's `make_env`, or else by copying the one that was built.
3. `replay` tests people in those. The env at the bottom of each is told whom to test, so no wrapper can change that.
4. `adapted` sends an agent that way if the wrappers bear on it, and otherwise leaves it on the plain, faster batch.

`vec_env` does the same for training, and `policy_agent` masks a model. They stand apart because they import torch.
"""

from cat_gym.wrapping.adapters import adapted
from cat_gym.wrapping.layers import Layers, MakeEnv, Statistics, is_seen_by_agent, layers_of, plain_task

__all__ = ["Layers", "MakeEnv", "Statistics", "adapted", "is_seen_by_agent", "layers_of", "plain_task"]
