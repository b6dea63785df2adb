"""A suite's summary as text."""

from typing import Any

from cat_gym.benchmark.leaderboard_view import leaderboard_text
from cat_gym.checks import printable
from cat_gym.report import tradeoff
from cat_gym.report.parts import HELD_OUT_TITLES
from cat_gym.report.tabulation import TextTable, cost_style, interval, number, standing, table_of

_RATES = {
    **{"decided": "decided", "accuracy_decided": "right if decided", "accuracy_undecided": "right if undecided"},
    **{"false_pass": "false pass", "false_fail": "false fail"},
}
_COSTS = {
    "length": "",
    "spent": " The cost is what a test spends.",
    "variance": " The cost is the mean target variance.",
}


def summary_text(summary: dict[str, Any], style: str = "simple") -> str:
    """The leaderboard comes last, where a terminal shows it."""
    judges = {bank: protocol["judged_by"] for bank, protocol in summary["banks"].items()}
    rows = [
        [
            *(entry["bank"], entry["agent"], str(len(entry["seeds"]))),
            interval(entry["cost"], cost_style(judges[entry["bank"]])),
            number(None if judges[entry["bank"]] == "variance" else entry["success_rate"], ".1%"),
            number(entry["mse"], ".4f"),
            number(entry["training_seconds"] / 60, ".1f"),
        ]
        for entry in summary["results"]
    ]
    cost = "length" if set(judges.values()) <= {"length"} else "cost"
    header = ["bank", "agent", "seeds", f"{cost} [95% across seeds]", "finished", "MSE", "training minutes"]
    parts = [TextTable(header, rows).text(style)]
    for bank, protocol in summary["banks"].items():
        results = [entry for entry in summary["results"] if entry["bank"] == bank]
        parts += _bank_parts(bank, protocol, results, style) + _held_out_parts(results, style)
    parts += tradeoff.missing_notes([entry["at_equal_error"]["missing"] for entry in summary["results"]])
    if pairs := summary["improvements"]:
        matched = [interval(entry["at_equal_error"]) for entry in pairs]
        columns = {
            "over": [entry["over"] for entry in pairs],
            "probability of improvement [95%]": [interval(entry["probability"]) for entry in pairs],
            "at equal error": matched if any(entry["at_equal_error"] for entry in pairs) else None,
        }
        parts.append(table_of("agent", [entry["agent"] for entry in pairs], columns).text(style))
    if best := summary["best_by_validation"]:
        columns = {key: [str(run[key]) for run in best.values()] for key in ("agent", "seed", "weights")}
        columns["validation cost"] = [number(run["validation_cost"], ".4f") for run in best.values()]
        parts.append(table_of("best by validation", best, columns).text(style))
    parts += [f"Not applicable: {it['agent']} on {it['bank']}: {it['cause']}." for it in summary["not_applicable"]]
    if board := summary["leaderboard"]:
        parts.append(leaderboard_text(board, style))
    if older := summary["runs_by_other_code"]:
        parts.append(f"{older} run(s) were made by other code of cat-gym. Use a new --out folder to make them again.")
    if len(summary["versions"]) > 1:
        parts.append("These runs used different library versions; summary.json lists them.")
    for failure in summary["failures"]:
        cause = failure["error"].strip().splitlines()[-1]
        parts.append(f"FAILED: {failure['agent']} on {failure['bank']}, seed {failure['seed']}: {cause}")
    return printable("\n\n".join(parts))  # summary.md is read in terminals too


def _held_out_parts(results: list[dict[str, Any]], style: str) -> list[str]:
    rows = [
        [entry["agent"], str(found["length"]), *(interval(found[key], ".4f") for key in HELD_OUT_TITLES)]
        for entry in results
        for found in entry["held_out"] or ()
    ]
    return [TextTable(["held-out answers", "items", *HELD_OUT_TITLES.values()], rows).text(style)] if rows else []


def _bank_parts(bank: str, protocol: dict[str, Any], results: list[dict[str, Any]], style: str) -> list[str]:
    randomesque = [entry["agent"] for entry in results if entry["settings"]["randomesque"] > 1]
    differences = [*protocol["departures"], *(f"randomesque choice for {agent}" for agent in randomesque)]
    who = "simulated examinees a seed" if protocol["simulated"] else "real examinees"
    line = f"{bank}: {protocol['examinees']:,} {who}. {standing(differences)}{_COSTS[protocol['judged_by']]}"
    if not protocol["simulated"]:
        line += " Every seed tests the same people, so the intervals leave out the noise of who was tested."
    about, amount = protocol["equal_error"], "cost" if protocol["judged_by"] == "spent" else "length"
    if protocol["no_sweep"]:
        line += f" {amount.capitalize()} at equal error is left out: {protocol['no_sweep']}."
    if rates := {entry["agent"]: entry["classification"] for entry in results if entry["classification"]}:
        columns = {title: [number(found[key], ".1%") for found in rates.values()] for key, title in _RATES.items()}
        return [line, table_of(f"confidence {next(iter(rates.values()))['confidence']:g}", rates, columns).text(style)]
    if about["error"] is None:
        return [line]
    rows = [
        [entry["agent"], found["missing"] or interval(found["length"]), interval(found["minus_first"], "+.2f")]
        for entry in results
        for found in [entry["at_equal_error"]]
    ]
    matched = TextTable(["agent", f"{amount} at {about['agent']}'s error [95%]", "minus first, paired"], rows)
    curves = {entry["agent"]: entry["length_by_error"] for entry in results if all(entry["length_by_error"])}
    by_error = tradeoff.curve_table(curves, about["measure"], about["error"], amount)
    return [line, matched.text(style), by_error.text(style)]
