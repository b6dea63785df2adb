"""A leaderboard as text, and as a picture."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from cat_gym.benchmark.seeds import BoundedMean
from cat_gym.benchmark.standings import OPTIMAL, REFERENCE, Standings
from cat_gym.checks import printable
from cat_gym.report.figures import draw_interval, picture, short
from cat_gym.report.tabulation import TextTable, cost_style, interval, number, table_of

# How an agent began, unless that was as a rule that is then named.
NOTHING, WEIGHTS, FIXED, UNKNOWN = "nothing", "given weights", "is a fixed rule", "unknown"
_FURTHEST = 1.3  # ratios beyond this would flatten the differences that matter


def leaderboard_text(board: Standings, style: str = "simple", with_regrets: bool = True) -> str:
    tasks, reference = board["tasks"], board["reference"]
    ranks = [name for name, row in board["agents"].items() if "iqm" in row]
    others = [name for name in board["agents"] if name not in (*ranks, OPTIMAL)]
    covered = [f"{len(board['agents'][name]['tasks'])} of {len(tasks)}" for name in others]
    means = [_outwards(board["agents"][name]["iqm"]) for name in ranks]
    who = "examinees" if board["split"] == "test" else "validation examinees"
    notes = list(board.get("published", {}).get("notes", ()))
    if release := board.get("reference_release"):
        subject = "The published rows" if "published" in board else "These rows"
        notes.insert(0, f"{subject} used {REFERENCE} as release {release} tuned it, so that rule is the reference.")
    parts = [
        f"Leaderboard: cost relative to {reference} on the same {who}, over {len(tasks)} task(s); lower is better.",
        table_of("agent", ranks, {"IQM [95%]": means, **_about(board, ranks)}).text(style),
        others and table_of("not ranked", others, {"tasks": covered, **_about(board, others)}).text(style),
        "\n".join(f"- {note}" for note in notes),
        _by_task(board).text(style),
        "IQM: the interquartile mean over all the tasks. Seeds: distinct agents; with one, an interval covers only who "
        "was tested. Steps and CPU time: of a run. ±: half the 95% interval. *: exact, with no sampled examinees. "
        "n/a: the agent does not apply. –: no figure.",
        with_regrets and (regrets := _regrets(board)).rows and regrets.text(style),
    ]
    return printable("\n\n".join(part for part in parts if isinstance(part, str) and part))


def span(values: Sequence[float | None], style: str) -> str:
    """The least and the most, or their one value."""
    known = [value for value in values if value is not None]
    return "–".join(dict.fromkeys(format(end(known), style) for end in (min, max))) if known else "–"


def _outwards(estimate: BoundedMean) -> str:
    """Rounded so that no interval looks narrower than it is."""
    if estimate["low"] is not None:
        estimate = estimate | {"low": math.floor(estimate["low"] * 1000) / 1000, "high": _up(estimate["high"])}
    return interval(estimate, ".3f")


def _up(value: float) -> float:
    return math.ceil(value * 1000) / 1000


def _about(board: Standings, names: list[str]) -> dict[str, list[str] | None]:
    """What lies behind each row."""
    published = board.get("published")
    sources = [published if published and name in published["agents"] else board for name in names]
    rows = [board["agents"][name]["tasks"].values() for name in names]
    seconds = [[cell["cpu_seconds"] for cell in cells] for cells in rows]
    return {
        "run": published and ["here" if source is board else "published" for source in sources],
        "starts from": [", ".join(sorted({cell["start"] for cell in cells})) or "–" for cells in rows],
        "seeds": [span([max(cell["agent_of_seed"]) + 1 for cell in cells], "d") for cells in rows],
        "steps": [span([cell["steps"] for cell in cells], ",") for cells in rows],
        "CPU s": [f"{fmean(times):,.1f}" if times and None not in times else "–" for times in seconds],
        "examinees": [f"{len(source['seeds'])} × {source['examinees']:,}" for source in sources],
    }


def _by_task(board: Standings) -> TextTable:
    def relative(row: dict[str, Any], task: str) -> str:
        if (cell := row["tasks"].get(task)) is None:
            return "n/a" if task in row["not_applicable"] else "–"
        mean, high = cell["relative"]["mean"], cell["relative"]["high"]
        return f"{mean:.3f}{'' if high is None else f' ±{_up(high - mean):.3f}'}{'*' * cell['is_exact']}"

    tasks, own = board["tasks"], board["agents"][board["reference"]]["tasks"]
    columns = {"reference's cost": [format(own[name]["cost"], cost_style(tasks[name]["judged_by"])) for name in tasks]}
    for name, row in board["agents"].items():
        if name not in (board["reference"], OPTIMAL):
            columns[name] = [relative(row, task) for task in tasks]
    return table_of("task", tasks, columns)


def _regrets(board: Standings) -> TextTable:
    rows = [
        [
            *(task, agent, number(cell["cost"], ".4f"), number(cell["regret"], ".4f")),
            *(number(cell["regret"] / about["optimal_cost"], ".1%"), "exact" if cell["is_exact"] else "simulated"),
        ]
        for task, about in board["tasks"].items()
        for agent, row in board["agents"].items()
        if about["optimal_cost"] and (cell := row["tasks"].get(task)) and cell["regret"] is not None
    ]
    return TextTable(["solved task", "agent", "cost", "regret", "above the optimum", "how"], rows)


def leaderboard_picture(board: Standings) -> bytes:
    """A row for each task, and last the interquartile means."""
    agents = {name: row for name, row in board["agents"].items() if name != board["reference"] and row["tasks"]}
    tasks, release = list(board["tasks"]), board.get("reference_release")
    labels, reference = [*tasks, "IQM"], f"{REFERENCE} of release {release}" if release else board["reference"]
    with picture(9, min(1.4 + len(labels) * max(0.3, 0.12 * len(agents)), 40)) as (figure, buffer):
        axes, handles = figure.subplots(), {}
        for index, (name, row) in enumerate(agents.items()):
            color = f"C{index % 10}" if name != OPTIMAL else "black"
            shift = 0.7 * ((index + 0.5) / len(agents) - 0.5)
            found = [row["tasks"].get(task, {}).get("relative") for task in tasks]
            for place, estimate in enumerate([*found, row.get("iqm")]):
                if estimate is None:
                    continue
                if estimate["mean"] <= _FURTHEST:
                    handles[name] = draw_interval(axes, estimate, place + shift, color, "osDv"[index // 10 % 4])
                    continue
                handles.setdefault(name, axes.plot(_FURTHEST, place + shift, ">", markersize=4, color=color)[0])
                axes.text(_FURTHEST + 0.006, place + shift, f"{estimate['mean']:.2f}", size=7, va="center", c=color)
        for place in range(0, len(labels), 2):
            axes.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        axes.axvline(1, color="0.3", linewidth=0.8, zorder=1)
        axes.axhline(len(tasks) - 0.5, color="0.3", linewidth=0.8)
        axes.set_yticks(range(len(labels)), labels)
        means = [cell["relative"]["mean"] for row in agents.values() for cell in row["tasks"].values()]
        left, right = axes.get_xlim()
        limits = (max(left, min(means, default=1) - 0.1), _FURTHEST + 0.04 if right > _FURTHEST else right)
        axes.set(xlabel=f"cost relative to {reference}, with 95% interval", ylim=(len(labels) - 0.5, -0.5), xlim=limits)
        if handles:
            is_apart = [name != OPTIMAL and "iqm" not in agents[name] for name in handles]
            names = [short(name) + " (not ranked)" * apart for name, apart in zip(handles, is_apart, strict=True)]
            figure.legend(handles.values(), names, loc="outside right upper")
    return buffer.getvalue()
