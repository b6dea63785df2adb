"""A comparison's summary as PNG pictures."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from cat_gym.bank import ItemBank
from cat_gym.report.tabulation import Summary, cost_name, judged_by
from cat_gym.report.tradeoff import ERROR_NAMES, amount_of, headline_first

CURVE_TITLES = {
    "true_trait": "mean against true trait",
    "whole_bank_mean": "mean against whole bank",
    "whole_bank_q1": "first quartile against whole bank",
    "whole_bank_median": "median against whole bank",
    "whole_bank_q3": "third quartile against whole bank",
}
_STYLE: Any = {
    "text.parse_math": False,  # users' names are text, not formulas
    **{"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False},
}
LIMIT_LINE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
_MOST_PANELS = 4
_COST_LABELS = {"length": "mean test length", "spent": "mean cost", "variance": "mean target variance at the end"}


@contextmanager
def picture(width: float, height: float) -> Iterator[tuple[Figure, io.BytesIO]]:
    """A figure, and the buffer that holds its PNG once the block ends."""
    with matplotlib.rc_context(_STYLE):
        figure, buffer = Figure(figsize=(width, height), dpi=110, layout="constrained"), io.BytesIO()
        yield figure, buffer
        figure.savefig(buffer, format="png")


def short(name: str) -> str:
    return name if len(name) <= 32 else f"…{name[-31:]}"


def _draw_lines(axes: Any, lines: Mapping[str, Any], **style: Any) -> list[Any]:
    return [
        axes.plot(x, y, color=f"C{index % 10}", linestyle=("-", "--", ":")[index // 10 % 3], **style)[0]
        for index, (x, y) in enumerate(lines.values())
    ]


def draw_interval(axes: Any, estimate: Mapping[str, Any], height: float, color: str, marker: str = "o") -> Any:
    mean, low, high = (estimate[key] for key in ("mean", "low", "high"))
    margins = None if low is None else [[max(mean - low, 0)], [max(high - mean, 0)]]
    return axes.errorbar(mean, height, xerr=margins, fmt=marker, markersize=4, capsize=3, color=color)


def line_chart(lines: Mapping[str, Any], x_label: str, y_label: str, **style: Any) -> bytes:
    with picture(7.5, 3.8) as (figure, buffer):
        axes = figure.subplots()
        figure.legend(_draw_lines(axes, lines, **style), list(map(short, lines)), loc="outside right upper")
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.grid(alpha=0.25)
    return buffer.getvalue()


def queue(summary: Summary) -> bytes:
    lines = {
        name: np.transpose([((it["first"] + it["last"]) / 2, it["variance"]["mean"]) for it in agent["by_place"]])
        for name, agent in summary["agents"].items()
    }
    return line_chart(lines, "place in the queue", "mean target variance at the end", marker="o", markersize=3)


def levels(summary: Summary, bank: ItemBank) -> bytes:
    targets, titles = (
        summary["task"]["targets"][:_MOST_PANELS],
        {"bias": "bias", "rmse": "RMSE", "items": "items given"},
    )
    with picture(9.5, 0.6 + 2.3 * len(targets)) as (figure, buffer):
        for place, panels in enumerate(figure.subplots(len(targets), len(titles), squeeze=False)):
            for axes, (key, title) in zip(panels, titles.items(), strict=True):
                means = {
                    name: (range(-2, 3), [band[key]["mean"] if band else np.nan for band in agent["by_level"][place]])
                    for name, agent in summary["agents"].items()
                }
                lines = _draw_lines(axes, means, marker="o", markersize=3)
                axes.set(
                    xlabel=f"factor {short(bank.factor_label(targets[place]))}, in prior sds",
                    ylabel=title,
                    xticks=range(-2, 3),
                )
                axes.grid(alpha=0.25)
        figure.legend(lines, list(map(short, summary["agents"])), loc="outside upper center", ncols=4)
    return buffer.getvalue()


def completion(summary: Summary) -> bytes:
    shares = {name: 100 * np.array(agent["completion"]) for name, agent in summary["agents"].items()}
    return line_chart(
        {name: (np.arange(len(share)), share) for name, share in shares.items()}, "items", "tests finished (%)"
    )


def costs(summary: Summary) -> bytes:
    agents = summary["agents"]
    with picture(7.5, 0.9 + 0.3 * len(agents)) as (figure, buffer):
        axes = figure.subplots()
        for row, agent in enumerate(agents.values()):
            draw_interval(axes, agent[cost_name(summary)], row, f"C{row % 10}")
        axes.set_yticks(range(len(agents)), list(map(short, agents)))
        axes.set(xlabel=f"{_COST_LABELS[judged_by(summary)]}, with 95% interval", ylim=(len(agents) - 0.5, -0.5))
        axes.grid(axis="x", alpha=0.25)
    return buffer.getvalue()


def length_against_error(summary: Summary) -> bytes:
    """A panel for each measure of error, around the agents' own stops."""
    curves = {name: agent["length_by_error"] for name, agent in summary["agents"].items()}
    with picture(9.5, max(3.8, 0.4 + 0.2 * len(curves))) as (figure, buffer):
        panels = figure.subplots(1, 2, sharey=True)
        for axes, measure in zip(panels, headline_first(summary), strict=True):
            widest = 1.6 * max(curve[measure][curve["own"]] for curve in curves.values())
            lines = {}
            for index, (name, curve) in enumerate(curves.items()):
                x, y, own = np.array(curve[measure]), np.array(curve["length"]), curve["own"]
                start = max(int(np.argmax(x <= widest)) - 1, 0)
                lines[name] = (x[start:], y[start:])
                axes.plot(x[own], y[own], "o", markersize=5, color=f"C{index % 10}", zorder=3)
            handles = _draw_lines(axes, lines, linewidth=1.2)
            axes.axvline(summary["equal_error"]["errors"][measure], color="0.4", linewidth=0.8)
            axes.set(xlabel=ERROR_NAMES[measure], xlim=(None, min(widest, axes.get_xlim()[1]) or None))
            axes.grid(alpha=0.25)
        panels[0].set_ylabel("mean cost" if amount_of(summary) == "cost" else "mean test length")
        figure.legend(handles, list(map(short, curves)), loc="outside right upper")
    return buffer.getvalue()


