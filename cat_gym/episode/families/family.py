"""A task whose bank is drawn anew for each test."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any, NoReturn

import numpy as np

from cat_gym.checks import listed, one_of, whole_number
from cat_gym.episode.families.recipes import BankRecipe
from cat_gym.episode.stops import stops_in
from cat_gym.episode.task import Task
from cat_gym.episode.views import BankNumbers
from cat_gym.fingerprints import digest, fingerprint, name_of

SPLITS = ("train", "validation", "test")
HELD_OUT_BANKS = 100  # in the validation split, and in the test split
MOST_BANKS = 2**53
VARYING = ("bank", "bank_fingerprint", "threshold", "costs", "passages")
_NEEDED = {"observation": "bank", "finite_horizon": True}
_SAME_FOR_ALL = ("link", "kinds", "prior_mean", "prior_cov")
_TRIAL_PEOPLE, _TRAINING_CHECKED = 64, 200
_OTHER_KIND = "it is another kind of task than the first bank's:"

Generator = Callable[[np.random.Generator], Task]


class TaskFamily(Task):
    """A task that draws a bank for each test, and shows it in the observation. It can stand wherever a `Task` does.

    `task(number)` gives one bank's `Task`. The family's own `bank`, `threshold`, `costs` and `passages` are those of
    its first training bank, and serve only to tell shapes.

    :param generator: a function from a NumPy generator to a `Task`. Its tasks may differ in their items' parameters,
        threshold, costs and passages, and in nothing else.
    :param split: `"train"`, `"validation"` or `"test"`. By default an env draws training banks, a run is validated on
        validation banks, and a comparison uses test banks.
    :param banks: how many training banks there are; without limit by default. The other splits have 100 each.
    :param settings: arguments of `Task`, which amend every bank's.
    """

    threshold_scale = 1.0  # for a curve of cost against error
    _first: Task

    def __init__(
        self, generator: Generator | BankRecipe, *, split: str | None = None, banks: int | None = None, **settings: Any
    ) -> None:
        if not callable(generator) and not isinstance(generator, BankRecipe):
            raise ValueError(f"a family needs a function from a NumPy generator to a Task, not {generator!r}")
        _check_settings(settings)
        self.generator, self.settings = generator, settings
        self.split = None if split is None else one_of(split, "split", SPLITS)
        self.banks = None if banks is None else whole_number(banks, "banks", 1, MOST_BANKS)
        if banks is not None and split not in (None, "train"):
            raise ValueError(f"banks limits the training banks, so it cannot go with split={split!r}")
        self._generator_mark = fingerprint(generator)
        first = self._drawn(0, "train")
        vars(self).update({**first.__getstate__(), "_first": first, "id": None})
        if not isinstance(generator, BankRecipe) and (fault := self._first_fault()):
            raise ValueError(f"{self._where(0, 'train')}: {fault}")
        vars(self)["_fixed"] = self._fixed | {"generator", "settings", "split", "banks"}

    def _first_fault(self) -> str | None:
        if _mark(self._drawn(0, "train")) != _mark(self._first):
            return "it gave another task when asked again. Draw only from the generator that is passed"
        return _out_of_reach(self._first)

    @cached_property
    def _training_marks(self) -> set[str]:
        return {
            _items_mark(self._drawn(number, "train")) for number in range(min(self.size("train"), _TRAINING_CHECKED))
        }

    def task(self, number: int, split: str | None = None) -> Task:
        """One bank's task.

        :param number: the bank's, from 0.
        :param split: by default the family's, or else `"train"`.
        """
        split = one_of(self._or_own(split), "split", SPLITS)
        return _checked_task(self, whole_number(number, "the bank's number", 0, MOST_BANKS), split)

    def size(self, split: str | None = None) -> int:
        """How many banks a split has; 2⁵³ where there is no limit.

        :param split: by default the family's, or else `"train"`.
        """
        return (self.banks or MOST_BANKS) if self._or_own(split) == "train" else HELD_OUT_BANKS

    def _key(self, numbers: Any, split: str | None = None) -> Any:
        """No two splits share one."""
        return len(SPLITS) * numbers + SPLITS.index(self._or_own(split))

    def _or_own(self, split: str | None) -> str:
        return split or self.split or "train"

    def _drawn(self, number: int, split: str) -> Task:
        key, where = self._key(number, split), self._where(number, split)
        try:
            recipe = self.generator
            task = recipe.task(key) if isinstance(recipe, BankRecipe) else recipe(np.random.default_rng(key))
            if not isinstance(task, Task) or isinstance(task, TaskFamily):
                raise ValueError(f"it must return a Task, not {type(task).__name__}")
            if task.observation == "answers":
                raise ValueError("its observation must show the bank")
            changes = self.settings | {name: value for name, value in _NEEDED.items() if getattr(task, name) != value}
            if self.threshold_scale != 1:
                loosest = 0.99 * task.target_variances(task.bank.prior_cov[None]).max()
                changes["threshold"] = min(self.threshold_scale * task.threshold, loosest)
            task = task.replace(**changes) if changes else task
            if task.population.answers is not None:
                raise ValueError("real answers belong to one bank")
            if task.referee.needs_uses or task.exposure_penalty:
                raise ValueError("a cohort and exposure counts need the same items in every test")
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from error
        return task

    def _where(self, number: int, split: str) -> str:
        return f"{name_of(self.generator)}, for {split} bank {number}"

    def _task_shown(self, observation: Mapping[str, np.ndarray], row: int) -> Task:
        """From one row of a batch of observations. A number gets back the decimals that float32 rounded."""
        values = {key: observation[key][row : row + 1].astype(str).astype(float) for key in self.numbers.as_keys()}
        return self._first.replace(**BankNumbers(**values).arguments(self._first))

    def _with_thresholds_times(self, scale: float) -> "TaskFamily":
        scaled = copy.copy(self)
        vars(scaled).update(threshold_scale=scale, id=None)
        return scaled

    def replace(self, **changes: Any) -> "TaskFamily":
        """A copy with another `split` or `banks`, which keeps its `id`, or with other settings for every bank.

        :param changes: arguments of `TaskFamily`.
        """
        own: dict[str, Any] = {"generator": self.generator, "split": self.split, "banks": self.banks}
        given = self._first._arguments
        changes = {name: value for name, value in changes.items() if not (value is None is given.get(name, 0))}
        changed = TaskFamily(**own | self.settings | changes)
        ours, theirs = ({**each.describe(complete=True), "family": each._generator_mark} for each in (self, changed))
        vars(changed)["id"] = self.id if ours == theirs else None
        return changed

    def describe(self, *, complete: bool = False) -> dict[str, Any]:
        """The first training bank's description, and the `family`: its generator, split and banks.

        :param complete: add what else tells this task from others.
        """
        family = {"name": name_of(self.generator), "generator": self._generator_mark}
        return self._first.describe(complete=complete) | {"family": family | {"split": self.split, "banks": self.banks}}

    @property
    def model(self) -> NoReturn:
        """Only one bank's task has a posterior."""
        raise ValueError(one_bank_only(self, "this"))


