"""A suite's summary as text."""

from typing import Any

from cat_gym.checks import printable
from cat_gym.report import tradeoff
from cat_gym.report.tabulation import TextTable, interval, number, standing


def summary_text(summary: dict[str, Any], style: str = "simple") -> str:
    rows = [
        [
            *(entry["bank"], entry["agent"], str(len(entry["seeds"])), interval(entry["length"])),
            number(entry["success_rate"], ".1%"),
            number(entry["mse"], ".4f"),
            number(entry["training_seconds"] / 60, ".1f"),
        ]
        for entry in summary["results"]
    ]
    header = ["bank", "agent", "seeds", "length [95% across seeds]", "finished", "MSE", "training minutes"]
    parts = [TextTable(header, rows).text(style)]
    for bank, protocol in summary["banks"].items():
        parts += _bank_parts(bank, protocol, [entry for entry in summary["results"] if entry["bank"] == bank], style)
    parts += tradeoff.missing_notes([entry["at_equal_error"]["missing"] for entry in summary["results"]])
    pairs = [
        [entry["agent"], entry["over"], interval(entry["probability"]), interval(entry["at_equal_error"])]
        for entry in summary["improvements"]
    ]
    if pairs:
        parts.append(
            TextTable(["agent", "over", "probability of improvement [95%]", "at equal error"], pairs).text(style)
        )
    if older := summary["runs_by_other_code"]:
        parts.append(f"{older} run(s) were made by other code of cat-gym. Use a new --out folder to make them again.")
    if len(summary["versions"]) > 1:
        parts.append("These runs used different library versions; summary.json lists them.")
    for failure in summary["failures"]:
        cause = failure["error"].strip().splitlines()[-1]
        parts.append(f"FAILED: {failure['agent']} on {failure['bank']}, seed {failure['seed']}: {cause}")
    return printable("\n\n".join(parts))  # summary.md is read in terminals too


def _bank_parts(bank: str, protocol: dict[str, Any], results: list[dict[str, Any]], style: str) -> list[str]:
    randomesque = [entry["agent"] for entry in results if entry["settings"]["randomesque"] > 1]
    differences = [*protocol["departures"], *(f"randomesque choice for {agent}" for agent in randomesque)]
    who = "simulated examinees a seed" if protocol["simulated"] else "real examinees"
    line = f"{bank}: {protocol['examinees']:,} {who}. {standing(differences)}"
    if not protocol["simulated"]:
        line += " Every seed tests the same people, so the intervals leave out the noise of who was tested."
    about = protocol["equal_error"]
    if about["error"] is None:
        return [line]
    rows = [
        [entry["agent"], found["missing"] or interval(found["length"]), interval(found["minus_first"], "+.2f")]
        for entry in results
        for found in [entry["at_equal_error"]]
    ]
    matched = TextTable(["agent", f"length at {about['agent']}'s error [95%]", "minus first, paired"], rows)
    curves = {entry["agent"]: entry["length_by_error"] for entry in results if all(entry["length_by_error"])}
    return [line, matched.text(style), tradeoff.curve_table(curves, about["measure"], about["error"]).text(style)]
