"""What `administer` and `serve` share: the key, skips, and pass marks on a scale."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from typer import Option

from cat_gym import ItemBank, Task
from cat_gym.checks import one_of
from cat_gym.episode.stops import Classification
from cat_gym.numerics.scale import Scale

Key = Annotated[str | None, Option(help="Mark choices by this key: a file, or BADC or 2,1,4,3.")]
CutsOn = Annotated[
    str | None, Option(help="scale or theta: the unit of a classification's cuts, where --scale leaves that open.")
]
_USUAL_SDS, _MOST_SDS = 3, 6  # from the prior's mean to a cut


@dataclass
class Skipping:
    skip: Annotated[
        str | None, Option(help="What a skip means: wrong or ignored.  [default: wrong if keys name right answers]")
    ] = None
    max_skips: Annotated[
        int | None, Option(help="The most items that a person may skip.  [default: up to 5, if skips are ignored]")
    ] = None


def with_cuts_as_traits(
    settings: dict[str, Any], bank: ItemBank, scale: Scale | None, unit: str | None, stored: dict[str, Any]
) -> dict[str, Any]:
    """A task's arguments, with the cuts of `--stop` as values of θ. `stored` is the task of tests that go on."""
    stops = settings.get("stop", [])
    given = next((stop for stop in stops if type(stop) is Classification), None)
    if unit is not None:
        one_of(unit, "--cuts-on", ("scale", "theta"))
        if given is None or (unit == "scale" and scale is None):
            raise ValueError(f"--cuts-on {unit} needs --stop classification=CUT{' and --scale' * (unit == 'scale')}")
    if given is None or unit == "theta":
        return settings
    targets = settings.get("targets", stored.get("targets"))
    targets = bank.targets if targets is None else bank.factor_indices(targets)
    stop = given.for_targets(bank, targets)
    if unit is None and isinstance(began := stored.get("stop"), list) and str(stop) in began:
        return settings
    cuts = np.array(stop.cuts)
    if scale is not None and (unit == "scale" or _are_on_scale(cuts, scale, bank, targets)):
        cuts = scale.traits(cuts).round(12)
        warnings.warn(f"the pass mark {_text(stop.cuts)} is θ = {_text(cuts)}", stacklevel=2)
        settings = settings | {
            "stop": [Classification(cuts.tolist(), stop.confidence) if each is given else each for each in stops]
        }
    if unit is None and (fault := _out_of_reach(cuts, bank, targets)):
        raise ValueError(f"{fault}. Give the --scale that the cut is on; or --cuts-on, if you mean it")
    return settings


def _out_of_reach(cuts: Any, bank: ItemBank, targets: Any) -> str | None:
    """Why cuts on θ decide alike for everyone, if they do."""
    sds = _in_sds(np.array(cuts), bank, targets)
    if sds.max() > _MOST_SDS or sds.max() < -_MOST_SDS:
        return f"the pass mark is θ = {_text(cuts)}, so {'nobody' if sds.max() > 0 else 'everyone'} would pass"
    return None


def _are_on_scale(cuts: np.ndarray, scale: Scale, bank: ItemBank, targets: Any) -> bool:
    """Release 0.2.0 took cuts as θ beside any scale, so those that make sense only as θ still are."""
    if np.allclose(cuts, scale.traits(cuts)):
        return False
    as_traits, on_scale = (np.abs(_in_sds(each, bank, targets)).min() for each in (cuts, scale.traits(cuts)))
    if max(as_traits, on_scale) <= _USUAL_SDS:
        raise ValueError(
            f"the cut {_text(cuts)} could be a score on {scale}, or θ: add --cuts-on scale or --cuts-on theta"
        )
    if as_traits < on_scale:
        warnings.warn(
            f"the cut {_text(cuts)} is taken as θ, which is {_text(scale.scores(cuts))} on your scale; if it is a "
            "score, add --cuts-on scale",
            stacklevel=3,
        )
    return bool(on_scale <= as_traits)


def _in_sds(cuts: np.ndarray, bank: ItemBank, targets: Any) -> np.ndarray:
    return (cuts - bank.prior_mean[list(targets)]) / np.sqrt(np.diag(bank.prior_cov)[list(targets)])


def _text(cuts: Any) -> str:
    return ", ".join(f"{cut:zg}" for cut in cuts)


def warn_of_stored_cuts(task: Task) -> None:
    """Release 0.2.0 let tests begin with a score for a cut. They keep it, but not in silence."""
    if (stop := task.referee.classification) and (fault := _out_of_reach(stop.cuts, task.bank, task.targets)):
        warnings.warn(f"{fault}. If it was meant as a score, disregard the decisions and begin anew", stacklevel=2)
