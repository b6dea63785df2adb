"""The callback that keeps the budget, logs, validates and writes checkpoints."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from tqdm import tqdm

from cat_gym.agents.loading import BEST, LAST
from cat_gym.agents.recipes import Recipe
from cat_gym.agents.training.settings import Progress, TrainingSettings
from cat_gym.agents.training.validation import Validation
from cat_gym.agents.weights import write_weights
from cat_gym.wrapping import Layers

_LOG_POINTS = 200
_CHECKPOINT_SECONDS = 20.0
_NEVER = 2**53  # a count of steps or rollouts that no run reaches


class _SupervisorFirstAtStarts(CallbackList):
    """So that a user's callback never meets the `n_steps` of a shortened rollout, and saves it."""

    def _on_rollout_start(self) -> None:
        for callback in reversed(self.callbacks):
            callback.on_rollout_start()


class Supervisor(BaseCallback):
    model: Any

    def __init__(
        self, folder: Path, settings: TrainingSettings, progress: Progress, recipe: Recipe, layers: Layers
    ) -> None:
        super().__init__()
        self.folder, self.settings, self.progress, self.recipe = folder, settings, progress, recipe
        self.layers = layers
        self.header: dict[str, Any] = {}
        self.interrupted = self._finishes_rollout = False
        self._validations = settings.validations
        self._origin = self._saved_at = self._logged_at = time.monotonic()
        self._logged_steps = progress.steps
        self._ended: list[tuple[float, float, float]] = []

    def share_done(self) -> float:
        return self.settings.share_done(self.progress.steps, self.progress.seconds)

    def share_left(self) -> float:
        return max(1 - self.share_done(), 0)

    def run(self, validation: Validation, callback: BaseCallback, show_bar: bool) -> None:
        """Train until the budget is spent or `interrupted` is set, and leave a checkpoint either way."""
        self._validation = validation
        self._show_learning_rate()
        self._origin = time.monotonic() - self.progress.seconds
        self._logged_at, self._cpu_origin = time.monotonic(), time.process_time() - self.progress.cpu_seconds
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        hidden = not show_bar or None  # None hides it off a terminal
        name, start = self.header["settings"]["algo"], min(self.share_done(), 1)
        steps = _NEVER if self.settings.steps is None else max(self.settings.steps - self.progress.steps, 0)
        with tqdm(desc=name, total=1.0, initial=start, bar_format=layout, disable=hidden) as self._bar:
            # This callback writes the logs, and keeps a budget in minutes, which SB3 does not know.
            everyone = _SupervisorFirstAtStarts([callback, self])
            self.model.learn(steps, callback=everyone, log_interval=_NEVER, reset_num_timesteps=False)
            self._count()
            if not self.interrupted:
                self._choose_best()
            self._log()
            self.save(LAST)

    def _on_training_start(self) -> None:
        self._usual_rollout = getattr(self.model, "n_steps", 1)
        self._on_rollout_end()
        if not self.progress.validations and not self.progress.steps:
            self._choose_best()
            self._log()

    def _on_rollout_end(self) -> None:
        """Plan the next rollout. SB3 reads `n_steps` before it tells of a rollout's start."""
        left = _NEVER if self.settings.steps is None else max(self.settings.steps - self.model.num_timesteps, 1)
        steps = self.recipe.rollout_steps(self.model, self._usual_rollout, left)
        self._learns_from_rollouts = steps is not None
        if steps is not None and self.share_done() < 1:
            self.model.n_steps = steps

    def _on_rollout_start(self) -> None:
        # A callback can end `learn` only at a step, so a rollout that begins after time is up ends at its first.
        self._finishes_rollout = self._learns_from_rollouts and self.share_done() < 1
        self.recipe.start_rollout(self.model)
        if self._learns_from_rollouts:
            self.model.n_steps = self._usual_rollout

    def _count(self) -> None:
        progress = self.progress
        progress.steps, progress.updates = self.model.num_timesteps, self.model._n_updates
        progress.seconds, progress.cpu_seconds = time.monotonic() - self._origin, time.process_time() - self._cpu_origin
        progress.exploration_rate = getattr(self.model, "exploration_rate", None)
        self._show_learning_rate()

    def _show_learning_rate(self) -> None:
        """For a callback that reads it, or saves the model. Training itself asks `lr_schedule`."""
        if hasattr(self.model, "lr_schedule"):
            self.model.learning_rate = self.model.lr_schedule(self.share_left())

    def _on_step(self) -> bool:
        before = self.share_done()
        self._count()
        for info in self.locals.get("infos", ()):
            if "episode" in info:
                self._ended.append((info["episode"]["l"], info["episode"]["r"], info.get("is_success", False)))
                self.progress.episodes += 1
        now = self.share_done()
        if now >= 1 or self.interrupted:
            return self._finishes_rollout and not self.interrupted
        validates = int(now * self._validations) > int(before * self._validations)
        if validates:
            self._choose_best()
        if validates or int(now * _LOG_POINTS) > int(before * _LOG_POINTS) or time.monotonic() - self._logged_at > 10:
            self._log()
        if validates or time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self.save(LAST)
        return True

    def _choose_best(self) -> None:
        progress = self.progress
        measured = self._validation.measure(lambda task: self.recipe.agent(self.model, task))
        clocks = {name: getattr(progress, name) for name in ("steps", "seconds", "cpu_seconds")}
        progress.validations.append(clocks | measured)
        for name, value in measured.items():
            self.logger.record(f"validation/{name}", value)
        if reference := min(progress.reference_costs.values(), default=None):
            self.logger.record("validation/cost_over_reference", measured["cost"] / reference)
        if progress.best is progress.validations[-1]:
            self.save(BEST)

    def save(self, name: str) -> None:
        """Write `BEST`, or `LAST`, which also holds what resuming needs."""
        header = {**self.header, "progress": asdict(self.progress)}
        write_weights(self.folder / name, self.model.policy, header, name == LAST, self.layers.statistics())
        self._saved_at = time.monotonic()

    def _log(self) -> None:
        progress, now = self.progress, time.monotonic()
        if self._ended:
            means = np.mean(self._ended, axis=0)
            for name, value in zip(("ep_len_mean", "ep_rew_mean", "success_rate"), means, strict=True):
                self.logger.record(f"rollout/{name}", float(value))
            self._ended.clear()
        if progress.steps > self._logged_steps:
            self.logger.record("time/fps", (progress.steps - self._logged_steps) / max(now - self._logged_at, 1e-9))
        self.logger.record("time/episodes", progress.episodes)
        self.logger.dump(progress.steps)
        self._logged_at, self._logged_steps = now, progress.steps
        best = f", best cost {progress.best.get('cost', progress.best['length']):.4g}" if progress.best else ""
        self._bar.set_postfix_str(f"{progress.steps:,} steps{best}", refresh=False)
        self._bar.update(min(self.share_done(), 1) - self._bar.n)
