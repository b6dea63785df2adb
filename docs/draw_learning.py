"""Draws docs/pictures/learning.png from training runs on one task: `python docs/draw_learning.py RUN...`."""

import sys
from pathlib import Path

from cat_gym.agents.loading import LAST
from cat_gym.agents.weights import read_weights
from cat_gym.report.figures import picture

RULES = ("random", "mi", "mi:marginalize")


def draw(folders):
    runs = [read_weights(Path(folder, LAST))[1] for folder in folders]
    algos = list(dict.fromkeys(run["settings"]["algo"] for run in runs))
    with picture(9, 3.4) as (figure, buffer):
        left, right = figure.subplots(1, 2, sharey=True)
        handles = {}
        for axes, clock, unit in ((left, "steps", 1e6), (right, "cpu_seconds", 60)):
            for run in runs:
                algo, points = run["settings"]["algo"], run["progress"]["validations"]
                curve = [point[clock] / unit for point in points], [point["length"] for point in points]
                [handles[algo]] = axes.plot(*curve, "o-", markersize=3, linewidth=1, color=f"C{algos.index(algo)}")
            for rule in RULES:
                axes.axhline(runs[0]["progress"]["references"][rule], color="0.4", linestyle=":", linewidth=1)
        for rule in RULES:
            place = runs[0]["progress"]["references"][rule]
            right.text(0.99, place, rule, transform=right.get_yaxis_transform(), ha="right", va="bottom", color="0.3")
        left.set(xlabel="env steps (millions)", ylabel="items, in validation")
        right.set(xlabel="CPU minutes")
        left.legend(handles.values(), handles, loc="center right")
    (Path(__file__).parent / "pictures" / "learning.png").write_bytes(buffer.getvalue())


if __name__ == "__main__":
    draw(sys.argv[1:])
