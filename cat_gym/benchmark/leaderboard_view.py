"""A leaderboard as text, and as a picture."""

from typing import Any

import numpy as np

from cat_gym.benchmark.leaderboard import REFERENCE, Board
from cat_gym.checks import printable
from cat_gym.report.figures import draw_interval, picture, short
from cat_gym.report.tabulation import TextTable, cost_style, interval, number, table_of

_FURTHEST = 1.3  # ratios beyond this would flatten the differences that matter


def leaderboard_text(board: Board, style: str = "simple") -> str:
    tasks, common = board["tasks"], board["common_tasks"]
    rivals = {name: row for name, row in board["agents"].items() if "iqm" in row}
    ranking = {
        "tasks": [str(len(row["tasks"])) for row in rivals.values()],
        "IQM over its tasks [95%]": [interval(row["iqm"], ".3f") for row in rivals.values()],
        "over the common tasks [95%]": None
        if len(common) == len(tasks)
        else [interval(row["iqm_common"], ".3f") for row in rivals.values()],
    }
    parts = [
        f"Leaderboard: cost relative to {REFERENCE} on the same examinees; lower is better. {len(tasks)} task(s), "
        f"{len(board['seeds'])} seed(s), {board['examinees']:,} examinees a seed. IQM is the interquartile mean over "
        "tasks and seeds; its interval resamples each task's seeds."
        + (f" Common to all agents: {', '.join(common) or 'none'}." if len(common) < len(tasks) else ""),
        table_of("agent", rivals, ranking).text(style),
        _by_task(board).text(style),
        "± is half the 95% interval: across seeds if the agent differs by seed, else across examinees. * is exact, "
        "with no sampled examinees. n/a: the agent does not apply. –: no finished run.",
    ]
    if (regrets := _regrets(board)).rows:
        parts.append(regrets.text(style))
    return printable("\n\n".join(parts))


def _by_task(board: Board) -> TextTable:
    def relative(row: dict[str, Any], task: str) -> str:
        if (cell := row["tasks"].get(task)) is None:
            return "n/a" if task in row["not_applicable"] else "–"
        mean, high = cell["relative"]["mean"], cell["relative"]["high"]
        margin = "" if high is None or (cell["is_exact"] and np.ptp(cell["ratios"]) < 1e-9) else f" ±{high - mean:.3f}"
        return f"{mean:.3f}{margin}{'*' * cell['is_exact']}"

    tasks, own = board["tasks"], board["agents"][REFERENCE]["tasks"]
    columns = {
        f"{REFERENCE}'s cost": [format(own[name]["cost"], cost_style(tasks[name]["judged_by"])) for name in tasks]
    }
    for name, row in board["agents"].items():
        if name != REFERENCE and ("iqm" in row or not row["tasks"]):
            columns[name] = [relative(row, task) for task in tasks]
    return table_of("task", tasks, columns)


def _regrets(board: Board) -> TextTable:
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


def leaderboard_picture(board: Board) -> bytes:
    """A row for each task, and last the interquartile means."""
    agents = {name: row for name, row in board["agents"].items() if name != REFERENCE and row["tasks"]}
    tasks, common = list(board["tasks"]), len(board["common_tasks"])
    labels = [*tasks, "IQM, its own tasks", *(["IQM, common tasks"] if 0 < common < len(tasks) else [])]
    with picture(9, min(1.4 + len(labels) * max(0.3, 0.085 * len(agents)), 40)) as (figure, buffer):
        axes, handles = figure.subplots(), {}
        for index, (name, row) in enumerate(agents.items()):
            color = f"C{index % 10}" if "iqm" in row else "black"
            shift = 0.7 * ((index + 0.5) / len(agents) - 0.5)
            found = [row["tasks"].get(task, {}).get("relative") for task in tasks]
            for place, estimate in enumerate([*found, row.get("iqm"), row.get("iqm_common")][: len(labels)]):
                if estimate is None:
                    continue
                if estimate["mean"] <= _FURTHEST:
                    handles[name] = draw_interval(axes, estimate, place + shift, color)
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
        axes.set(xlabel=f"cost relative to {REFERENCE}, with 95% interval", ylim=(len(labels) - 0.5, -0.5), xlim=limits)
        if handles:
            figure.legend(handles.values(), list(map(short, handles)), loc="outside right upper")
    return buffer.getvalue()
