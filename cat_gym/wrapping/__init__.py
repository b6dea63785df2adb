"""Users' wrappers, honoured or refused. The rest of the package needs only the names here."""

from cat_gym.wrapping.adapters import adapted
from cat_gym.wrapping.layers import Layers, Statistics, is_seen_by_agent, layers_of, plain_task

__all__ = ["Layers", "Statistics", "adapted", "is_seen_by_agent", "layers_of", "plain_task"]
