import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import cat_gym
from cat_gym import Task
from cat_gym.agents import CATVecEnv, LookaheadPPO, TrainingSettings, load_agent
from cat_gym.agents.lookahead.balance import ErrorBalance
from cat_gym.agents.lookahead.columns import FINISH_CHANCE
from cat_gym.agents.lookahead.features import CandidateDescriber
from cat_gym.agents.lookahead.rollout import CandidateCollector
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample


def lengths(agent, task, people):
    return play(agent, task, draw_sample(task, people, seed=9)).length


def test_untrained_it_is_the_rule(small_bank):
    task = Task(small_bank, strict=True)
    agents = LookaheadPPO("LookaheadPolicy", CATVecEnv(1, task=task)), make_baseline("target-variance", task)
    ours, rule = (play(agent, task, draw_sample(task, 200)).items for agent in agents)
    assert np.mean((ours == rule).all(axis=1)) > 0.97


def test_chance_of_finishing_matches_brute_force(small_bank):
    task, items, responses = Task(small_bank, targets=[0], threshold=0.42), [0, 3], [1, 0]
    observation = {key: value[None] for key, value in oracles.observe(task, items, responses).items()}
    describer = CandidateDescriber(task)
    states = describer.states(observation)
    points, weights = oracles.grid_posterior(small_bank, items, responses, 121)
    expected, clear = [], []
    for chance in oracles.chances(small_bank, points).T[states.items[0]]:
        branches = [weights * chance, weights * (1 - chance)]
        variances = np.array([oracles.moments(points, branch / branch.sum())[1][0, 0] for branch in branches])
        expected.append(np.sum(branches, axis=1) @ (variances <= task.threshold))
        clear.append(np.abs(variances / task.threshold - 1).min() > 0.02)
    assert np.ptp(np.array(expected)[clear]) > 0.4
    found = describer.candidates(observation, states)[0][0, :, FINISH_CHANCE] / 2
    np.testing.assert_allclose(found[clear], np.array(expected)[clear], atol=0.01)


def test_returns_without_luck_are_unbiased_and_quieter(small_bank):
    env = CATVecEnv(1500, small_bank, max_items=15)
    model = LookaheadPPO("LookaheadPolicy", env, seed=0)
    collector, real = CandidateCollector(env, env.reset(), typical_length=10), np.zeros(1500)
    for _ in range(15):
        real = np.where(real > 0, real, [info.get("length", 0) for info in collector.step(model.policy)[-1]])
    returns = collector.drain(gae_lambda=1.0)["return"][:1500].numpy()
    assert returns.mean() == pytest.approx(real.mean(), abs=3 * stats.sem(real - returns))
    assert returns.std() < 0.8 * real.std()


def test_learning_repairs_a_bad_start_and_survives_saving(small_bank, tmp_path):
    task = Task(small_bank, strict=True)
    model = LookaheadPPO("LookaheadPolicy", CATVecEnv(64, task=task), batch_size=128, stop_penalty=0, seed=0)
    with torch.no_grad():
        model.policy.actor_context.bias[2 * 64] = -3.3  # cancels the rule, and a little more
    rule = lengths(make_baseline("target-variance", task), task, 400).mean()
    assert lengths(model, task, 400).mean() > 1.3 * rule
    learned = lengths(model.learn(25_000), task, 400)
    assert learned.mean() < 1.05 * rule
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(lengths(LookaheadPPO.load(tmp_path / "model"), task, 400), learned)


@pytest.mark.parametrize("ratio", [0.8, 1.2])
def test_the_charge_rises_only_when_stops_are_wider_than_the_rules(small_bank, ratio):
    task = Task(small_bank)
    rule = play(make_baseline("target-variance", task), task, draw_sample(task, 200)).variance.mean()
    balance = ErrorBalance(task, torch.tensor(0.5), np.random.default_rng(0))
    balance.update([ratio * rule] * 100)
    assert np.sign(balance.penalty.item() - 0.5) == np.sign(ratio - 1)


def test_other_rewards_are_refused():
    with pytest.raises(ValueError, match="another reward"):
        LookaheadPPO("LookaheadPolicy", CATVecEnv(1, reward="variance-reduction")).learn(1)


def test_the_shipped_agent_beats_the_rule():
    task = Task(max_items=50)
    gaps = lengths(load_agent("pretrained", task), task, 2500) - lengths(
        make_baseline("target-variance", task), task, 2500
    )
    assert gaps.mean() + 2 * stats.sem(gaps) < 0


@pytest.mark.parametrize("bank", ["paper-sim", "mcas-grade8", "pcat-cog"])
def test_pretrained_is_the_banks_own_agent_only_on_its_own_task(bank, cli):
    for name in ("pretrained", "pretrained-dqn", "pretrained-deep-sets"):
        metadata = load_agent(name, Task(bank)).metadata
        assert not metadata["general"]
        assert f"--bank {bank} " in metadata["command"]
        assert "--seed" in metadata["command"]
        # With a budget of one step, and few examinees, the command still makes the same task and settings.
        cli(f"{metadata['command'].removeprefix('cat-gym')} --steps 1 --validation-examinees 1 --quiet --out {name}")
        again = load_agent(name + "/best.safetensors", Task(bank)).metadata
        assert again["task"] == metadata["task"]
        assert TrainingSettings(**again["settings"]) == TrainingSettings(
            **metadata["settings"] | {"steps": 1, "validation_examinees": 1}
        )
    assert load_agent("pretrained", Task(bank, threshold=0.4)).metadata["general"]


@pytest.mark.parametrize(("items", "factors", "targets"), [(3, 1, [0]), (90, 3, [2, 1]), (200, 9, [0, 3, 4, 5, 8])])
def test_the_general_policy_serves_any_bank(items, factors, targets):
    task = Task(cat_gym.generate_bank(items, factors), targets, threshold=0.3, strict=True)
    general, rule = (
        lengths(agent, task, 100).mean()
        for agent in (load_agent("pretrained", task), make_baseline("target-variance", task))
    )
    assert general < 1.06 * rule
