"""The posterior of one test, as text or as a picture."""

from typing import Any

import numpy as np

from cat_gym.checks import one_of
from cat_gym.episode.batch import EpisodeBatch

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}
_COLUMNS = 41
_REACH = 3.5  # prior standard deviations shown on each side


def check_render_mode(mode: str | None) -> str | None:
    return None if mode is None else one_of(mode, "render_mode", RENDER_METADATA["render_modes"])


def render(batch: EpisodeBatch, row: int, mode: str | None) -> str | np.ndarray | None:
    if mode is None:
        return None
    return _as_text(batch, row) if mode == "ansi" else _as_picture(batch, row)


def _headline(batch: EpisodeBatch, row: int) -> str:
    task, referee, responses = batch.task, batch.referee, batch.state.responses[row]
    points, tops = int(responses.clip(0).sum()), task.bank.top_scores
    result = f"{points} right" if tops.max() == 1 else f"a score of {points} out of {tops[responses != 0].sum()}"
    parts = [
        f"{batch.state.items_given[row]} items, {result}",
        f"largest target variance {batch.state.variance[row].max():.3f}",
    ]
    if referee.precision or task.fixed_length:
        parts[1] += f", threshold {task.threshold:g}"
    if referee.needs_spent:
        parts.append(f"spent {batch.state.spent[row]:g}" + (f" of {referee.budget.cost:g}" if referee.budget else ""))
    if referee.classification:
        parts.append(f"chance of passing {batch.state.pass_chance[row]:.3f}")
    return "; ".join(parts)


def _as_text(batch: EpisodeBatch, row: int) -> str:
    bank = batch.task.bank
    names = [bank.factor_label(factor) for factor in range(bank.n_factors)]
    width = max(len(name) for name in ("factor", *names))
    lines = [_headline(batch, row), f"  {'factor':<{width}}    mean     sd  mean ± 2 sd (* target)"]
    for factor, name in enumerate(names):
        mean, deviation = batch.belief.mean[row, factor], np.sqrt(batch.belief.cov[row, factor, factor])
        marks = (mean + deviation * np.array([-2, 0, 2]) - bank.prior_mean[factor]) / bank.prior_cov[
            factor, factor
        ] ** 0.5
        low, middle, high = np.rint((np.clip(marks / _REACH, -1, 1) + 1) / 2 * (_COLUMNS - 1)).astype(int)
        bar = (" " * low + "-" * (middle - low) + "o" + "-" * (high - middle)).ljust(_COLUMNS)
        lines.append(
            f"{'*' if factor in batch.task.targets else ' '} {name:<{width}} {mean:7.2f} {deviation:6.2f}  |{bar}|"
        )
    return "\n".join(lines) + "\n"


def _as_picture(batch: EpisodeBatch, row: int) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    bank = batch.task.bank
    cloud = batch.task.model.posterior.cloud(batch.state.responses[[row]], batch.trail.seeds[[row]])
    spread = _REACH * np.sqrt(np.diag(bank.prior_cov))
    grid = np.linspace((bank.prior_mean - spread).min(), (bank.prior_mean + spread).max(), 300)
    figure = Figure(figsize=(6.4, 4), dpi=100, layout="constrained")
    axes = figure.subplots()
    for factor in range(bank.n_factors):
        bandwidth = 0.3 * np.sqrt(cloud.cov[0, factor, factor])
        kernel = np.exp(-0.5 * ((grid[:, None] - cloud.points[0, factor]) / bandwidth) ** 2)
        is_target = factor in batch.task.targets
        label = f"factor {bank.factor_label(factor)}{', target' if is_target else ''}".replace("$", r"\$")
        density = kernel @ cloud.weights[0] / (bandwidth * np.sqrt(2 * np.pi))
        axes.plot(grid, density, "-" if is_target else ":", label=label)
    # Room for a posterior that has met the threshold, so that the axis stands still from frame to frame.
    top = max(axes.get_ylim()[1], 1.5 / np.sqrt(2 * np.pi * batch.task.threshold))
    axes.set(xlabel="trait", ylabel="posterior density (smoothed)", ylim=(0, top))
    axes.set_title(_headline(batch, row), fontsize=10, wrap=True)
    axes.legend(fontsize=8, loc="upper right", ncols=1 + bank.n_factors // 11)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
