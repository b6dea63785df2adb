"""Multidimensional computerized adaptive testing as a Gymnasium environment. Importing it registers `CATEnv-v0`."""

import cat_gym.importing  # noqa: F401  # first: it takes the current folder off the path before any library loads

# isort: split
import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from cat_gym import stops
from cat_gym.agent_interface import Agent, Randomesque, ScoringAgent
from cat_gym.bank import BUILTIN_BANKS, ItemBank, generate_bank, load_bank, save_bank
from cat_gym.envs.single import CATEnv
from cat_gym.envs.tasks import TASKS, TRACKS, register_tasks, registered_task
from cat_gym.envs.vector import CATVectorEnv
from cat_gym.episode.batch import Observation
from cat_gym.episode.blueprints.blueprint import load_blueprint
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.parts import Constraint
from cat_gym.episode.rewards import ShapedReward, Transition
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.moved import keep_former_paths
from cat_gym.numerics.threads import get_num_threads, set_num_threads
from cat_gym.posterior.sun import SUN
from cat_gym.posterior.tilting import AcceptanceError
from cat_gym.scores import Posterior, Scores, score
from cat_gym.version import __version__

if TYPE_CHECKING:
    from cat_gym import benchmark, planning
    from cat_gym.bank.matching import load_responses
    from cat_gym.calibration import Calibration, calibrate
    from cat_gym.io.answer_files import Responses
    from cat_gym.live import LiveTest
    from cat_gym.planning import solve
    from cat_gym.report.calibration import report_calibration
    from cat_gym.report.comparison import Comparison, compare, load_results

__all__ = [
    "BUILTIN_BANKS",
    "SUN",
    "TASKS",
    "TRACKS",
    "AcceptanceError",
    "Agent",
    "CATEnv",
    "CATVectorEnv",
    "Calibration",
    "Comparison",
    "Constraint",
    "EnvOrTask",
    "ItemBank",
    "LiveTest",
    "Observation",
    "Posterior",
    "Randomesque",
    "Responses",
    "Scores",
    "ScoringAgent",
    "ShapedReward",
    "Task",
    "TaskFamily",
    "Transition",
    "__version__",
    "benchmark",
    "calibrate",
    "compare",
    "generate_bank",
    "get_num_threads",
    "load_bank",
    "load_blueprint",
    "load_responses",
    "load_results",
    "planning",
    "registered_task",
    "report_calibration",
    "save_bank",
    "score",
    "set_num_threads",
    "solve",
    "stops",
]

# These bring pandas or matplotlib, which a process that only steps an env should not wait for.
_LAZY = {
    "calibration": ("Calibration", "calibrate"),
    "planning": ("solve",),
    "live": ("LiveTest",),
    "report.calibration": ("report_calibration",),
    "report.comparison": ("Comparison", "compare", "load_results"),
    "io.answer_files": ("Responses",),
    "bank.matching": ("load_responses",),
}


def __getattr__(name: str) -> Any:
    if name in ("benchmark", "planning"):
        return importlib.import_module(f"cat_gym.{name}")
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"cat_gym.{module}"), name)
    raise AttributeError(f"module 'cat_gym' has no attribute {name!r}")


gymnasium.register(
    "CATEnv-v0", entry_point="cat_gym.envs.single:CATEnv", vector_entry_point="cat_gym.envs.vector:CATVectorEnv"
)
gymnasium.register(
    "CATEnvFlat-v0",
    entry_point="cat_gym.envs.single:CATEnv",
    additional_wrappers=(
        gymnasium.envs.registration.WrapperSpec("FlatObservation", "cat_gym.wrappers:FlatObservation", {}),
    ),
)
register_tasks()
keep_former_paths()
