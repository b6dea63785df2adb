"""Learners under costs, passages and cuts."""

import numpy as np
import pytest
import torch

import cat_gym
from cat_gym import ItemBank, Task
from cat_gym.agents import (
    CATVecEnv,
    DeepSetsExtractor,
    TrainingSettings,
    ValueLookahead,
    ValuePolicy,
    load_agent,
    train,
)
from cat_gym.agents.training.envs import training_env
from cat_gym.agents.weights import read_weights
from cat_gym.baselines import BestRule, make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.planning import exact_cost
from cat_gym.wrapping import layers_of

BANK = cat_gym.generate_bank(9, 2, seed=3)
PRICED = {"costs": [30, 60, 90] * 3, "passages": [([0, 1, 2], 80), ([3, 4], 40)], "max_items": 6}
EVERYTHING = Task(BANK, stop=["classification=0:0.9", "budget=400"], **PRICED)


@pytest.mark.parametrize("algo", ["dqn", "maskable-ppo", "value-lookahead"])
def test_a_learner_trains_reloads_and_reads_the_extra_keys(algo, tmp_path):
    options = {"learning_starts": 64} if algo == "dqn" else {}
    settings = TrainingSettings(algo, steps=640, envs=16, options=options, validation_examinees=20)
    best = train(EVERYTHING, tmp_path, settings, progress_bar=False).best
    assert best["score"] == pytest.approx(-best["cost"])
    agent, observation = load_agent(tmp_path, EVERYTHING), CATVecEnv(1, task=EVERYTHING).reset()
    assert agent.metadata["command"].endswith("# and from Python, max_items, reward, stop, costs, passages")
    if algo != "value-lookahead":  # which has prices and chances from the task
        for key in ("cost_share", "spent_share", "open_passage", "pass_chance"):
            changed = {**observation, key: np.linspace(0.9, 0.1, observation[key].size, dtype=np.float32)[None]}
            assert not np.array_equal(agent.scores(changed), agent.scores(observation)), key
    with pytest.warns(UserWarning, match="other costs"):
        load_agent(tmp_path, EVERYTHING.replace(costs=[50] * 9))
    if algo != "value-lookahead":
        with pytest.raises(ValueError, match="observation with other keys"):
            load_agent(tmp_path, Task(BANK))


def test_other_keys_are_refused_even_where_the_weights_would_fit(tmp_path):
    options = {"policy_kwargs": {"features_extractor_class": DeepSetsExtractor}}
    settings = TrainingSettings("a2c", steps=8, envs=4, policy="MultiInputPolicy", options=options)
    train(Task(BANK, costs=PRICED["costs"], max_items=3), tmp_path, settings, progress_bar=False)
    with pytest.raises(ValueError, match="observation with other keys"):  # `pass_chance` in place of `spent_share`
        load_agent(tmp_path, Task(BANK, stop="classification=0:0.9"))


def test_learners_get_costs_in_steps_and_no_bootstrapping_past_the_limit():
    task = Task(BANK, threshold=0.01, costs=[60] * 9, max_items=2)
    env = training_env(layers_of(task), task, 1)
    env.reset()
    (_, first, _, _), (_, second, _, infos) = (env.step(np.array([item])) for item in (0, 1))
    assert (first[0], second[0], infos[0]["episode"]["r"], infos[0]["TimeLimit.truncated"]) == (-1, -1, -120, False)


def test_an_untrained_value_policy_is_best_rule():
    policy, sample = ValueLookahead("ValuePolicy", CATVecEnv(1, task=EVERYTHING)).policy, draw_sample(EVERYTHING, 50)
    ours, rules = (play(agent, EVERYTHING, sample).items for agent in (policy, BestRule(EVERYTHING)))
    np.testing.assert_array_equal(ours, rules)


def test_values_approach_the_optimum_and_survive_saving(tmp_path):
    # The two steep items lie behind a dear text, which a one-step rule will not pay for.
    bank = ItemBank([[0.7]] * 4 + [[3.0]] * 3, [0.5, -0.5, 1, -1, 0, 2, -2])
    task = Task(bank, threshold=0.3, passages=[([4, 5, 6], 8)], max_items=7)
    optimum, rule = cat_gym.solve(task).expected_cost, exact_cost(make_baseline("best-rule", task), task)
    model = ValueLookahead("ValuePolicy", CATVecEnv(256, task=task), lambda left: 4e-3 * left, n_epochs=3, seed=0)
    learned = exact_cost(model.learn(24_000).policy, task)
    assert learned - optimum < 0.25 * (rule - optimum)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    for loaded in (ValueLookahead.load(tmp_path / "model").policy, ValuePolicy.load(tmp_path / "policy")):
        assert exact_cost(loaded, task) == learned
        assert torch.equal(loaded.rule_settings, model.policy.rule_settings)


def test_a_checkpoint_is_chosen_by_cost_under_the_papers_reward_too(tmp_path):
    task, settings = (
        Task(BANK, stop="budget=200", reward="paper", **PRICED),
        TrainingSettings("sb3-a2c", steps=8, envs=4),
    )
    best = train(task, tmp_path, settings, progress_bar=False).best
    assert best["score"] == -best["cost"] != -best["length"]


def test_other_rewards_are_refused(tmp_path):
    with pytest.raises(ValueError, match="another reward"):
        train(Task(BANK, reward="shaped"), tmp_path, TrainingSettings("value-lookahead", steps=1))


def test_the_command_trains_and_resumes_a_registered_task(cli, tmp_path):
    line = "train --algo value-lookahead --envs 4 --validation-examinees 5 --quiet --out run"
    assert "best-rule's 0." in cli(f"{line} --task TimedPassages --steps 32")
    assert "64 steps" in cli(f"{line} --steps 64 --resume")
    assert "--task TimedPassages" in read_weights(tmp_path / "run" / "last.safetensors")[1]["command"]
    assert "takes no --bank" in cli(f"{line} --task PaperSim --bank pcat-cog", code=1)
