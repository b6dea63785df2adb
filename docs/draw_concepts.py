"""Draws the pictures of concepts.md: `python docs/draw_concepts.py`. The report's needs `chromium` on the PATH."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import cat_gym
from cat_gym.baselines import make_baseline

FOLDER = Path(__file__).parent / "pictures"
BLUE, ORANGE, GREEN, GREY = "#2563a8", "#d9730d", "#2e8b57", "#5b6472"


def draw_loop():
    figure = Figure((9, 2.9), layout="constrained")
    axes = figure.add_subplot(xlim=(0, 10), ylim=(0, 3.2))
    axes.axis("off")
    steps = [
        (1.0, "Agent", "picks an\nallowed item", ORANGE),
        (3.6, "Examinee", "answers, by a\nhidden trait θ", GREEN),
        (6.2, "Posterior", "what is now\nknown about θ", BLUE),
        (8.9, "Stop?", "precise enough,\nor out of items", BLUE),
    ]
    boxes = []
    for x, title, text, colour in steps:
        frame = {"boxstyle": "round,pad=0.6", "facecolor": "white", "edgecolor": colour, "linewidth": 2}
        boxes.append(axes.text(x, 1.6, f"\n{text}", ha="center", va="center", size=11, linespacing=1.5, bbox=frame))
        axes.text(x, 1.9, title, ha="center", va="center", size=12, weight="bold", color=colour)

    def arrow(start, end, label, at, **style):
        axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": GREY, "linewidth": 1.5, **style})
        axes.text(*at, label, ha="center", va="center", size=10, color=GREY)

    for place, label in enumerate(["item", "answer", "variance"]):
        left, right = steps[place][0], steps[place + 1][0]
        patches = {"patchA": boxes[place].get_bbox_patch(), "patchB": boxes[place + 1].get_bbox_patch()}
        arrow((left, 1.6), (right, 1.6), label, ((left + right) / 2 - 0.03, 1.78), **patches)
    back = "no: reward −1, and an observation with the tuples, Ψ, gain and the mask"
    arrow((8.9, 2.2), (1.0, 2.2), back, (4.95, 2.95), connectionstyle="bar,fraction=0.065")
    arrow((8.9, 1.0), (8.9, 0.45), "yes: the score, its error\nand the test's cost", (8.9, 0.2))
    figure.savefig(FOLDER / "loop.png", dpi=120)


def density(bank, responses, points):
    """The posterior at `points`, up to a constant, for a probit bank with a standard normal prior."""
    given = np.flatnonzero(responses)
    signed = responses[given] * (points @ bank.loadings[given].T + bank.intercepts[given])
    values = norm.pdf(points).prod(axis=-1) * norm.cdf(signed).prod(axis=-1)
    return values / values.max()


def draw_posterior():
    bank, theta = cat_gym.generate_bank(60, 2, seed=1, loading_range=(0.3, 1.6)), [0.9, -0.6]
    env = gym.make("CATEnv-v0", bank=bank)
    agent, seen, info = make_baseline("target-variance", env), [env.reset(seed=2, options={"theta": theta})[0]], {}
    while "cost" not in info:
        observation, *_, info = env.step(agent.predict(seen[-1])[0])
        seen.append(observation)
    figure, line = Figure((10, 2.6), layout="constrained"), np.linspace(-3, 3, 120)
    *maps, curve = figure.subplots(1, 5, width_ratios=[1, 1, 1, 1, 1.35])
    for axes, count in zip(maps, [0, 2, 5, len(seen) - 1], strict=True):
        grid = np.stack(np.meshgrid(line, line), axis=-1)
        axes.contourf(line, line, density(bank, seen[count]["responses"], grid), np.linspace(0.05, 1, 8), cmap="Blues")
        axes.plot(*theta, "x", color=ORANGE, markersize=8, markeredgewidth=2.5)
        axes.set(title=f"After {count} answers" if count else "The prior", xlabel="factor 0", aspect="equal")
    maps[0].set_ylabel("factor 1")
    maps[0].annotate("true trait", theta, (-0.1, -2.8), color=ORANGE, arrowprops={"arrowstyle": "-", "color": ORANGE})
    for factor, colour in enumerate([BLUE, GREEN]):
        curve.plot([each["posterior_cov"][factor, factor] for each in seen], ".-", c=colour, label=f"factor {factor}")
    curve.axhline(bank.threshold, color=GREY, linestyle=":", label="threshold")
    curve.set(title="Posterior variance", xlabel="answers", ylim=(0, None), xticks=range(0, len(seen), 2))
    curve.legend(frameon=False)
    figure.savefig(FOLDER / "posterior.png", dpi=120)


def draw_features():
    names, colours = ["steep", "flat", "too easy"], [ORANGE, GREEN, BLUE]
    bank = cat_gym.ItemBank([[2.5], [0.5], [2.0], [1.5], [1.5]], [-1.0, 0.0, 2.5, 0.0, -1.5])
    env = gym.make("CATEnv-v0", bank=bank)
    env.reset(seed=0, options={"responses": [1, 1, 1, 1, 0]})
    env.step(3)
    observation, line = env.step(4)[0], np.linspace(-2.5, 4.5, 200)
    figure = Figure((10, 2.8), layout="constrained")
    curves, psi, gain = figure.subplots(1, 3, width_ratios=[1.5, 1.2, 1])
    curves.fill_between(
        line, density(bank, observation["responses"], line[:, None]), color="#dde2ea", label="posterior"
    )
    for item, (name, colour) in enumerate(zip(names, colours, strict=True)):
        curves.plot(line, bank.chances(line[:, None])[:, item, 1], color=colour, label=name)
        psi.plot(observation["psi"][item, 2:], [name] * 9, "o-", color=colour, markersize=5)
        gain.barh(name, observation["gain"][item, 0], 0.5, color=colour)
    curves.set(title="Three items", xlabel="trait θ", ylabel="chance of a right answer")
    curves.legend(loc="lower right", frameon=False)
    psi.set(title="Ψ: the deciles of that chance", xlabel="chance of a right answer", ylim=(2.5, -0.5))
    gain.set(title="Gain", xlabel="share of the variance removed", ylim=(2.5, -0.5))
    figure.savefig(FOLDER / "features.png", dpi=120)


def draw_report():
    bank = cat_gym.generate_bank(60, 3, seed=1).replace(name="an example bank")
    task = cat_gym.Task(bank, targets=(0, 1), max_items=50)
    agents = {name: make_baseline(name, task, seed=0) for name in ("target-variance", "a-optimal", "random")}
    with tempfile.TemporaryDirectory() as scratch:
        cat_gym.compare(agents, task, examinees=300, curve_examinees=0, out=scratch)
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
        flags += " disable-sync hide-scrollbars window-size=900,878" + " no-sandbox" * (os.geteuid() == 0)
        paths = [f"--user-data-dir={scratch}/profile", f"--screenshot={FOLDER / 'report.png'}"]
        command = ["chromium", *(f"--{flag}" for flag in flags.split()), *paths, f"file://{scratch}/report.html"]
        subprocess.run(command, check=True, capture_output=True, timeout=120)


if __name__ == "__main__":
    pictures = {"loop": draw_loop, "posterior": draw_posterior, "features": draw_features, "report": draw_report}
    for picture in sys.argv[1:] or pictures:
        pictures[picture]()
