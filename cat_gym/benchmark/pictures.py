"""A leaderboard's pictures. An agent has the same colour in all of them."""

from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import EngFormatter, FixedLocator, MaxNLocator, NullLocator, StrMethodFormatter

from cat_gym.benchmark.standings import OPTIMAL, REFERENCE, Standings, performance_profile, ratios_by_agent
from cat_gym.benchmark.standings_view import NOTHING, bank_count_cells
from cat_gym.report.figures import LIMIT_LINE, draw_interval, picture, short

_FURTHEST = 1.3  # ratios beyond this would flatten the differences that matter
_TICKS = (0.5, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, 5, 10)
_MOST_PANELS = 24
_BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}


def pictures_of(board: Standings) -> list[str]:
    """Those that it has figures for."""
    has_curves = any(cell["curves"] for row in board["agents"].values() for cell in row["tasks"].values())
    return ["ratios", "profile", *["curves"] * has_curves, *["banks"] * bool(bank_count_cells(board))]


def _colors(board: Standings) -> dict[str, Any]:
    palette = matplotlib.colormaps["tab20"]
    names = sorted(board["agents"].keys() - {board["reference"], OPTIMAL})
    colors = {name: palette((2 * index + index // 10) % 20) for index, name in enumerate(names)}
    return colors | {board["reference"]: "0.35", OPTIMAL: "black"}


def _line_style(board: Standings, name: str) -> dict[str, Any]:
    """Learners from nothing are solid, and a user's own rows are bold."""
    is_fresh = all(cell["start"] == NOTHING for cell in board["agents"][name]["tasks"].values())
    is_own = "published" in board and name not in (*board["published"]["agents"], board["reference"])
    return {"color": _colors(board)[name], "linestyle": "-" if is_fresh else "--", "linewidth": 2.6 if is_own else 1.3}


def _as_ratios(axis: Any) -> None:
    low, high = axis.get_view_interval()
    ticks = [tick for tick in _TICKS if low <= tick <= high]
    axis.set_major_locator(FixedLocator(ticks) if len(ticks) > 2 else MaxNLocator(5))
    axis.set_major_formatter(StrMethodFormatter("{x:.4g}"))
    axis.set_minor_locator(NullLocator())


def _curves(board: Standings) -> bytes:
    """A panel for each task: the mean over seeds, and their range."""
    rows = board["agents"]
    tasks = [task for task in board["tasks"] if any(row["tasks"].get(task, {}).get("curves") for row in rows.values())]
    tasks = tasks[:_MOST_PANELS]
    columns = 2 if len(tasks) == 4 else min(len(tasks), 3)
    lines, handles = -(-len(tasks) // columns), {}
    with picture(2.2 + 3 * columns, 0.4 + 2.6 * lines) as (figure, buffer):
        for place, task in enumerate(tasks, 1):
            axes = figure.add_subplot(lines, columns, place, title=short(task), yscale="log")
            for name, row in rows.items():
                if curves := row["tasks"].get(task, {}).get("curves"):
                    steps, style = min((curve["steps"] for curve in curves), key=max), _line_style(board, name)
                    ratios = np.array([np.interp(steps, curve["steps"], curve["ratios"]) for curve in curves])
                    (handles[name],) = axes.plot(steps, ratios.mean(axis=0), **style)
                    axes.fill_between(steps, ratios.min(axis=0), ratios.max(axis=0), color=style["color"], **_BAND)
            axes.axhline(1, **LIMIT_LINE)
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            _as_ratios(axes.yaxis)
            axes.grid(alpha=0.25)
        figure.supxlabel("steps; bands span the seeds", size=9)
        figure.supylabel(f"validation cost over {REFERENCE}'s", size=9)
        figure.legend(handles.values(), list(map(short, handles)), loc="outside right upper")
    return buffer.getvalue()


def _profile(board: Standings) -> bytes:
    ranked = {name: row["tasks"].values() for name, row in board["agents"].items() if "iqm" in row}
    ratios = {name: list(map(ratios_by_agent, cells)) for name, cells in ranked.items()}
    every = np.concatenate([each for by_task in ratios.values() for each in by_task])
    levels, handles = np.geomspace(every.min() / 1.02, every.max() * 1.02, 600), {}
    with picture(8, 3.6) as (figure, buffer):
        axes = figure.add_subplot(xscale="log")
        for name, by_task in ratios.items():
            (share, low, high), style = 100 * performance_profile(by_task, levels), _line_style(board, name)
            (handles[name],) = axes.plot(levels, share, **style)
            axes.fill_between(levels, low, high, color=style["color"], **_BAND)
        axes.set(xlabel=f"cost over {board['reference']}'s", ylabel="runs that cost at most that (%), with 95% band")
        _as_ratios(axes.xaxis)
        axes.grid(alpha=0.25)
        figure.legend(handles.values(), list(map(short, handles)), loc="outside right upper")
    return buffer.getvalue()


def _banks(board: Standings) -> bytes:
    """The cost on the banks of training and on unseen ones, against the number of the former."""
    points: dict[tuple[str, str], list[Any]] = {}
    for name, task, cell in bank_count_cells(board):
        banks = board["tasks"][task]["banks"]
        points.setdefault((name, task.removesuffix(f" from {banks}")), []).append((banks, cell))
    has_families = len({family for _, family in points}) > 1
    with picture(8, 3.6) as (figure, buffer):
        axes, handles = figure.add_subplot(xscale="log"), dict[str, Any]()
        for (name, family), pairs in points.items():
            counts, cells = zip(*sorted(pairs, key=lambda pair: pair[0]), strict=True)
            seen = [cell["on_training_banks"] for cell in cells]
            for banks, found, marks in (("unseen", cells, "o-"), ("training", seen, "s--")):
                means = np.array([each["relative"]["mean"] for each in found])
                margins = np.array([each["relative"]["high"] or each["relative"]["mean"] for each in found]) - means
                label = f"{short(name)}{f', {short(family)}' * has_families}: {banks} banks"
                style = {"fmt": marks, "color": _colors(board)[name], "markersize": 4, "capsize": 3}
                handles[label] = axes.errorbar(counts, means, margins, **style)
        axes.axhline(1, **LIMIT_LINE)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set(xlabel="training banks", ylabel=f"cost over {board['reference']}'s, with 95% interval")
        axes.grid(alpha=0.25)
        figure.legend(handles.values(), handles, loc="outside right upper")
    return buffer.getvalue()


def _ratios(board: Standings) -> bytes:
    """A row for each task, and last the interquartile means."""
    agents = {name: row for name, row in board["agents"].items() if name != board["reference"] and row["tasks"]}
    tasks, release = list(board["tasks"]), board.get("reference_release")
    labels, reference = [*tasks, "IQM"], f"{REFERENCE} of release {release}" if release else board["reference"]
    colors, means = (
        _colors(board),
        [cell["relative"]["mean"] for row in agents.values() for cell in row["tasks"].values()],
    )
    furthest = max(_FURTHEST, 1.1 * float(np.median(means or [1])))
    with picture(9, min(1.4 + len(labels) * max(0.3, 0.12 * len(agents)), 40)) as (figure, buffer):
        axes, handles = figure.subplots(), {}
        for index, (name, row) in enumerate(agents.items()):
            color, shift = colors[name], 0.7 * ((index + 0.5) / len(agents) - 0.5)
            found = [row["tasks"].get(task, {}).get("relative") for task in tasks]
            for place, estimate in enumerate([*found, row.get("iqm")]):
                if estimate is None:
                    continue
                if estimate["mean"] <= furthest:
                    handles[name] = draw_interval(axes, estimate, place + shift, color, "osDv"[index // 10 % 4])
                    continue
                handles.setdefault(name, axes.plot(furthest, place + shift, ">", markersize=4, color=color)[0])
                axes.text(furthest + 0.006, place + shift, f"{estimate['mean']:.2f}", size=7, va="center", c=color)
        for place in range(0, len(labels), 2):
            axes.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        axes.axvline(1, color="0.3", linewidth=0.8, zorder=1)
        axes.axhline(len(tasks) - 0.5, color="0.3", linewidth=0.8)
        axes.set_yticks(range(len(labels)), labels)
        left, right = axes.get_xlim()
        limits = (max(left, min([1, *means]) - 0.1), furthest + 0.04 if right > furthest else right)
        axes.set(xlabel=f"cost relative to {reference}, with 95% interval", ylim=(len(labels) - 0.5, -0.5), xlim=limits)
        if handles:
            is_apart = [name != OPTIMAL and "iqm" not in agents[name] for name in handles]
            names = [short(name) + " (not ranked)" * apart for name, apart in zip(handles, is_apart, strict=True)]
            figure.legend(handles.values(), names, loc="outside right upper")
    return buffer.getvalue()


PICTURES: dict[str, Callable[[Standings], bytes]] = {
    "ratios": _ratios,
    "curves": _curves,
    "profile": _profile,
    "banks": _banks,
}
