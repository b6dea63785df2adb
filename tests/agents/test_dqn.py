from functools import cache

import gymnasium as gym
import numpy as np
import oracles
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from cat_gym import ItemBank, Task, registered_task
from cat_gym.agents import CATVecEnv, MaskedDoubleDQN, normalize
from cat_gym.agents.dqn.replay import NStepReplay, Transitions
from cat_gym.wrappers import PaperState

TINY = Task(
    ItemBank([[2.2], [2.0], [2.4], [0.3], [0.4], [0.2], [1.0]], [0.0, 1.8, -2.0, 0.0, 0.5, -0.4, 2.5]), threshold=0.33
)


@pytest.mark.parametrize("policy", ["DeepSetsPolicy", "LightPolicy", "PaperPolicy"])
def test_q_values_ignore_order_and_padding_but_not_answers(policy):
    model = MaskedDoubleDQN(policy, CATVecEnv(1), seed=0)
    observation = {key: value[None] for key, value in oracles.observe(Task(), [3, 8, 20, 41], [1, 0, 0, 1]).items()}
    history, values = observation["history"], model.policy.scores(observation)
    for same in (history[:, [2, 4, 0, 3, 1]], np.pad(history, ((0, 0), (0, 30), (0, 0)))):
        np.testing.assert_allclose(model.policy.scores({**observation, "history": same}), values, atol=1e-5)
    assert np.abs(model.policy.scores({**observation, "history": history[:, :2]}) - values).max() > 1e-3
    tensors = {key: torch.as_tensor(value).float() for key, value in observation.items()}
    tensors = getattr(model.policy.q_net, "encode", dict)(tensors)
    assert model.policy.q_net(tensors, torch.tensor([17])).item() == pytest.approx(values[0, 17], abs=1e-5)


def test_the_papers_network_gives_the_values_and_gradients_of_its_plain_layers():
    env = CATVecEnv(40, bank="pcat-cog")
    network = MaskedDoubleDQN("PaperPolicy", env, seed=0, policy_kwargs={"width": 32}).policy.q_net.double()
    env.reset()
    psi = torch.as_tensor(env.step(np.arange(40))[0]["psi"]).double()
    is_on = (network.row_encoder[0](psi) > 0).flatten(0, 1).any(dim=0)
    assert 0 < is_on.sum() < 32  # so some units are left out
    quick, plain = network._row_values(psi), network.row_encoder(psi)[..., 0]
    torch.testing.assert_close(quick, plain)
    gradients = [torch.autograd.grad(each.sin().sum(), network.row_encoder.parameters()) for each in (quick, plain)]
    assert all(part.any() for part in gradients[1])
    torch.testing.assert_close(*gradients)


def test_the_deep_sets_agent_sees_the_papers_state_alone_and_starts_from_no_rule():
    task = Task(max_items=50)
    observation = {key: value[None] for key, value in oracles.observe(task, [3, 8], [1, 0]).items()}
    papers = {key: observation[key] for key in ("action_mask", "history", "psi")}
    blinded = {key: papers.get(key, np.full_like(value, 7)) for key, value in observation.items()}
    agreements = []
    for seed in range(12):
        policy = MaskedDoubleDQN("DeepSetsPolicy", CATVecEnv(1, task=task), buffer_size=10, seed=seed).policy
        np.testing.assert_array_equal(policy.scores(blinded), policy.scores(observation))
        agreements.append(np.corrcoef(policy.scores(observation)[0], observation["psi"][0, :, 1])[0, 1])
    assert min(agreements) < 0 < max(agreements)
    assert abs(np.mean(agreements)) < 0.2
    with pytest.raises(ValueError, match="needs psi unchanged"):
        MaskedDoubleDQN("DeepSetsPolicy", normalize(CATVecEnv(1, task=task)), buffer_size=10)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("Passages60", ["cost_share", "open_passage", "spent_share"]),
        ("RandomPassages10", ["cost_share", "loadings", "threshold"]),
        ("Classification-v1", ["pass_chance"]),
        ("Cohort", ["uses_left", "people_left"]),
        ("Blueprint", ["rule_totals"]),
        ("McasGrade8Answers", ["responses"]),
    ],
)
def test_the_deep_sets_agent_reads_what_a_task_adds(name, keys):
    env = CATVecEnv(2, task=registered_task(name))
    model = MaskedDoubleDQN("DeepSetsPolicy", env, buffer_size=50, learning_starts=4, batch_size=4, seed=0).learn(24)
    observation = env.reset()
    for key in keys:
        other = {**observation, key: observation[key] + (np.arange(observation[key].shape[-1]) == 0)}
        assert np.abs(model.policy.scores(other) - model.policy.scores(observation)).max() > 1e-5, key