def one_bank(task: Task, what: str) -> Task:
    """The task, unless it is a family."""
    if isinstance(task, TaskFamily):
        raise ValueError(one_bank_only(task, what))
    return task


def one_bank_only(family: TaskFamily, what: str) -> str:
    return (
        f"{family.id or name_of(family.generator)} draws a bank for each test, but {what} works on one bank. Give it "
        "one bank's task, such as env.unwrapped.task or family.task(0)"
    )


@lru_cache(maxsize=4 * HELD_OUT_BANKS)
def _checked_task(family: TaskFamily, number: int, split: str) -> Task:
    task = family._drawn(number, split)
    is_unchecked = not isinstance(family.generator, BankRecipe) and family.threshold_scale == 1
    if is_unchecked and (fault := _fault(task, family._first)):
        raise ValueError(f"{family._where(number, split)}: {fault}")
    if is_unchecked and split != "train" and _items_mark(task) in family._training_marks:
        note = f"{name_of(family.generator)} gives training banks among its {split} banks, so those are not all unseen"
        warnings.warn(note, stacklevel=1)
    return task


def _mark(task: Task) -> str:
    return digest(*task.numbers[:6])


def _items_mark(task: Task) -> str:
    return digest(task.bank.loadings, task.bank.intercepts)


def _check_settings(settings: Mapping[str, Any]) -> None:
    drawn = [name for name in ("bank", "threshold", "costs", "passages") if name in settings]
    drawn += ["threshold" for stop in stops_in(settings.get("stop")) if getattr(stop, "threshold", None)]
    if drawn:
        raise ValueError(f"a family draws each bank with its threshold and prices, so it takes no {listed(drawn)}")
    for name, value in _NEEDED.items():
        if settings.get(name, value) != value:
            raise ValueError(f"a family always has {name}={value!r}, so it cannot take {settings[name]!r}")


def _fault(task: Task, first: Task) -> str | None:
    """Why a user's task cannot stand beside the family's first."""
    ours, theirs = ({key: space.shape for key, space in each.observation_space().items()} for each in (task, first))
    if task.bank.loadings.shape != first.bank.loadings.shape:
        return "it has {} items and {} factors, but the first bank has {} and {}".format(
            *task.bank.loadings.shape, *first.bank.loadings.shape
        )
    for name in _SAME_FOR_ALL:
        if not np.array_equal(getattr(task.bank, name), getattr(first.bank, name)):
            return f"{_OTHER_KIND} its {name} differs"
    now, then = _kind(task), _kind(first)
    for name in {**now, **then}:
        if now.get(name) != then.get(name):
            return f"{_OTHER_KIND} its {name} is {now.get(name)!r}, not {then.get(name)!r}"
    if ours != theirs:
        keys = listed(key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key))
        return f"{_OTHER_KIND} its observation differs in {keys}"
    return _out_of_reach(task)


def _kind(task: Task) -> dict[str, Any]:
    """All of a task that the observation does not show."""
    described = {name: value for name, value in task.describe(complete=True).items() if name not in VARYING}
    stops = ["precision" if stop is task.referee.precision else str(stop) for stop in task.stops]
    return described | {"stop": stops, "costs": "given" if task.costs is not None else None}


def _out_of_reach(task: Task) -> str | None:
    if task.referee.goals != [task.referee.precision]:
        return None
    answers = task.population.draw(_TRIAL_PEOPLE, np.random.default_rng(0))[1]
    least = task.target_variances(task.model.belief(answers, np.arange(len(answers)), False).cov).max(axis=1).min()
    if least <= task.threshold:
        return None
    return (
        f"its threshold {task.threshold:g} is out of reach: after the whole bank, the best of {_TRIAL_PEOPLE} people "
        f"has a variance of {least:.3g}"
    )
