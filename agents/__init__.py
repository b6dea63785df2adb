"""Learned agents on Stable-Baselines3. Importing this imports torch."""

from cat_gym.agents.any_bank.algorithm import BankPlanner
from cat_gym.agents.any_bank.policy import PlannerPolicy
from cat_gym.agents.attention import AnswerAttentionExtractor
from cat_gym.agents.bank_network import BankSetExtractor
from cat_gym.agents.dqn.algorithm import MaskedDoubleDQN
from cat_gym.agents.dqn.policies import AttentionPolicy, DeepSetsPolicy, LightPolicy, PaperPolicy, ShortlistPolicy
from cat_gym.agents.evolution.algorithm import EvolutionStrategy
from cat_gym.agents.evolution.policies import CorrectedRulePolicy, LinearPolicy
from cat_gym.agents.export import export_onnx
from cat_gym.agents.flat_policy import MaskedMlpDQNPolicy, MaskedMlpPolicy
from cat_gym.agents.loading import load_agent
from cat_gym.agents.lookahead.algorithm import LookaheadPPO
from cat_gym.agents.lookahead.policy import LookaheadPolicy
from cat_gym.agents.networks import DeepSetsExtractor, ItemScoreExtractor, SharedItemHead
from cat_gym.agents.policies import MaskableSharedHeadPolicy, SharedHeadDQNPolicy, SharedHeadPolicy
from cat_gym.agents.registry import ALGORITHMS
from cat_gym.agents.training.run import train
from cat_gym.agents.training.settings import TrainingSettings
from cat_gym.agents.values.algorithm import ValueLookahead
from cat_gym.agents.values.policy import ValuePolicy
from cat_gym.agents.vec_env import CATVecEnv, normalize
from cat_gym.wrapping.policy_agent import PolicyAgent

__all__ = [
    "ALGORITHMS",
    "AnswerAttentionExtractor",
    "AttentionPolicy",
    "BankPlanner",
    "BankSetExtractor",
    "CATVecEnv",
    "CorrectedRulePolicy",
    "DeepSetsExtractor",
    "DeepSetsPolicy",
    "EvolutionStrategy",
    "ItemScoreExtractor",
    "LightPolicy",
    "LinearPolicy",
    "LookaheadPPO",
    "LookaheadPolicy",
    "MaskableSharedHeadPolicy",
    "MaskedDoubleDQN",
    "MaskedMlpDQNPolicy",
    "MaskedMlpPolicy",
    "PaperPolicy",
    "PlannerPolicy",
    "PolicyAgent",
    "SharedHeadDQNPolicy",
    "SharedHeadPolicy",
    "SharedItemHead",
    "ShortlistPolicy",
    "TrainingSettings",
    "ValueLookahead",
    "ValuePolicy",
    "export_onnx",
    "load_agent",
    "normalize",
    "train",
]
