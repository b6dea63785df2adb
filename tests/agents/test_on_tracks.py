"""The learners and the shipped planner, on banks that change and on answers alone."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

import cat_gym
from cat_gym import TRACKS, ItemBank, Task, TaskFamily, benchmark, registered_task
from cat_gym.agents import (
    AnswerAttentionExtractor,
    BankSetExtractor,
    CATVecEnv,
    MaskableSharedHeadPolicy,
    TrainingSettings,
    load_agent,
    train,
)
from cat_gym.agents.any_bank.arrays import CHANCE, FINISH, PRICE
from cat_gym.baselines import make_baseline
from cat_gym.planning import exact_cost, outcomes
from cat_gym.wrappers import FlatObservation

TEN = registered_task("RandomPassages10")


def after_steps(task, steps, envs=3):
    env, rng = CATVecEnv(envs, task=task), np.random.default_rng(0)
    env.seed(0)
    observation = env.reset()
    for _ in range(steps):
        observation = env.step((rng.random(observation["action_mask"].shape) * observation["action_mask"]).argmax(1))[0]
    return observation


def tensors(observation):
    return {key: torch.as_tensor(values).float() for key, values in observation.items()}


def odd_task(rng):
    """Guessing, three correlated factors of which two count, and passages that are scattered over the bank."""
    cov, places = 0.3 + 0.7 * np.eye(3), rng.permutation(9)
    bank = ItemBank(rng.uniform(-2, 2, (9, 3)), rng.normal(size=9), link="logit", lower=0.15, prior_cov=cov)
    passages = [(places[:3], 40), (places[3:7], 70)]
    return Task(bank, [0, 2], 0.7, 7, costs=rng.uniform(10, 50, 9), passages=passages)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("task_id", [task_id for ids in TRACKS.values() for task_id in ids])
def test_stock_maskable_ppo_trains_on_each_id_as_it_stands(task_id):
    model = MaskablePPO(MaskableSharedHeadPolicy, gym.make(task_id), n_steps=8, batch_size=8, n_epochs=1, seed=0)
    before = torch.nn.utils.parameters_to_vector(model.policy.parameters()).clone()
    after = torch.nn.utils.parameters_to_vector(model.learn(8).policy.parameters())
    assert after.isfinite().all() and not torch.equal(before, after)


def test_the_bank_network_treats_all_items_and_factors_alike():
    observation, order = after_steps(TEN, 2), np.random.default_rng(0).permutation(10)
    shuffled = {key: value[:, order] if value.shape[1] == 10 else value for key, value in observation.items()}
    shuffled |= {key: shuffled[key][..., ::-1].copy() for key in ("loadings", "gain", "posterior_mean")}
    shuffled["posterior_cov"] = observation["posterior_cov"][:, ::-1, ::-1].copy()
    network = BankSetExtractor(TEN.observation_space())
    plain, moved = (network(tensors(each)).detach() for each in (observation, shuffled))
    torch.testing.assert_close(moved, torch.cat([plain[:, order], plain[:, 10:]], dim=1), atol=1e-5, rtol=1e-4)
    BankSetExtractor(registered_task("RandomPassages30").observation_space()).load_state_dict(network.state_dict())


def test_attention_reads_only_the_answers_given():
    task = registered_task("McasGrade8Answers")
    observation, network = tensors(after_steps(task, 6, envs=1)), AnswerAttentionExtractor(task.observation_space())
    network.read(observation)[0].sum().backward()
    read = network.answers.grad.abs().sum(dim=2) > 1e-6
    assert torch.equal(read, observation["responses"] == torch.tensor([[-1], [1]]))


@pytest.mark.parametrize("seed", range(3))
def test_the_planner_foresees_what_the_env_does(seed):
    task = odd_task(np.random.default_rng(seed)).replace(points=4096)
    observation, reader = after_steps(task, 1, envs=1), load_agent("pretrained-planner", task).policy.describer
    tests, unit = reader.tests(observation)
    now = reader.describe(tests, np.zeros(1, int), np.zeros((1, 0), int))
    real = outcomes(task, now.item_numbers[None], observation)
    assert sorted(now.item_numbers) == np.flatnonzero(observation["action_mask"]).tolist()
    np.testing.assert_allclose(now.outlook[:, CHANCE], real.chances[0, :, 1], atol=0.003)
    np.testing.assert_allclose(now.outlook[:, PRICE] * unit, -real.rewards[0].max(axis=1), rtol=1e-5)
    lacks = np.log(task.target_variances(real.observations["posterior_cov"].reshape(-1, 3, 3)).max(axis=1) / 0.7)
    is_clear = np.abs(lacks) > 0.02
    np.testing.assert_array_equal((now.outlook[:, FINISH:].ravel() > 0.5)[is_clear], lacks[is_clear] < 0)
    paths = (np.outer(now.item_numbers + 1, [-1, 1])).reshape(-1, 1)
    then = reader.describe(tests, np.zeros(len(paths), int), paths)
    np.testing.assert_allclose(then.states[:, 0], lacks.clip(0), atol=0.015)
    np.testing.assert_array_equal(then.item_numbers.size, real.observations["action_mask"].sum())
    left = task.referee.most_cost * (1 - real.observations["spent_share"].ravel())
    np.testing.assert_allclose(then.bounds[:, 0] * unit, left, rtol=1e-4)


def test_a_search_to_the_end_is_the_optimum_whatever_the_weights():
    task = TEN.task(3).replace(max_items=3, threshold=0.6)
    agent = load_agent("pretrained-planner", task)
    agent.policy.widths = [10, 10, 10]
    for parameter in agent.policy.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    optimum = cat_gym.solve(task).expected_cost
    assert exact_cost(agent, task) == pytest.approx(optimum, rel=2e-3)
    assert optimum < 0.95 * exact_cost(make_baseline("mi", task), task)


def test_the_shipped_planner_is_near_the_optimum_on_banks_that_it_never_met():
    tasks = [TEN.task(number, "validation") for number in range(300, 308)]
    makers = [lambda task: load_agent("pretrained-planner", task), lambda task: make_baseline("best-rule", task)]
    planner, rule = (sum(exact_cost(make(task), task) for task in tasks) for make in makers)
    assert planner < 1.03 * sum(cat_gym.solve(task).expected_cost for task in tasks) < rule


@pytest.mark.parametrize("family", [TEN, TaskFamily(odd_task)], ids=["probit", "guessing"])
def test_the_planner_serves_a_batch_of_banks_as_it_would_each(family):
    env = gym.make_vec("CATEnv-v0", 2, task=family)
    observation, agent = env.reset(seed=0)[0], load_agent("pretrained", env)
    observation = env.step(agent.predict(observation)[0])[0]
    for row, task in enumerate(env.tasks):
        alone = load_agent("pretrained-planner", task).scores({key: value[[row]] for key, value in observation.items()})
        assert agent.scores(observation)[row].max() == pytest.approx(alone.max(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Graded", "two scores"),
        ("Classification", "any stop but"),
        ("CappedExposure", "exposure"),
        ("PaperSimAnswers", "answers alone"),
    ],
)
def test_the_planner_refuses_what_it_cannot_serve(name, cause):
    with pytest.raises(ValueError, match=cause):
        load_agent("pretrained-planner", registered_task(name))


@pytest.mark.parametrize(
    ("name", "agent"), [("RandomItems10", "pretrained-general"), ("PaperSimAnswers", "pretrained")]
)
def test_an_agent_for_one_posterior_is_refused(name, agent):
    with pytest.raises(ValueError, match=r"draws many|hides"):
        load_agent(agent, registered_task(name))


@pytest.mark.parametrize(
    ("algo", "name", "settings"),
    [
        ("maskable-ppo", "RandomItems10", "--banks 5"),
        ("planner", "RandomItems10", "--set other_banks=true"),
        ("attention-dqn", "McasGrade8Answers", "--set learning_starts=8"),
    ],
)
def test_a_run_on_a_track_trains_resumes_and_compares(cli, algo, name, settings):
    line = f"train --task {name} --algo {algo} {settings} --steps 40 --envs 4 --validation-examinees 3 --out run"
    assert "works out costs" not in cli(line)
    assert "who did not choose it" in cli("train --out run --resume --steps 80")
    assert f"--task {name}" in (command := load_agent("run", registered_task(name)).metadata["command"])
    assert settings in command
    printed = cli(f"compare --task {name} --agents run best-rule --examinees 3 --no-equal-error")
    assert ("on 3 test banks" in printed) == name.startswith("Random") and "masked item" not in printed


def test_wrappers_on_a_family_meet_every_bank(tmp_path):
    def make_env():
        return FlatObservation(gym.make("cat_gym/RandomItems10-v0"))

    settings = TrainingSettings("maskable-ppo", steps=32, envs=2, validation_examinees=2)
    train(make_env=make_env, out=tmp_path, settings=settings)
    agent = load_agent(tmp_path, make_env=make_env)
    costs = cat_gym.compare({"flat": agent}, make_env=make_env, examinees=4, equal_error=False).costs["flat"]
    sample = cat_gym.evaluation.sample.draw_sample(registered_task("RandomItems10"), 4)
    env = FlatObservation(gym.make("cat_gym/RandomItems10-v0", split="test"))
    for cost, bank, answers in zip(costs, sample.banks, sample.answers, strict=True):
        observation, info = env.reset(options={"bank": bank, "responses": answers > 0})
        while "cost" not in info:
            observation, *_, info = env.step(agent.predict(observation)[0])
        assert info["cost"] == cost


@pytest.mark.parametrize(
    ("algo", "task", "cause"),
    [
        ("dqn", TEN, "draws many"),
        ("value-lookahead", TEN, "draws many"),
        ("dqn-paper", registered_task("PaperSimAnswers"), "hides"),
        ("maskable-ppo", TEN.replace(split="test"), "may not train on the test banks"),
    ],
)
def test_training_refuses_by_cause(tmp_path, algo, task, cause):
    with pytest.raises(ValueError, match=cause):
        train(task, tmp_path, TrainingSettings(algo, steps=8))


def test_the_board_shows_the_gap_to_the_optimum():
    results = benchmark.evaluate("max-info", "RandomItems10", seeds=[0], examinees=100, progress_bar=False)
    cell = results.leaderboard.figures["agents"]["best-rule"]["tasks"]["RandomItems10"]
    optimum = cat_gym.solve(registered_task("RandomItems10")).expected_cost
    assert cell["is_exact"] and cell["regret"] == pytest.approx(cell["cost"] - optimum) and cell["regret"] > 0
    assert "above the optimum" in results.leaderboard.table()


def test_the_bank_network_serves_a_task_without_a_horizon():
    task = Task("mcas-grade8", observation="bank")
    features = BankSetExtractor(task.observation_space())(tensors(after_steps(task, 2)))
    assert features.isfinite().all() and (features[:, :58] == -1e3).sum() == 3 * 2


def test_resuming_a_run_on_a_family_names_a_class_before_it_is_imported(cli):
    cli("train --task RandomItems10 --algo maskable-ppo --steps 64 --envs 2 --validation-examinees 2 --out run")
    Path("run/run.json").write_text(Path("run/run.json").read_text().replace("maskable-ppo", "outsiders:Algorithm"))
    Path("outsiders.py").write_text("")
    assert "names outsiders:Algorithm" in cli("train --resume --out run", 1)
