"""A calibration as PNG pictures."""

import matplotlib
import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.calibration import Calibration
from cat_gym.calibration.diagnostics import LEAST_EFFECTIVE_SIZE, MOST_RHAT
from cat_gym.calibration.result import LARGE_SIZE, MISFIT_BELOW, NOTABLE_SIZE
from cat_gym.report.bank_figures import information_curves
from cat_gym.report.figures import LIMIT_LINE, picture

MOST_FACTORS = 10
_MOST_LABELS, _LABEL_LENGTH = 75, 24


def loadings_picture(bank: ItemBank) -> bytes:
    sizes = np.abs(bank.loadings[bank.loadings != 0])
    limit, colours = np.quantile(sizes, 0.98), matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.8")
    with picture(9.5, 2 + 0.3 * bank.n_factors) as (figure, buffer):
        axes = figure.subplots()
        shown = np.ma.masked_equal(bank.loadings.T, 0)
        image = axes.imshow(shown, colours, aspect="auto", interpolation="nearest", vmin=-limit, vmax=limit)
        axes.set_yticks(range(bank.n_factors), [name[:_LABEL_LENGTH] for name in bank.factor_names])
        labelled = range(0, bank.n_items, -(-bank.n_items // _MOST_LABELS))
        axes.set_xticks(labelled, [bank.item_names[item][:_LABEL_LENGTH] for item in labelled], rotation=90, size=7)
        axes.set(ylabel="factor")
        figure.colorbar(image, label="loading", extend="both", pad=0.01, aspect=12)
    return buffer.getvalue()


def item_fit_picture(fit: Calibration) -> bytes:
    beyond_chance = fit.fit_p_value < MISFIT_BELOW
    kinds = {f"p ≥ {MISFIT_BELOW}": (~beyond_chance, "0.6"), f"p < {MISFIT_BELOW}": (beyond_chance, "C3")}
    with picture(9.5, 3) as (figure, buffer):
        axes = figure.subplots()
        for label, (chosen, colour) in kinds.items():
            axes.plot(fit.share_right[chosen], fit.fit_size[chosen], "o", color=colour, markersize=3.5, label=label)
        for size in (NOTABLE_SIZE, LARGE_SIZE):
            axes.axhline(size, **LIMIT_LINE)
        axes.set(xlabel="mean score, as a share of the top score", ylabel="misfit", xlim=(0, 1))
        figure.legend(loc="outside right upper")
    return buffer.getvalue()


def convergence_picture(fit: Calibration, item: int, parameter: int) -> bytes:
    """Every parameter's diagnostics, and the chains of one."""
    with picture(9.5, 3) as (figure, buffer):
        left, right = figure.subplots(1, 2, width_ratios=[2, 3])
        left.plot(*fit.all_diagnostics()[::-1], ".", markersize=3, alpha=0.6)
        left.axvline(LEAST_EFFECTIVE_SIZE, **LIMIT_LINE)
        left.axhline(MOST_RHAT, **LIMIT_LINE)
        left.set(xlabel="effective size", ylabel="R-hat", xlim=(0, None))
        right.plot(fit.draws[:, item, parameter].reshape(fit.settings["chains"], -1).T, linewidth=0.5, alpha=0.8)
        title = f"{fit.bank.item_names[item][:_LABEL_LENGTH]}, the slowest: each chain"
        right.set(xlabel="draw", ylabel=fit.parameters[parameter][:_LABEL_LENGTH], title=title)
    return buffer.getvalue()


def information_picture(bank: ItemBank) -> bytes:
    values = np.linspace(-3.5, 3.5, 141)
    with picture(9.5, 3.2) as (figure, buffer):
        left, right = figure.subplots(1, 2)
        names = [name[:_LABEL_LENGTH] for name in bank.factor_names[:MOST_FACTORS]]
        for factor in range(len(names)):
            information = information_curves(bank, factor, values)[1]
            left.plot(values, information)
            right.plot(values, (1 + information) ** -0.5)
        left.set(xlabel="trait", ylabel="information", ylim=(0, None))
        right.set(xlabel="trait", ylabel="standard error", ylim=(0, 1))
        figure.legend(left.lines, names, loc="outside right upper", title="factor")
    return buffer.getvalue()