def errors(summary: Summary, quartiles: bool = False) -> bytes:
    """A row for each measure of the mean, or else of the `quartiles`, and a panel for each target, or one for many."""
    agents, targets = summary["agents"], summary["task"]["targets"]
    measured = list(next(iter(agents.values()))["mse_by_length"])
    measures = measured[-3:] if quartiles else measured[:-3]
    panels = {f"factor {target}": [place] for place, target in enumerate(targets)}
    if len(targets) > _MOST_PANELS:
        panels = {"all targets": list(range(len(targets)))}
    with picture(2.0 + max(2.7 * len(panels), 5), 2.5 * len(measures) + 0.3) as (figure, buffer):
        grid = figure.subplots(len(measures), len(panels), squeeze=False, sharex=True, sharey="row")
        for row, measure in zip(grid, measures, strict=True):
            for axes, (title, places) in zip(row, panels.items(), strict=True):
                values = {name: np.array(agent["mse_by_length"][measure])[:, places] for name, agent in agents.items()}
                handles = _draw_lines(
                    axes, {name: (summary["curves"]["lengths"], y.mean(axis=1)) for name, y in values.items()}
                )
                axes.set_title(title, fontsize=9)
                axes.grid(alpha=0.25)
            # The first few items' large errors would flatten the differences that matter.
            first = 2 if len(summary["curves"]["lengths"]) > 5 else 0
            top = 1.1 * max(np.max(agent["mse_by_length"][measure][first:]) for agent in agents.values())
            row[0].set(ylabel=f"MSE, {CURVE_TITLES[measure]}".replace(" against", "\nagainst"), ylim=(0, top or None))
        for axes in grid[-1]:
            axes.set_xlabel("items")
        figure.legend(handles, list(map(short, agents)), loc="outside right upper")
    return buffer.getvalue()


def exposure(summary: Summary) -> bytes:
    agents = summary["agents"]
    with picture(7.5, 0.9 + 0.35 * len(agents)) as (figure, buffer):
        axes = figure.subplots()
        rates = [agent["exposure"] for agent in agents.values()]
        axes.boxplot(rates, orientation="horizontal", widths=0.6, flierprops={"markersize": 3})
        axes.set_yticks(range(1, len(agents) + 1), list(map(short, agents)))
        axes.set(xlabel="share of tests that give an item", xlim=(-0.02, 1.02))
        axes.invert_yaxis()
    return buffer.getvalue()


def loadings(bank: ItemBank) -> bytes:
    with picture(9.5, 1.5 + 0.22 * bank.n_factors) as (figure, buffer):
        axes, reach = figure.subplots(), np.abs(bank.loadings).max() or 1
        image = axes.imshow(
            bank.loadings.T, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
        )
        axes.set_yticks(range(bank.n_factors), [short(bank.factor_label(factor)) for factor in range(bank.n_factors)])
        axes.set(xlabel="item", ylabel="factor")
        figure.colorbar(image, label="loading", pad=0.01)
    return buffer.getvalue()
