import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from torch import nn

from cat_gym.agents import (
    CATVecEnv,
    MaskableSharedHeadPolicy,
    MaskedDoubleDQN,
    PolicyAgent,
    SharedHeadDQNPolicy,
    SharedHeadPolicy,
)

ON_POLICY = {"n_steps": 8, "batch_size": 16, "n_epochs": 1}
OFF_POLICY = {"buffer_size": 100, "learning_starts": 2, "batch_size": 8}
STOCK = [
    (PPO, SharedHeadPolicy, ON_POLICY),
    (MaskablePPO, MaskableSharedHeadPolicy, ON_POLICY),
    (DQN, SharedHeadDQNPolicy, OFF_POLICY),
]
ALL = [*STOCK, (MaskedDoubleDQN, "ShortlistPolicy", OFF_POLICY)]


def build(case, **keywords):
    algorithm, policy, options = case
    return algorithm(policy, CATVecEnv(2, "pcat-cog", max_items=6), policy_kwargs=keywords, seed=0, **options)


def scores(policy):
    return PolicyAgent(policy).scores(CATVecEnv(1, "pcat-cog", max_items=6).reset())


@pytest.mark.parametrize("case", ALL)
def test_layers_activation_and_optimiser_are_used_trained_and_saved(case, tmp_path):
    model = build(case, net_arch=[7, 9], activation_fn="Tanh", optimizer_class="RMSprop")
    kinds = {type(module) for module in model.policy.modules()}
    assert nn.Tanh in kinds
    assert nn.ReLU not in kinds
    assert type(model.policy.optimizer) is torch.optim.RMSprop
    added = [weight for weight in model.policy.optimizer.param_groups[-1]["params"] if weight.shape == (9, 7)]
    before = [weight.clone() for weight in added]
    model.learn(32)
    assert added
    assert not any(map(torch.equal, before, added))
    model.policy.save(tmp_path / "policy")
    np.testing.assert_array_equal(scores(type(model.policy).load(tmp_path / "policy")), scores(model.policy))


@pytest.mark.parametrize("case", STOCK)
def test_weights_from_when_the_keywords_were_ignored_choose_as_they_did(case):
    plain, asked = build(case).policy, build(case, net_arch=[7], activation_fn=nn.Tanh)
    with pytest.warns(UserWarning, match="trained without net_arch"):
        asked.policy.load_state_dict(plain.state_dict())
    np.testing.assert_array_equal(scores(asked.policy), scores(plain))
    assert not np.array_equal(scores(asked.learn(32).policy), scores(plain))


def test_keywords_for_continuous_actions_are_named():
    with pytest.warns(UserWarning, match="log_std_init is for continuous actions"):
        build(STOCK[0], log_std_init=-1)


def test_orthogonal_weights_and_separate_extractors():
    policy = build(STOCK[0], ortho_init=True, share_features_extractor=False, net_arch={"vf": [5]}).policy
    weight = policy.mlp_extractor.critic[0].weight
    torch.testing.assert_close(weight @ weight.T, 2 * torch.eye(5))
    assert policy.pi_features_extractor is not policy.vf_features_extractor
    assert len(policy.optimizer.param_groups[0]["params"]) == len(list(policy.parameters()))


@pytest.mark.parametrize(
    ("case", "keywords", "message"),
    [
        (STOCK[0], {"net_arch": {"qf": [4]}}, "'pi' and 'vf'"),
        (STOCK[1], {"activation_fn": "Linear"}, "unknown activation_fn"),
        (STOCK[2], {"net_arch": [10**9]}, "size in net_arch"),
        ((MaskedDoubleDQN, "LightPolicy", {}), {"net_arch": [4]}, "cannot honour net_arch"),
        ((MaskedDoubleDQN, "PaperPolicy", {}), {"activation_fn": "Tanh"}, "cannot honour activation_fn"),
    ],
)
def test_what_cannot_be_honoured_is_refused(case, keywords, message):
    with pytest.raises(ValueError, match=message):
        build(case, **keywords)
