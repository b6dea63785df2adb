"""Length against error, as text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cat_gym.evaluation.equal_error import ERRORS, length_at
from cat_gym.report.tabulation import Summary, TextTable, interval

ERROR_NAMES = {"variance": "mean posterior variance", "mse": "MSE"}
MISSING = {
    "out of reach": "even its longest tests have more error",
    "beyond the sweep": "its threshold was not moved far enough",
    "always below": "it has less error at every stop tried",
    "no curve": "its run, or the first agent's with that seed, failed or was made by release 1",
}
_LEVELS = (0.9, 1, 1.25, 1.5, 2)
_METHODS = {
    "along": "Each agent's own tests are cut short, or played on.",
    "rerun": "Each agent is run again with looser and tighter stops.",
    "shortened": "Each agent's tests are cut short; none can pass the fixed length.",
}


def headline_first(summary: Summary) -> list[str]:
    return sorted(ERRORS, key=lambda measure: measure != summary["equal_error"]["measure"])


def amount_of(summary: Summary) -> str:
    """What is read off the curves: `length`, or `cost` where tests are judged by what they spend."""
    return summary["equal_error"].get("amount", "length")


def equal_error_text(summary: Summary) -> str:
    about = summary["equal_error"]
    measure = about["measure"]
    goal = f"{about['agent']}'s error ({ERROR_NAMES[measure]} {about['errors'][measure]:.4f})"
    return f"{amount_of(summary).capitalize()} at {goal}. {_METHODS[about['method']]}"


def equal_error_table(summary: Summary) -> TextTable:
    main, other = headline_first(summary)
    rows = []
    for name, agent in summary["agents"].items():
        ours, check = (agent["at_equal_error"][measure] for measure in (main, other))
        length = ours["missing"] or interval(ours["length"])
        gaps = interval(ours["minus_first"], "+.2f"), check["missing"] or interval(check["minus_first"], "+.2f")
        rows.append([name, length, *gaps])
    other_name = "variance" if other == "variance" else "MSE"
    header = ["agent", f"{amount_of(summary)} at equal error [95%]", "minus first", f"the same at equal {other_name}"]
    return TextTable(header, rows)


def missing_notes(reasons: Sequence[str | None]) -> list[str]:
    return [f"{reason.capitalize()}: {text}." for reason, text in MISSING.items() if reason in reasons]


def equal_error_notes(summary: Summary) -> list[str]:
    entries = [entry for agent in summary["agents"].values() for entry in agent["at_equal_error"].values()]
    return missing_notes([entry["missing"] for entry in entries])


def curve_table(
    curves: Mapping[str, Sequence[Mapping[str, Any]]], measure: str, error: float, amount: str = "length"
) -> TextTable:
    """Each agent's length at a few errors around `error`, averaged over its curves; a dash where one falls short."""
    rows = []
    for name, runs in curves.items():
        lengths = [
            [length_at(curve["length"], curve[measure], curve["own"], level * error) for curve in runs]
            for level in _LEVELS
        ]
        rows.append([name, *(f"{np.mean(found):.2f}" if np.isfinite(found).all() else "–" for found in lengths)])
    return TextTable([f"{amount} at {ERROR_NAMES[measure]}", *(f"{level * error:.4f}" for level in _LEVELS)], rows)


def comparison_curve_table(summary: Summary) -> TextTable:
    measure = summary["equal_error"]["measure"]
    curves = {name: [agent["length_by_error"]] for name, agent in summary["agents"].items()}
    return curve_table(curves, measure, summary["equal_error"]["errors"][measure], amount_of(summary))
