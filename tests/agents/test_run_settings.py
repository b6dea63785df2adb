"""A run's settings are honoured or refused, its task cannot change, and its files are checked."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import DATA
from safetensors.torch import save_file
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.buffers import BaseBuffer
from stable_baselines3.common.callbacks import BaseCallback
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

import cat_gym
from cat_gym import ShapedReward, Task
from cat_gym.agents import CATVecEnv, TrainingSettings, load_agent, normalize, train
from cat_gym.agents.dqn.replay import NStepReplay
from cat_gym.agents.training.stored import read_run
from cat_gym.agents.weights import read_weights
from cat_gym.fingerprints import fingerprint, same

SHORT = "--max-items 6 --envs 4 --validation-examinees 2 --quiet"


@pytest.fixture
def task(small_bank):
    return Task(small_bank, max_items=6)


class Spy(BaseCallback):
    def __init__(self):
        super().__init__()
        self.ends = 0

    def _on_step(self):
        return True

    def _on_training_end(self):
        self.ends += 1


def run(env, folder, algo="sb3-a2c", steps=20, resume=False, callback=None, **more):
    settings = TrainingSettings(algo, **{"steps": steps, "envs": 4, "validation_examinees": 2, **more})
    return train(env, folder, settings, progress_bar=False, resume=resume, callback=callback)


def trained(*arguments, **settings):
    spy = Spy()
    run(*arguments, **settings, callback=spy)
    assert spy.ends == 1
    return spy.model


def rewrite(path, change, tensors=None):
    stored, header = read_weights(path)
    change(header)
    save_file(stored if tensors is None else tensors, path, {"cat-gym": json.dumps(header)})


@pytest.mark.parametrize("algo", ["maskable-ppo", "lookahead", "sb3_contrib:RecurrentPPO"])
@pytest.mark.parametrize(("steps", "rollouts"), [(16, 1), (24, 2)])
def test_the_last_rollout_is_learned_from_whole_or_cut_to_the_budget(algo, steps, rollouts, task, tmp_path):
    progress = run(task, tmp_path, algo, steps, options={"n_steps": 4, "n_epochs": 1, "batch_size": 16})
    assert (progress.steps, progress.updates) == (steps, rollouts)


def test_a_last_rollout_never_leaves_a_minibatch_of_one(task, tmp_path):
    assert run(task, tmp_path, "maskable-ppo", 5, envs=1, options={"n_steps": 8, "batch_size": 4}).steps == 6
    load_agent(tmp_path, task)  # which refuses NaN


def test_schedules_follow_the_budget(task, tmp_path):
    options = {"exploration_fraction": 0.5, "exploration_final_eps": 0.2, "buffer_size": 100, "learning_rate": 1}
    rates, spy = [], Spy()

    def record(*_):
        rates.append(spy.model.exploration_rate)
        return True

    run(task, tmp_path, "sb3-dqn", 40, options=options, callback=[spy, record])
    np.testing.assert_allclose(rates, np.maximum(1 - 0.16 * np.arange(10), 0.2))
    assert spy.model.lr_schedule(0) == 0.02


class Scheduled(PPO):
    """Its constructor does not take `_init_setup_model`."""

    def __init__(self, policy, env, learning_rate=lambda left: left / 100, seed=None, device="cpu", policy_kwargs=None):
        more = {"n_steps": 2, "batch_size": 8, "n_epochs": 1, "policy_kwargs": policy_kwargs}
        super().__init__(policy, env, learning_rate, clip_range=lambda left: left / 5, seed=seed, device=device, **more)


def test_a_callback_sees_the_budget_as_the_total_also_after_resuming(task, tmp_path):
    for steps in (16, 41):
        spy = Spy()
        run(task, tmp_path, Scheduled, steps, resume=steps > 16, callback=spy)
        assert (spy.locals["total_timesteps"], spy.ends) == (steps, 1)
    assert (spy.model.num_timesteps, spy.model.policy.optimizer.param_groups[0]["lr"]) == (44, 0)  # and not below
    loaded = load_agent(tmp_path / "last.safetensors", task).policy.state_dict()
    assert all(torch.equal(value, loaded[name]) for name, value in spy.model.policy.state_dict().items())


def test_a_budget_in_minutes_paces_every_schedule_and_lets_the_last_rollout_end(task, tmp_path, monkeypatch):
    spy, seen = Spy(), {}
    clock = SimpleNamespace(monotonic=lambda: 3 * getattr(getattr(spy, "model", None), "num_timesteps", 0))
    clock.process_time = clock.monotonic
    monkeypatch.setattr("cat_gym.agents.training.supervisor.time", clock)

    def record(*_):
        seen[spy.model._n_updates] = spy.model.policy.optimizer.param_groups[0]["lr"], spy.model.clip_range(1)

    progress = run(task, tmp_path, Scheduled, None, minutes=1, callback=[spy, record])
    # Time is up at step 20, inside the third rollout. The step that begins a fourth ends the run.
    assert (progress.updates, progress.steps, spy.ends) == (3, 28, 1)
    np.testing.assert_allclose([seen[1], seen[2], seen[3]], [(0.006, 0.08), (0.002, 0), (0, 0)], atol=1e-12)


def test_a_class_a_policy_and_a_callback(task, tmp_path):
    class Mine(A2C):
        pass

    options = {"policy_kwargs": {"net_arch": [7], "activation_fn": torch.nn.ELU}}
    model = trained(task, tmp_path / "a", Mine, policy="MultiInputPolicy", options=options, device="cpu")
    assert type(model) is Mine
    layer, activation = load_agent(tmp_path / "a", task).policy.mlp_extractor.policy_net
    assert (layer.out_features, type(activation)) == (7, torch.nn.ELU)
    with pytest.warns(UserWarning, match="without its callbacks: Spy"):
        run(task, tmp_path / "a", Mine, 40, resume=True, policy="MultiInputPolicy", options=options)
    stopped = run(task, tmp_path / "b", steps=4_000, callback=lambda scope, _: scope["self"].num_timesteps < 12)
    assert (stopped.steps, len(stopped.validations)) == (12, 2)
    assert trained(CATVecEnv(3, task=task), tmp_path / "c", envs=None).n_envs == 3


def test_settings_that_cannot_be_honoured_are_refused(cli):
    missing = f"cuda:{torch.cuda.device_count()}"
    for flags, cause in [
        (f"--device {missing}", "cannot be used here"),
        (f"--set device={missing}", "cannot be used here"),
        ("--device meta", "cannot be used here"),
        ("--device cpu --set device=auto", "given twice"),
        ("--set tensorboard_log=logs", "tensorboard_log cannot be an option"),
        ("--set seed=3", "--seed"),
        ("--set gamma=0.5 --set gamma=0.6", "gamma twice"),
        ("--set policy_kwargs=3", "must be a dict"),
        ("--link logit", "needs --bank"),
        ("--policy Magic", "unknown policy"),
        ("--policy json:loads", "BasePolicy"),
    ]:
        assert cause in cli(f"train {SHORT} --steps 8 --out run {flags}", 1)
    assert not Path("run").exists()


def test_the_command_logs_hparams_and_the_strongest_mi_and_resumes_after_a_move(cli, small_bank):
    cat_gym.save_bank(small_bank, "bank.npz")
    start = f"train --bank bank.npz --targets 0 {SHORT} --algo a2c --policy MultiInputPolicy --steps 20"
    assert "validation/length" not in cli(f"{start} --out first")
    assert "validation/" in cli(f"{start} --init first --set gamma=0.5 --set verbose=1 --out second")
    events = list(LegacyEventFileLoader(str(next(Path("second/tensorboard/agent").iterdir()))).Load())
    assert "reference/mi:marginalize" in {value.tag for event in events for value in event.summary.value}
    [info] = [value for event in events for value in event.summary.value if value.tag == SESSION_START_INFO_TAG]
    chosen = parse_session_start_info_plugin_data(info.metadata.plugin_data.content).hparams
    assert (chosen["options.gamma"].number_value, chosen["policy"].string_value) == (0.5, "MultiInputPolicy")

    Path("elsewhere").mkdir()
    for name in ("first", "second", "bank.npz"):
        shutil.move(name, "elsewhere")
    resume = "train --resume --out elsewhere/second --quiet"
    assert "40 steps" in cli(f"{resume} --steps 40 --set gamma=0.5")
    assert "60 steps" in cli(f"{resume} --steps 60 --init elsewhere/first")
    assert "its init is" in cli(f"{resume} --steps 80 --init elsewhere/second", 1)
    assert "its options is" in cli(f"{resume} --steps 80 --set gamma=0.6", 1)


def test_a_fine_tuning_run_needs_its_start_no_more_once_it_has_begun(task, tmp_path):
    def crash(*_):
        raise RuntimeError("a crash")

    run(task, tmp_path / "start")
    with pytest.raises(RuntimeError, match="a crash"):
        run(task, tmp_path / "run", init=tmp_path / "start", callback=crash)
    shutil.rmtree(tmp_path / "start")
    assert run(task, tmp_path / "run", init=tmp_path / "start", resume=True, callback=lambda *_: True).steps == 20


def scaled_reward(scale):
    return lambda step: -scale * np.ones(len(step.item))


def test_a_resumed_run_cannot_change_its_task(small_bank, cli):
    rng = np.random.default_rng(0)
    answers = rng.integers(2, size=(2, 9, 24))
    noise = 0.1 * rng.standard_normal((2, 2, 24, 2))
    drawn = [
        small_bank.replace(loading_draws=small_bank.loadings + part, intercept_draws=[small_bank.intercepts] * 2)
        for part in noise
    ]
    limited = {"content_limits": {"words": (1, None)}}
    cases = [
        ({"responses": answers[0]}, {"responses": answers[1]}, "replayed answers"),
        ({}, {"responses": answers[1]}, "replayed answers"),
        ({"reward": ShapedReward(0.9)}, {"reward": ShapedReward(0.8)}, "reward_identity"),
        ({"reward": scaled_reward(1)}, {"reward": scaled_reward(2)}, "reward_identity"),
        ({"reward": lambda step: -step.length}, {"reward": lambda step: step.length}, "reward_identity"),
        ({"bank": drawn[0]}, {"bank": drawn[1]}, "parameter draws"),
        (limited, {**limited, "bank": small_bank.replace(groups=small_bank.groups[::-1])}, "item groups"),
        ({}, {"strict": True}, "strict"),
    ]
    for number, (first, second, cause) in enumerate(cases):
        first, second = ({"bank": small_bank, "max_items": 6, **changes} for changes in (first, second))
        run(Task(**first), f"run{number}", steps=4)
        with pytest.raises(ValueError, match=cause):
            run(Task(**second), f"run{number}", resume=True)
        assert run(Task(**first), f"run{number}", steps=8, resume=True).steps == 8
    assert "give them again, with --responses RESPONSES.csv" in cli("train --resume --steps 40 --out run0", 1)
    assert "the reward ShapedReward, which only Python" in cli("train --resume --steps 40 --out run2", 1)


def test_a_function_is_known_by_its_code_and_not_by_its_tally_or_its_python():
    calls = 0

    def counting(step):
        nonlocal calls
        calls += 1

    before = fingerprint(counting)
    counting(None)
    assert json.loads(json.dumps(fingerprint(counting))) == before
    assert same(before, {**before, "code": "2.7:0"})
    assert not same(before, {**before, "code": before["code"] + "0"})


def test_a_run_on_a_converted_bank_serves_the_exact_one_and_keeps_its_curve(small_bank, cli):
    exact = Task(small_bank.replace(link="logit"), max_items=6)
    run(Task(small_bank, max_items=6), "run")
    load_agent("run", exact)
    cat_gym.save_bank(exact.bank, "exact.npz")
    with pytest.warns(UserWarning, match="goes on under that curve"):
        model = trained(cat_gym.CATEnv(task=exact), "run", steps=40, resume=True)
    assert model.env.task.bank.is_probit
    assert "60 steps" in cli("train --resume --bank exact.npz --steps 60 --out run --quiet")
    assert read_weights("run/last.safetensors")[1]["task"]["bank_fingerprint"] == small_bank.fingerprint
    run(exact, "exact")
    with pytest.raises(ValueError, match="another bank"):
        load_agent("exact", Task(small_bank))


@pytest.mark.parametrize(
    ("algo", "options"),
    [
        ("dqn-paper", {"policy_kwargs": {"width": 10**5}}),
        ("lookahead", {"policy_kwargs": {"width": 10**5}}),
        ("sb3_contrib:RecurrentPPO", {"policy_kwargs": {"lstm_hidden_size": 10**5}}),
        ("sb3_contrib:RecurrentPPO", {"policy_kwargs": {"lstm_hidden_size": 1, "n_lstm_layers": 10**8}}),
        ("sb3_contrib:QRDQN", {"policy_kwargs": {"n_quantiles": 10**8}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*names sb3_contrib")
def test_a_small_file_cannot_ask_for_a_large_network(algo, options, tmp_path):
    shutil.copytree(DATA / "formats/v1/run", tmp_path / "run")
    task = Task(DATA / "formats/v1/bank.csv", [0], 0.4, 5)
    rewrite(tmp_path / "run/best.safetensors", lambda header: header["settings"].update(algo=algo, options=options))
    with pytest.raises(ValueError, match="far larger network than its weights"):
        load_agent(tmp_path / "run", task)
    document = json.loads((tmp_path / "run/run.json").read_text())
    document["settings"].update(algo=algo, options=options)
    (tmp_path / "run/run.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="far larger network than its weights"):
        train(task, tmp_path / "run", TrainingSettings(**{**document["settings"], "steps": 400}), resume=True)


@pytest.mark.parametrize("algo", ["dqn", "sb3-dqn", "maskable-ppo"])
def test_loading_builds_no_buffer_and_maps_no_file(algo, task, tmp_path, monkeypatch):
    run(task, tmp_path, algo, 8)
    for buffer in (BaseBuffer, NStepReplay):
        monkeypatch.setattr(buffer, "__init__", None)
    kept = load_agent(tmp_path, task), read_weights(tmp_path / "last.safetensors")
    if sys.platform == "linux":
        assert str(tmp_path) not in Path("/proc/self/maps").read_text()
    assert kept[0].predict(cat_gym.CATEnv(task=task).reset()[0])[0] in range(24)


def test_any_damage_to_a_runs_files_gets_a_clear_error(cli):
    def spoiled(document):
        for key, value in document.items():
            for bad in (None, "x", [[]]):
                yield {**document, key: bad}
            if isinstance(value, dict) and key != "versions":
                yield from ({**document, key: part} for part in spoiled(value))

    shutil.copytree(DATA / "formats/v1/run", "run")  # it is finished, so resuming it only reads
    tensors, header = read_weights("run/last.safetensors")
    task, errors = Task(DATA / "formats/v1/bank.csv", [0], 0.4, 5), 0
    for damaged in spoiled(header):
        save_file(tensors, "one.safetensors", {"cat-gym": json.dumps(damaged)})
        try:
            load_agent("one.safetensors", task)
        except ValueError:
            errors += 1
    document = json.loads(Path("run/run.json").read_text())
    for damaged in spoiled(document):
        Path("run/run.json").write_text(json.dumps(damaged))
        try:
            arguments, settings = read_run("run")
            train(Task(**arguments), "run", settings, resume=True, progress_bar=False)
        except ValueError:
            errors += 1
        shutil.copy(DATA / "formats/v1/run/last.safetensors", "run")
    assert errors > 100
    save_file({name: value * np.nan for name, value in tensors.items()}, "nan", {"cat-gym": json.dumps(header)})
    Path("deep").write_bytes((10**5).to_bytes(8, "little") + b"[" * 10**5)
    for name in ("nan", "deep"):
        with pytest.raises(ValueError, match="damaged"):
            load_agent(name, task)


def test_a_file_that_names_a_class_says_so_before_the_import(cli):
    shutil.copytree(DATA / "formats/v1/run", "run")
    Path("strangers.py").write_text("import warnings\nwarnings.warn('imported')\n")
    rewrite("run/best.safetensors", lambda header: header["settings"].update(policy="strangers:Policy"))
    with pytest.warns(UserWarning) as notes, pytest.raises(ValueError, match="cannot import"):
        load_agent("run", Task(DATA / "formats/v1/bank.csv", [0], 0.4, 5))
    assert ["names strangers:Policy" in str(note.message) for note in notes] == [True, False]
    Path("run/run.json").write_text(Path("run/run.json").read_text().replace("dqn-paper", "strangers:Algorithm"))
    assert "names strangers:Algorithm" in cli("train --resume --out run", 1)


def test_a_version_2_run_loads_and_resumes_through_its_normaliser(tmp_path):
    shutil.copytree(DATA / "formats/v2/run", tmp_path / "run")
    task = Task(DATA / "formats/v1/bank.csv", [0], 0.4, 5, reward=ShapedReward(0.9))
    env = normalize(CATVecEnv(4, task=task))
    agent = load_agent(tmp_path / "run", env)
    agent.restore_statistics(env)
    assert env.obs_rms["psi"].count == pytest.approx(24, abs=0.01)
    assert (
        train(env, tmp_path / "run", TrainingSettings(**agent.metadata["settings"] | {"steps": 40}), resume=True).steps
        == 40
    )
