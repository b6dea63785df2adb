"""The speed benchmark's figures as tables."""

from typing import Any

import numpy as np

from cat_gym.io.storage import plain
from cat_gym.report.tabulation import TextTable, interval, number
from cat_gym.scripts.timing.calibration import calibration_text


def _peers_table(peers: dict[str, Any]) -> TextTable:
    ours = next(iter(peers.values()))["seconds_per_item"]
    rows = [
        [
            *(name, f"{1000 * entry['seconds_per_item']:.4f}", f"{entry['seconds_per_item'] / ours:,.1f}×"),
            *(f"{entry['examinees']:,}", interval(plain(entry["length"]), ".1f"), interval(plain(entry["mse"]), ".3f")),
        ]
        for name, entry in peers.items()
    ]
    return TextTable(["on one logistic bank", "ms an item", "of ours", "examinees", "length [95%]", "MSE [95%]"], rows)


def survey_text(figures: dict[str, Any]) -> str:
    steps = figures["steps"]
    unit = 1000 * np.median([entry["yardstick_seconds"] for entry in steps.values()])
    rows = [
        [name, number(1000 * entry["seconds"], ".4f"), number(entry["per_yardstick"], ".2f")]
        for name, entry in steps.items()
    ]
    parts = [
        f"A yardstick is a fixed NumPy job that is timed alongside, so that machines compare; here {unit:.2f} ms.\n"
        f"Threads: {figures['threads']}. Bank: paper-sim, unless named.",
        TextTable(["workload", "ms a step", "steps per yardstick"], rows).text(),
    ]
    if kinds := figures["kinds"]:
        rows = [
            [name, f"{1000 * entry['seconds']:.4f}", f"{1 / entry['per_yardstick']:.2f}×"]
            for name, entry in kinds.items()
        ]
        parts.append(TextTable(["kind of item", "ms a step", "of a probit step"], rows).text())
    if peers := figures["peers"]:
        parts.append(_peers_table(peers).text())
    if two_runs := figures["two_runs"]:
        rows = [
            [algo, f"{entry['alone']:,.0f}", f"{entry['together']:,.0f}", f"{entry['share']:.0%}"]
            for algo, entry in two_runs.items()
        ]
        parts.append(TextTable(["training", "steps a second, alone", "beside another run", "kept"], rows).text())
    if jobs := figures["jobs"]:
        rows = [[name, f"{entry['seconds']:.1f}", f"{entry['yardsticks']:,.0f}"] for name, entry in jobs.items()]
        parts.append(TextTable(["job", "seconds", "yardsticks"], rows).text())
    if figures.get("calibration"):
        parts.append(calibration_text(figures["calibration"]))
    if scaling := figures["scaling"]:
        base = next(iter(scaling.values()))
        rows = [[name, *(f"{entry[key] / base[key]:.1f}×" for key in base)] for name, entry in scaling.items()]
        parts.append(TextTable(["generated bank", "time of a vector step", "peak array memory"], rows).text())
    if figures["accuracy"]:
        rows = [
            [name, f"{entry['variance']:.2%}", f"{entry['psi']:.4f}"] for name, entry in figures["accuracy"].items()
        ]
        parts.append(TextTable(["bank", "RMS error of target variances", "RMS error of Ψ"], rows).text())
    parts.append(f"A second process takes its first step after {figures['start_up_seconds']:.2f} s.")
    if figures["absent_peers"]:
        parts.append(f"Not installed, so not timed: {', '.join(figures['absent_peers'])}.")
    return "\n\n".join(parts)
