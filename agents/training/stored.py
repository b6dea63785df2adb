"""A run's `run.json`, and whether a run may go on from it."""

import shlex
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cat_gym.agents.loading import weights_digest
from cat_gym.agents.names import with_classes
from cat_gym.agents.registry import find_recipe
from cat_gym.agents.training.settings import TrainingSettings
from cat_gym.agents.weights import check_description
from cat_gym.bank.archive import read_archive
from cat_gym.checks import listed
from cat_gym.episode.description import stored_arguments
from cat_gym.episode.task import Task
from cat_gym.fingerprints import without_source
from cat_gym.io.storage import PathLike, read_json
from cat_gym.wrapping import Layers

RUN, BANK = "run.json", "bank.npz"
_OF_BANK = {"draws_digest", "groups_digest"}
_MAY_CHANGE = ("minutes", "steps", "device")


def python_only(description: dict[str, Any]) -> list[str]:
    """The parts of a run that no flag can give."""
    task, parts = description["task"], [entry["name"] for entry in description.get("wrappers", [])]
    if "family" in task and not description.get("task_id"):
        parts.append(f"the family {task['family']['name']}")
    if "reward_identity" in task:
        parts.append(f"the reward {task['reward']}")
    return parts


def _is_words(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(word, str) for word in value)


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    document: dict[str, Any]
    settings: TrainingSettings

    @classmethod
    def read(cls, folder: PathLike) -> "StoredRun":
        if not (path := Path(folder) / RUN).exists():
            raise FileNotFoundError(f"{folder} has no {RUN}, so there is no run to resume")
        document = read_json(path, "run", ["settings", "task"])
        flags = document.get("file_flags", {})
        if not isinstance(flags, dict) or not all(map(_is_words, flags.values())):
            raise ValueError(f"{path} is damaged: its file_flags must hold lists of words")
        return cls(Path(folder), document, check_description(document, path))

    def settings_for(self, given: TrainingSettings, task: Task) -> TrainingSettings:
        """The run's settings with the given budget and device, if the rest agree."""
        stored = self.settings
        given = replace(
            given,
            envs=given.envs or stored.envs,
            validation_examinees=given.validation_examinees or stored.validation_examinees,
        )
        now, digest = given.describe(), self.document.get("init_digest")
        if now["init"] not in (None, stored.init) and digest and digest == weights_digest(now["init"], task):
            now["init"] = stored.init  # the same weights in a new place
        for key, value in stored.describe().items():
            if key not in _MAY_CHANGE and now[key] != value:
                raise ValueError(f"cannot resume {self.folder}: its {key} is {value!r}, not {now[key]!r}")
        return given

    def check_task(self, task: Task, layers: Layers) -> None:
        stored = self.document["task"]
        if is_complete := self.document["format_version"] > 1:
            difference = task.difference_from(stored, complete=True)
        elif not (difference := task.difference_from(stored)):
            # Version 1 did not describe the draws or the groups, but kept them in the run's bank.
            then = task.replace(bank=read_archive(self.folder / BANK)).describe(complete=True)
            difference = task.difference_from({key: then[key] for key in then.keys() & _OF_BANK})
        if difference := difference or layers.difference_from(self.document.get("wrappers", [])):
            raise ValueError(f"cannot resume {self.folder}: {difference}")
        if unchecked := dict.fromkeys(without_source([stored, self.document.get("wrappers")])):
            warnings.warn(
                f"{self.folder} cannot tell whether the code of {listed(unchecked)} has changed", stacklevel=4
            )
        parts = python_only({"task": task.describe(complete=True)})
        parts += [] if task.population.answers is None else ["replayed answers"]
        if not is_complete and parts:
            warnings.warn(f"{self.folder} is too old to tell whether it had {' and '.join(parts)}", stacklevel=4)


def read_run(folder: PathLike, has_answers: bool = False) -> tuple[dict[str, Any], TrainingSettings]:
    """The arguments of a run's `Task`, and its settings. A run that these do not fully describe is refused.

    A run keeps nobody's answers, so one on real people needs a caller that `has_answers` to add to the arguments.
    The caller also adds any parts of the user's, which resuming checks. Of a registered family, the arguments are its
    id as `task`, its `split` and its `banks`.
    """
    run = StoredRun.read(folder)
    if parts := python_only(run.document):
        raise ValueError(
            f"{folder} was trained with {', '.join(parts)}, which only Python can supply: resume it with "
            "train(env, out, settings, resume=True)"
        )
    find_recipe(run.settings.algo, run.settings.policy, run.folder / RUN)  # each import comes with its note here
    with_classes(run.settings.options, run.folder / RUN)
    if family := run.document["task"].get("family"):
        return {"task": run.document["task_id"], "split": family["split"], "banks": family["banks"]}, run.settings
    is_real = "responses_digest" in run.document["task"]
    if is_real and not has_answers:
        flags = shlex.join(run.document.get("file_flags", {}).get("responses", ("--responses", "RESPONSES.csv")))
        raise ValueError(f"{folder} was trained on real answers, which it does not keep: give them again, with {flags}")
    arguments = {**stored_arguments(run.document["task"]), "bank": read_archive(run.folder / BANK)}
    without_answers: dict[str, Any] = dict.fromkeys(("held_out", "validation_share", "reward") if is_real else ())
    try:
        Task(**arguments | without_answers)
    except (TypeError, AttributeError, LookupError, ArithmeticError, ValueError) as error:
        raise ValueError(f"{run.folder / RUN} is damaged, or its task needs Python: {error}") from None
    return arguments, run.settings
