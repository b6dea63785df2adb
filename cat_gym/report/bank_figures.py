"""What a bank can measure, as one PNG picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.items.exact import fisher_weights
from cat_gym.report.figures import LIMIT_LINE, picture

MOST_FACTORS = 6
_PEOPLE_A_BAND = 60
_MOST_BANDS = 20
_SPAN = 4  # prior standard deviations on each side


def information_curves(bank: ItemBank, factor: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole bank's Fisher information about a factor: were the others known, and as they are, unknown.

    The other traits stand at their prior means given this one. The second curve is what the answers add to the
    factor's marginal precision, so it is the one to hold against a threshold.
    """
    variance = bank.prior_cov[factor, factor]
    traits = bank.prior_mean + np.outer(values - bank.prior_mean[factor], bank.prior_cov[factor] / variance)
    weights = fisher_weights(bank.point_models, traits, 0)
    matrices = np.array([(bank.loadings.T * row) @ bank.loadings for row in weights])
    posterior = np.linalg.inv(matrices + np.linalg.inv(bank.prior_cov))
    return matrices[:, factor, factor], 1 / posterior[:, factor, factor] - 1 / variance


def share_by_trait(traits: np.ndarray, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean trait, and the share who reach, in bands that hold equally many people."""
    count = min(max(len(traits) // _PEOPLE_A_BAND, 3), _MOST_BANDS, len(traits))
    bands = np.array_split(np.argsort(traits), count)
    return np.array([traits[band].mean() for band in bands]), np.array([reached[band].mean() for band in bands])


def bank_picture(
    bank: ItemBank, targets: Sequence[int], threshold: float, traits: np.ndarray, variances: np.ndarray
) -> bytes:
    """A row for each of the first targets, and one for all. `variances` are people's after every item."""
    shown, worst = targets[:MOST_FACTORS], variances[:, list(targets)].max(axis=1)
    with picture(9.5, 2.5 * len(shown) + 3.2) as (figure, buffer):
        grid = figure.add_gridspec(len(shown) + 1, 2)
        for row, factor in enumerate(shown):
            left = figure.add_subplot(grid[row, 0])
            right = figure.add_subplot(grid[row, 1], sharex=left)
            _draw_information(left, bank, factor, threshold)
            lines = {"this factor": variances[:, factor], **({"all targets": worst} if len(targets) > 1 else {})}
            for (label, values), colour in zip(lines.items(), (f"C{row}", "black"), strict=False):
                centres, shares = share_by_trait(traits[:, factor], values <= threshold)
                right.plot(centres, 100 * shares, "o-", color=colour, markersize=3, label=label)
            right.set(xlabel=left.get_xlabel(), ylabel=f"can reach {threshold:g} (%)", ylim=(-3, 103))
            if len(lines) > 1:
                right.legend(loc="lower left", fontsize=8)
        by_factor = {_label(bank, factor): variances[:, factor] for factor in shown}
        _draw_thresholds(figure.add_subplot(grid[-1, :]), by_factor, worst if len(targets) > 1 else None, threshold)
        for axes in figure.axes:
            axes.grid(alpha=0.25)
        more = f"; the first {len(shown)} of {len(targets)} targets" if len(shown) < len(targets) else ""
        figure.suptitle(f"{bank.name[:60]}: all {bank.n_items:,} items answered{more}")
    return buffer.getvalue()


def _label(bank: ItemBank, factor: int) -> str:
    return f"factor {bank.factor_label(factor)[:32]}"


def _draw_information(axes: Any, bank: ItemBank, factor: int, threshold: float) -> None:
    variance = bank.prior_cov[factor, factor]
    values = bank.prior_mean[factor] + np.sqrt(variance) * np.linspace(-_SPAN, _SPAN, 201)
    if_known, net = information_curves(bank, factor, values)
    axes.plot(values, net, color="0.1", label="other factors unknown" if bank.n_factors > 1 else None)
    if bank.n_factors > 1:
        axes.plot(values, if_known, color="0.55", linestyle="--", label="were they known")
    needed = max(1 / threshold - 1 / variance, 0)
    axes.axhline(needed, **LIMIT_LINE, label=f"needed for {threshold:g}")
    top = max(if_known.max(), net.max(), needed, 1e-3)
    axes.set(xlabel=f"trait, {_label(bank, factor)}", ylabel="information", ylim=(0, 1.15 * top))
    axes.legend(loc="upper left", fontsize=8)


def _draw_thresholds(axes: Any, by_factor: dict[str, np.ndarray], worst: np.ndarray | None, threshold: float) -> None:
    lines = [(label, values, f"C{row}") for row, (label, values) in enumerate(by_factor.items())]
    lines += [] if worst is None else [("all targets", worst, "black")]
    right = 1.25 * max(threshold, *(np.quantile(values, 0.98) for _, values, _ in lines))
    for label, values, colour in lines:
        steps = np.r_[0, np.sort(values), max(right, values.max())]
        shares = np.r_[np.arange(len(values) + 1) / len(values), 1]
        axes.step(steps, 100 * shares, where="post", color=colour, label=label)
    axes.axvline(threshold, **LIMIT_LINE, label=f"threshold {threshold:g}")
    axes.set(xlabel="threshold (posterior variance)", ylabel="can reach it (%)", xlim=(0, right), ylim=(-3, 103))
    axes.legend(loc="lower right", fontsize=8)
