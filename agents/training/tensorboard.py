"""TensorBoard output."""

import json
import numbers
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from cat_gym.agents.training.settings import Progress

_METRICS = [f"validation/{name}" for name in ("cost", "length", "success_rate", "target_variance", "score")]


class TensorBoardWriter(KVWriter):
    """Writes the agent's scalars, and each fixed rule as a run of its own, so that it shows as a flat line."""

    def __init__(self, folder: Path, progress: Progress, settings: Any) -> None:
        first_step, self._progress = progress.steps, progress
        _wait_for_a_later_name(folder)
        # Whatever a killed run logged after its last checkpoint is hidden.
        self._writer = SummaryWriter(str(folder / "agent"), purge_step=first_step + 1 if first_step else None)
        self._writer.add_text("settings", f"```json\n{json.dumps(settings, indent=1)}\n```", first_step)
        chosen = _flat({**settings["settings"], "task": settings["task"]})
        chosen["wrappers"] = ", ".join(entry["name"] for entry in settings.get("wrappers", []))
        for summary in hparams(chosen, dict.fromkeys(_METRICS, 0.0)):  # `add_hparams` would start another run
            self._writer._get_file_writer().add_summary(summary, first_step)
        self._references = {
            name: SummaryWriter(str(folder / f"baseline-{_portable(name)}")) for name in progress.references
        }
        self._draw_references(first_step)

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
        for key, value in key_values.items():
            if isinstance(value, numbers.Real):
                self._writer.add_scalar(key, value, step)
        self._writer.flush()
        self._draw_references(step)

    def _draw_references(self, step: int) -> None:
        for name, writer in self._references.items():
            for tag in ("validation/length", "rollout/ep_len_mean"):
                writer.add_scalar(tag, self._progress.references[name], step)
            if name in self._progress.reference_costs:
                writer.add_scalar("validation/cost", self._progress.reference_costs[name], step)
            writer.flush()

    def close(self) -> None:
        for writer in (self._writer, *self._references.values()):
            writer.close()


def _wait_for_a_later_name(folder: Path) -> None:
    """TensorBoard reads files in the order of their names, which tell the time only to the second."""
    now = time.time()
    if any(folder.glob(f"*/events.out.tfevents.{int(now)}.*")):
        time.sleep(1.01 - now % 1)


def _portable(name: str) -> str:
    """Without what Windows refuses in a folder's name, such as the colon of `mi:marginalize`."""
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]|[. ]$', "-", name)


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}.")
        elif value is not None:
            flat[prefix + name] = value if isinstance(value, str | int | float) else json.dumps(value)
    return flat
