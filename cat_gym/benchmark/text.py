"""A suite's summary as text."""

from typing import Any

from cat_gym.benchmark.standings import Standings
from cat_gym.benchmark.standings_view import leaderboard_text
from cat_gym.checks import printable
from cat_gym.report import tradeoff
from cat_gym.report.parts import HELD_OUT_TITLES
from cat_gym.report.tabulation import TextTable, cost_style, interval, number, overruled_note, standing, table_of

_RATES = {
    **{"decided": "decided", "accuracy_decided": "right if decided", "accuracy_undecided": "right if undecided"},
    **{"false_pass": "false pass", "false_fail": "false fail"},
}
_COSTS = {
    "length": "",
    "spent": " The cost is what a test spends.",
    "variance": " The cost is the mean target variance.",
}


def summary_text(summary: dict[str, Any], board: Standings | None, style: str = "simple", full: bool = True) -> str:
    """The leaderboard comes first. Unless `full`, its tasks get no other tables, which would push it off the screen."""
    parts = [leaderboard_text(board, style, full)] if board else []
    if banks := {name: it for name, it in summary["banks"].items() if full or not board or name not in board["tasks"]}:
        parts += _tables(summary, banks, style)
    parts += [f"Not applicable: {it['agent']} on {it['bank']}: {it['cause']}." for it in summary["not_applicable"]]
    if older := summary["runs_by_other_code"]:
        parts.append(f"{older} run(s) were made by other code of cat-gym. Use a new --out folder to make them again.")
    if len(summary["versions"]) > 1:
        parts.append("These runs used different library versions; summary.json lists them.")
    for failure in summary["failures"]:
        cause = failure["error"].strip().splitlines()[-1]
        parts.append(f"FAILED: {failure['agent']} on {failure['bank']}, seed {failure['seed']}: {cause}")
    return printable("\n\n".join(parts))  # summary.md is read in terminals too


def _cost_table(entries: list[dict[str, Any]], banks: dict[str, Any]) -> TextTable:
    judges = [banks[entry["bank"]]["judged_by"] for entry in entries]
    judged, is_misfit = list(zip(entries, judges, strict=True)), not all(it["follow_model"] for it in banks.values())
    columns = {
        "agent": [entry["agent"] for entry in entries],
        "seeds": [str(max(entry["agent_of_seed"]) + 1) for entry in entries],
        f"{'length' if set(judges) <= {'length'} else 'cost'} [95%]": [
            interval(entry["cost"], cost_style(judge)) for entry, judge in judged
        ],
        "MSE": [number(entry["mse"], ".4f") for entry in entries],
        "coverage": [number(entry["coverage"], ".1%") for entry in entries] if is_misfit else None,
        "finished": [number(None if judge == "variance" else entry["success_rate"], ".1%") for entry, judge in judged],
        "training minutes": [number(entry["training_seconds"] / 60, ".1f") for entry in entries],
    }
    return table_of("bank", [entry["bank"] for entry in entries], columns)


def _tables(summary: dict[str, Any], banks: dict[str, Any], style: str) -> list[str]:
    entries = [entry for entry in summary["results"] if entry["bank"] in banks]
    parts = [_cost_table(entries, banks).text(style)]
    for bank, protocol in banks.items():
        results = [entry for entry in entries if entry["bank"] == bank]
        parts += _bank_parts(bank, protocol, results, style) + _held_out_parts(results, style)
    parts += tradeoff.missing_notes([entry["at_equal_error"]["missing"] for entry in entries])
    if pairs := summary["improvements"]:
        matched = [interval(entry["at_equal_error"]) for entry in pairs]
        columns = {
            "over": [entry["over"] for entry in pairs],
            "probability of improvement [95%]": [interval(entry["probability"]) for entry in pairs],
            "at equal error": matched if any(entry["at_equal_error"] for entry in pairs) else None,
        }
        parts.append(table_of("agent", [entry["agent"] for entry in pairs], columns).text(style))
        if any(entry["probability"]["low"] is None for entry in pairs):
            parts.append(
                "Between two agents of one seed each, a bank counts as won however small the gap, even by chance. "
                "Where a probability has no interval, read the costs and their intervals instead."
            )
    if best := summary["best_by_validation"]:
        columns = {key: [str(run[key]) for run in best.values()] for key in ("agent", "seed", "weights")}
        columns["validation cost"] = [number(run["validation_cost"], ".4f") for run in best.values()]
        parts.append(table_of("best by validation", best, columns).text(style))
    return parts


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
    if not protocol["follow_model"]:
        line += " These people need not follow the model, so a low cost counts only beside a low error."
        line += "" if results[0]["coverage"] is not None else " Coverage needs their true traits, and rescore."
    about, amount = protocol["equal_error"], "cost" if protocol["judged_by"] == "spent" else "length"
    if protocol["no_sweep"]:
        line += f" {amount.capitalize()} at equal error is left out: {protocol['no_sweep']}."
    for entry in results:
        line += f" {overruled_note(entry['agent'], f'{share:.1%}')}" if (share := entry.get("overruled_share")) else ""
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
