"""TensorBoard output."""

import json
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from torch.utils.tensorboard import SummaryWriter


class Board(KVWriter):
    """Writes the agent's scalars, and each fixed rule as a run of its own, so that it shows as a flat line."""

    def __init__(self, folder: Path, first_step: int, references: Mapping[str, float], settings: Any) -> None:
        # Whatever a killed run logged after its last checkpoint is hidden.
        self._writer = SummaryWriter(str(folder / "agent"), purge_step=first_step + 1 if first_step else None)
        self._writer.add_text("settings", f"```json\n{json.dumps(settings, indent=1)}\n```", first_step)
        self._references = [
            (SummaryWriter(str(folder / f"baseline-{name}")), length) for name, length in references.items()
        ]
        self._draw_references(first_step)

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
        for key, value in key_values.items():
            if isinstance(value, numbers.Real):
                self._writer.add_scalar(key, value, step)
        self._writer.flush()
        self._draw_references(step)

    def _draw_references(self, step: int) -> None:
        for writer, length in self._references:
            for tag in ("validation/length", "rollout/ep_len_mean"):
                writer.add_scalar(tag, length, step)
            writer.flush()

    def close(self) -> None:
        for writer in (self._writer, *(writer for writer, _ in self._references)):
            writer.close()