def test_the_papers_network_has_the_appendix_layers():
    network = MaskedDoubleDQN("PaperPolicy", PaperState(gym.make("CATEnv-v0"))).policy.q_net
    layers = [layer for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
    wide = (256, 256)
    expected = [
        (7, 256),
        wide,
        wide,
        (11, 256),
        wide,
        (256, 1),
        (150, 256),
        wide,
        wide,
        (512, 256),
        (256, 150),
        (150, 150),
    ]
    assert [(layer.in_features, layer.out_features) for layer in layers] == expected
    assert layers[1].weight.abs().max().item() == pytest.approx((6 / 512) ** 0.5, rel=0.01)  # Xavier's bound


class Fixed(torch.nn.Module):
    def __init__(self, values):
        super().__init__()
        self.values = torch.tensor(values)

    def forward(self, observation, items=None):
        values = self.values.expand(len(observation["action_mask"]), -1)
        return values if items is None else values.gather(1, items[:, None])


@pytest.mark.parametrize(("double", "first"), [(True, -1 + 0.5 * -6), (False, -1 + 0.5 * -2)])
def test_target_worked_by_hand(double, first):
    """Item 0 is the best for both networks but masked. Online prefers item 1; the target network prefers item 2."""
    model = MaskedDoubleDQN("LightPolicy", CATVecEnv(1), double=double)
    model.policy.q_net, model.policy.q_net_target = Fixed([9.0, -3.0, -4.0]), Fixed([9.0, -6.0, -2.0])
    following = {"action_mask": torch.tensor([[0, 1, 1], [0, 0, 0]])}
    batch = Transitions({}, None, torch.tensor([-1.0, -1.0]), torch.tensor([0.5, 0.0]), following)
    assert model.targets(batch).tolist() == [first, -1.0]


def test_n_step_returns_across_ends_wrapping_and_resets():
    replay = NStepReplay(7, spaces.Dict({"x": spaces.Box(0, 99, (1,))}), ["x"], n_envs=1, n_steps=2, gamma=0.5)

    def add(state, following, end=None):
        info = {"TimeLimit.truncated": end == "truncated", "terminal_observation": {"x": np.float32([state + 0.5])}}
        states = ({"x": np.float32([[value]])} for value in (state, following))
        replay.add(*states, np.array([state]), np.array([state]), np.array([end is not None]), [info])

    for state, end in enumerate(["truncated", None, None, "terminated", None, "truncated", None]):
        add(state, state + 1, end)
    replay.interrupt()
    add(20, 21)
    batch = replay.sample(300, np.random.default_rng(0))
    assert torch.equal(batch.observations["x"][:, 0], batch.actions.float())
    following = batch.next_observations["x"][:, 0] * (batch.discounts > 0)
    assert set(
        zip(*(part.tolist() for part in (batch.actions, batch.returns, batch.discounts, following)), strict=True)
    ) == {
        (1, 2.0, 0.25, 3.0),
        (2, 3.5, 0.0, 0.0),
        (3, 3.0, 0.0, 0.0),
        (4, 6.5, 0.25, 5.5),
        (5, 5.0, 0.5, 5.5),
        (6, 6.0, 0.5, 7.0),
        (20, 20.0, 0.5, 21.0),
    }


def test_each_env_tosses_its_own_coin():
    env = CATVecEnv(400, "pcat-cog")
    model = MaskedDoubleDQN("LightPolicy", env, exploration_initial_eps=0.5, seed=0)
    observation = env.reset()
    greedy = model.predict(observation, deterministic=True)[0]
    assert len(set(greedy)) == 1
    assert np.mean(model.predict(observation)[0] != greedy) == pytest.approx(0.5, abs=0.08)
    assert set(model.predict(observation, action_masks=np.arange(41) < 2)[0]) == {0, 1}


@pytest.mark.parametrize("policy", ["LightPolicy", "ShortlistPolicy"])
def test_sb3_workflow_never_picks_a_masked_item(policy, tmp_path):
    settings = {"task": TINY, "strict": True, "threshold": 0.01}  # every test exhausts the bank
    envs = make_vec_env(lambda: gym.make("CATEnv-v0", **settings), 3)
    schedule = {"exploration_steps": 600, "exploration_final_eps": 0.03, "train_freq": 1}
    model = MaskedDoubleDQN(policy, envs, learning_starts=60, batch_size=16, seed=0, **schedule)
    evaluation = EvalCallback(Monitor(gym.make("CATEnv-v0", **settings)), eval_freq=40, verbose=0)
    model.learn(300, callback=evaluation)
    assert evaluation.last_mean_reward == -7
    assert all(parameter.isfinite().all() for parameter in model.policy.parameters())
    model.save(tmp_path / "model")
    loaded = MaskedDoubleDQN.load(tmp_path / "model", env=envs)
    observation = envs.reset()
    np.testing.assert_array_equal(loaded.policy.scores(observation), model.policy.scores(observation))
    assert loaded.exploration_rate == model.exploration_rate == pytest.approx(0.515)
    loaded.learn(150, reset_num_timesteps=False)
    assert loaded.exploration_rate == pytest.approx(1 - 0.97 * 0.75)
    assert evaluate_policy(MaskedDoubleDQN.load(tmp_path / "model"), envs, 3)[0] == -7


def exact_length(choose):
    """The expected test length on TINY, over every path. `choose` turns the items' costs into the state's."""

    @cache
    def cost(state):
        items, responses = [item for item, _ in state], [answer for _, answer in state]
        points, weights = oracles.grid_posterior(TINY.bank, items, responses, 401)
        if oracles.moments(points, weights)[1][0, 0] <= TINY.threshold or len(state) == 7:
            return 0.0
        chances = weights @ oracles.chances(TINY.bank, points)

        def after(item):
            right, wrong = (cost(tuple(sorted([*state, (item, answer)]))) for answer in (1, 0))
            return 1 + chances[item] * right + (1 - chances[item]) * wrong

        return choose(after, [item for item in range(7) if item not in items], items, responses)

    return cost(())


@pytest.mark.parametrize(
    ("policy", "options", "steps", "seeds"),
    [
        ("DeepSetsPolicy", {"n_steps": 1, "exploration_final_eps": 0.3}, 24_000, [0]),
        ("LightPolicy", {}, 24_000, [0]),
        ("ShortlistPolicy", {"prior_steps": 0}, 16_000, [0]),
        # The paper's network stalls some 15% above the optimum from about one start in three, so it gets three.
        ("PaperPolicy", {"n_steps": 1, "policy_kwargs": {"width": 48}}, 40_000, [0, 1, 2]),
    ],
)
def test_learning_comes_close_to_dynamic_programming(policy, options, steps, seeds):
    optimum = exact_length(lambda after, open_items, *_: min(map(after, open_items)))
    chance = exact_length(lambda after, open_items, *_: np.mean([after(item) for item in open_items]))
    schedule = {"exploration_steps": 8_000, "target_update_interval": 800, "learning_rate": lambda left: 2e-3 * left}

    def learned_length(seed):
        model = MaskedDoubleDQN(policy, CATVecEnv(32, task=TINY), gamma=1.0, seed=seed, **schedule, **options)
        model.learn(steps)

        def greedy(after, _, items, responses):
            return after(int(model.predict(oracles.observe(TINY, items, responses), deterministic=True)[0]))

        return exact_length(greedy)

    assert chance > 1.4 * optimum
    assert any(optimum - 1e-9 <= learned_length(seed) < 1.05 * optimum for seed in seeds)
