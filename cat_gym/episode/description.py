"""A task as JSON values, which runs, live tests and results store; and how a stored one differs from a task."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cat_gym.episode.stops import BUILT_IN_STOPS
from cat_gym.fingerprints import digest, name_of, same

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

PEOPLE = "the people of"  # how the name of `people=` begins
_DIGESTS = {"responses_digest": "replayed answers", "draws_digest": "parameter draws", "groups_digest": "item groups"}
_NOT_ARGUMENTS = ("bank", "bank_fingerprint", "parameter_draws", "reward_identity", "responses", "family", *_DIGESTS)
_PLAIN_SETTINGS = (
    *("threshold", "max_items", "posterior", "points", "fixed_length", "min_items"),
    *("exposure_cap", "exposure_penalty"),
)
_ONLY_WHERE_SET = ("blueprint", "cohort", "stop", "costs", "passages", "observation", "finite_horizon", "family")
_NOT_RULES = ("bank", "reward", "exposure_penalty", "held_out", "validation_share", "population_mean", "population_cov")


def own_parts(constraints: Sequence[Any], stops: Sequence[Any], people: Any) -> dict[str, Any]:
    kinds = [
        ("the constraint", constraints),
        ("the stop", [stop for stop in stops if type(stop) not in BUILT_IN_STOPS]),
    ]
    parts: dict[str, Any] = {}
    for kind, given in [*kinds, (PEOPLE, [] if people is None else [people])]:
        names = [f"{kind} {name_of(part)}" for part in given]
        for place, name in enumerate(names):
            parts[f"{name} ({names[:place].count(name) + 1})" if name in parts else name] = given[place]
    return parts


def describe(task: "Task", complete: bool) -> dict[str, Any]:
    bank, population = task.bank, task.population
    given: dict[str, Any] = task._arguments
    stops = [str(stop) if type(stop) in BUILT_IN_STOPS else name_of(stop) for stop in task.stops]
    rare = {
        "stop": None if task._has_short_form else stops,
        "costs": None if task.costs is None else task.costs.tolist(),
        "passages": task.passages.describe(),
        "held_out": population.held_out,
        "validation_share": population.validation_share,
        "parts": dict(task._part_marks),
        "observation": None if task.observation == "posterior" else task.observation,
        "finite_horizon": task.finite_horizon,
        "blueprint": task.blueprint and task.blueprint.source.describe(),
        "cohort": task.cohort and {"size": task.cohort.size, "uses": task.cohort.uses},
    }
    if complete:
        has_own_constraints = any(each is not task.blueprint for each in task.constraints)
        rare |= {
            "strict": task.strict,
            "reward_identity": task._reward_identity,
            "responses_digest": None if population.answers is None else digest(population.answers),
            "draws_digest": digest(*bank.parameter_sets(), bank.lower_draws) if bank.n_draws else None,
            # A part of the user's may read the groups too.
            "groups_digest": digest(bank.groups) if task.content.limits or has_own_constraints else None,
        }
    return {
        "bank": bank.name,
        "bank_fingerprint": bank.fingerprint,
        "parameter_draws": bank.n_draws,
        "targets": list(task.targets),
        **{name: getattr(task, name) for name in _PLAIN_SETTINGS},
        "reward": task._reward_name,
        "content_limits": {group: list(bounds) for group, bounds in task.content.limits.items()},
        "enemies": [list(items) for items in task.content.enemy_sets],
        **{
            name: None if given[name] is None else given[name].tolist()
            for name in ("population_mean", "population_cov")
        },
        **{name: value for name, value in rare.items() if value},
    }


def without_people(description: dict[str, Any]) -> dict[str, Any]:
    parts = {name: mark for name, mark in description.get("parts", {}).items() if not name.startswith(PEOPLE)}
    return {name: value for name, value in {**description, "parts": parts}.items() if name != "parts" or value}


def rules_of(task: "Task") -> dict[str, Any]:
    """What decides a task's tests, whoever takes them and whatever the reward."""
    return {name: value for name, value in without_people(task.describe()).items() if name not in _NOT_RULES}


def stored_arguments(description: dict[str, Any]) -> dict[str, Any]:
    """Without the user's parts, whose code is not stored."""
    left_out = (*_NOT_ARGUMENTS, "threshold") if description.get("stop") else _NOT_ARGUMENTS  # it would add a stop
    arguments = {name: value for name, value in description.items() if name not in left_out}
    if parts := arguments.pop("parts", None):
        arguments["stop"] = [stop for stop in arguments.get("stop") or () if f"the stop {stop}" not in parts] or None
    return arguments


def parts_difference(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Between the `parts` of two descriptions."""
    for name in {**then, **now}:
        if name not in then or name not in now:
            return f"it had {name}, which must be given again" if name in then else f"it did not have {name}"
        if not same(then[name], now[name]):
            return f"{name} had other arguments, or other code"
    return None


def difference(then: dict[str, Any], now: dict[str, Any], complete: bool = False) -> str | None:
    if parts := parts_difference(then.get("parts", {}), now.get("parts", {})):
        return parts
    for name in {**then, **now} if complete else (*_ONLY_WHERE_SET, *then):
        if name != "bank" and not same(then.get(name), now.get(name)):
            if name == "family" and then.get(name) and now.get(name):
                return difference(then[name], now[name])
            if name == "blueprint":
                return f"it had {'no' if name not in then else 'another' if name in now else 'a'} blueprint"
            if name in ("costs", "passages"):
                return f"its {name} are not those given"
            digests = f"its {_DIGESTS.get(name)} are not those given ({name} "
            values = f"is {then.get(name)!r}, not {now.get(name)!r}"
            return f"{digests}{values})" if name in _DIGESTS else f"its {name} {values}"
    return None
