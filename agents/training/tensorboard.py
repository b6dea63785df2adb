"""TensorBoard output."""

import json
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import HParam, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter

from cat_gym.agents.training.settings import Progress

RUN_FOLDER = "agent"
_METRICS = [f"validation/{name}" for name in ("cost", "length", "success_rate", "target_variance", "score")]
_CHARTS = {"validation": {"cost, with the fixed rules": ["Multiline", ["validation/cost$", "reference/"]]}}


class TensorBoardWriter(TensorBoardOutputFormat):
    """SB3's writer, which also gives the run's settings, and each fixed rule's cost as a flat line."""

    def __init__(self, folder: Path, progress: Progress, settings: Any) -> None:
        _wait_for_a_later_name(folder)
        # Whatever a killed run logged after its last checkpoint is hidden. Readers pass over the first such mark, so a
        # new run has one too.
        first_stale = progress.steps + 1 if progress.steps or progress.validations else 0
        self.writer, self._is_closed = SummaryWriter(str(folder / RUN_FOLDER), purge_step=first_stale), False
        self.writer.add_text("settings", f"```json\n{json.dumps(settings, indent=1)}\n```", first_stale)
        self.writer.add_custom_scalars(_CHARTS)
        self._progress = progress
        self._hparams = _flat({**settings["settings"], "task": settings["task"]})
        self._hparams["wrappers"] = ", ".join(entry["name"] for entry in settings.get("wrappers", []))

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
        values = {key: value for key, value in key_values.items() if "tensorboard" not in (key_excluded.get(key) or ())}
        if self._hparams:  # TensorBoard shows only a run's first, so ours join any that a callback has recorded
            theirs = [values.pop(key) for key, value in list(values.items()) if isinstance(value, HParam)]
            chosen = self._hparams | {key: value for each in theirs for key, value in each.hparam_dict.items()}
            metrics = dict.fromkeys([*_METRICS, *(name for each in theirs for name in each.metric_dict)], 0.0)
            values["hparams"], self._hparams = HParam(chosen, metrics), {}
        elif any(isinstance(value, HParam) for value in values.values()):
            warnings.warn("TensorBoard shows only a run's first HParams: record yours at its start", stacklevel=1)
        if "validation/cost" in values:
            values |= {f"reference/{name}": cost for name, cost in self._progress.reference_costs.items()}
        super().write(values, dict.fromkeys(values, ()), step)


def _wait_for_a_later_name(folder: Path) -> None:
    """TensorBoard reads files in the order of their names, which tell the time only to the second."""
    now = time.time()
    if any(folder.glob(f"*/events.out.tfevents.{int(now)}.*")):
        time.sleep(1.01 - now % 1)


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}.")
        elif value is not None:
            flat[prefix + name] = value if isinstance(value, str | int | float) else json.dumps(value)
    return flat
