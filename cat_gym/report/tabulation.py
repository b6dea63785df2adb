"""A comparison's summary as tables of text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from tabulate import tabulate

from cat_gym.bank import ItemBank
from cat_gym.episode.description import PEOPLE
from cat_gym.evaluation.levels import EDGES

Summary = Mapping[str, Any]
LEVELS = (f"below {EDGES[0]:g}", *(f"{low:g} to {high:g}" for low, high in pairwise(EDGES)), f"above {EDGES[-1]:g}")


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def text(self, style: str = "simple") -> str:
        align = ["left"] + ["right"] * (len(self.header) - 1) if self.rows else None
        return tabulate(self.rows, self.header, style, disable_numparse=True, colalign=align)


def number(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def numbers(values: Iterable[float | None], style: str) -> str:
    return " / ".join(number(value, style) for value in values)


def interval(estimate: Mapping[str, float | None] | None, style: str = ".2f") -> str:
    if estimate is None:
        return "–"
    low, high = estimate["low"], estimate["high"]
    ends = "" if low is None and high is None else f" [{number(low, style)}, {number(high, style)}]"
    return number(estimate["mean"], style) + ends


def standing(departures: Sequence[str]) -> str:
    return f"Non-standard: {'; '.join(departures)}." if departures else "This is the standard protocol."


def judged_by(summary: Summary) -> str:
    """Results from before there were costs are judged by length."""
    return summary.get("judged_by", "length")


def cost_style(judge: str) -> str:
    return ".4f" if judge == "variance" else ".2f"


def cost_name(summary: Summary) -> str:
    """The headline's key in an agent's figures, which is also its title."""
    return "length" if judged_by(summary) == "length" else "cost"


def _rules(summary: Summary) -> tuple[str, str]:
    """What a test aims at, and how it is counted."""
    task, judge = summary["task"], judged_by(summary)
    goal = f"stop {' or '.join(task['stop'])}" if task.get("stop") else f"threshold {task['threshold']:g}"
    if "family" in task and (not task.get("stop") or "precision=" in goal):
        goal = re.sub(r"(threshold |precision=)\S+", "each bank's own threshold", goal)
    goal += "".join(f", with {name}" for name in ("costs", "passages") if task.get(name))
    goal += ", under a blueprint" * ("blueprint" in task)
    limit = f"at most {task['max_items']} items"
    if task["fixed_length"] is not None:
        limit = f"a fixed length of {task['fixed_length']} items"
    if judge == "variance":
        return goal, f"{limit}; the cost is the mean target variance at the end"
    if judge == "spent":
        most = "the most that any could on its bank" if "family" in task else f"{summary['most_cost']:g}"
        return goal, f"{limit}; the cost is what a test spends, and an unfinished one costs {most}"
    return goal, limit if task["fixed_length"] else f"{limit}, and an unfinished test counts as {task['max_items']}"


def protocol_line(summary: Summary) -> str:
    task, protocol = summary["task"], summary["protocol"]
    goal, count = _rules(summary)
    who = "simulated examinees" if protocol["simulated"] else "real examinees"
    who += f" on {protocol['banks']:,} {protocol['split']} banks" if "banks" in protocol else ""
    who += (
        " in cohorts of {size:,}, with {uses:,} use(s) of an item".format(**task["cohort"]) if "cohort" in task else ""
    )
    return (
        f"{protocol.get('task_id') or task['bank']}: targets {', '.join(map(str, task['targets']))}, {goal}; "
        f"{protocol['examinees']:,} {who}; {count}{' (the standard protocol)' if protocol['standard'] else ''}."
        + (f" {standing(protocol['departures'])}" if protocol.get("departures") else "")
    )


def left_out(summary: Summary) -> list[str]:
    titles = {"equal_error": "Length at equal error", "curves": "Error by test length"}
    return [f"{titles[part]} is left out: {cause}." for part, cause in summary.get("left_out", {}).items()]


def real_coverages(summary: Summary) -> list[tuple[str, Any]]:
    sources = {**summary["agents"], "(all answers)": summary}
    return [(name, each) for name, figures in sources.items() for each in figures.get("real_coverage", ())]


def short_coverage(summary: Summary) -> list[str]:
    """A warning, or nothing."""
    least = min((each["mean"] for _, each in real_coverages(summary) if each["is_short"]), default=None)
    warning = "The model does not fit these people, and understates their errors: 95% intervals cover as few as"
    return [] if least is None else [f"{warning} {least:.0%}."]


def caveats(summary: Summary) -> list[str]:
    lines = short_coverage(summary)
    if any(name.startswith(PEOPLE) for name in summary["task"].get("parts", ())):
        lines.append("These people need not follow the model, so a short test may be wrong: read MSE and coverage.")
    for name, agent in summary["agents"].items():
        if agent.get("incomplete_rate") and "blueprint" in summary["task"]:
            lines.append(f"{name} ended {agent['incomplete_rate']:.1%} of its tests short of the blueprint.")
        elif agent.get("incomplete_rate") and judged_by(summary) == "variance":
            lines.append(
                f"{name} ended {agent['incomplete_rate']:.1%} of its tests incomplete, which the cost does not show."
            )
        if "cohort" in summary["task"] and (share := agent["reasons"].get("no_items")):
            lines.append(f"{name}: in {share:.1%} of the tests, no item was left to give.")
        if share := agent.get("reasons", {}).get("wrapper"):
            lines.append(
                f"{name}: a wrapper ended {share:.1%} of the tests, which count as far as they went. Read the MSE too."
            )
        if share := agent.get("overruled_share"):
            lines.append(overruled_note(name, f"{share:.1%}"))
        if agent["wasted_steps"]:
            lines.append(
                f"{name} chose a masked item {agent['wasted_steps']:,} times; those steps count in its length."
            )
        if agent["cap_relaxed_rate"]:
            tests = round(agent["cap_relaxed_rate"] * summary["protocol"]["examinees"])
            lines.append(f"{name}: the exposure cap left no item, and gave way, in {tests:,} test(s).")
    return lines


def table_of(title: str, names: Iterable[str], columns: Mapping[str, Sequence[str] | None]) -> TextTable:
    """A row for each name. A column that is None is left out."""
    shown = {header: cells for header, cells in columns.items() if cells is not None}
    return TextTable([title, *shown], [list(row) for row in zip(names, *shown.values(), strict=True)])


def headline_table(summary: Summary) -> TextTable:
    names, agents = list(summary["agents"]), summary["agents"].values()
    judge, cost, style = judged_by(summary), cost_name(summary), cost_style(judged_by(summary))
    gaps = {entry["agent"]: entry[cost] for entry in summary["differences"] if entry["minus"] == names[0]}
    rates = [number(agent["success_rate"], ".1%") for agent in agents]
    has_spent = judge == "variance" and all("spent" in agent for agent in agents)
    columns = {
        f"{cost} [95%]": [interval(agent[cost], style) for agent in agents],
        "minus first, paired": [interval(gaps.get(name), f"+{style}") for name in names],
        "items": None if judge == "length" else [number(agent["items_given"], ".2f") for agent in agents],
        "spent": [number(agent["spent"]["mean"], ".2f") for agent in agents] if has_spent else None,
        "finished": None if judge == "variance" else rates,
        "precise": rates if judge == "variance" and summary["task"]["fixed_length"] else None,
        "MSE": [number(agent["mse"]["mean"], ".4f") for agent in agents],
        "coverage": [number(agent.get("coverage", {}).get("mean"), ".1%") for agent in agents],
    }
    return table_of("agent", names, columns)


def reasons_table(summary: Summary) -> TextTable:
    agents = summary["agents"]
    reasons = dict.fromkeys(reason for agent in agents.values() for reason in agent["reasons"])
    shares = {
        reason: [number(agent["reasons"].get(reason, 0), ".1%") for agent in agents.values()] for reason in reasons
    }
    return table_of("tests ended by", agents, shares)


def exposure_table(summary: Summary) -> TextTable:
    rows = [
        [name, *(number(value, ".3f") for value in (it["max_exposure"], it["overlap"], 1000 * it["seconds_per_item"]))]
        for name, it in summary["agents"].items()
    ]
    return TextTable(["agent", "max exposure", "overlap", "ms/item"], rows)


def differences_table(summary: Summary) -> TextTable:
    pairs, cost = summary["differences"], cost_name(summary)
    styles = {cost: f"+{cost_style(judged_by(summary))}", "correct": "+.2%", "mse": "+.4f", "coverage": "+.2%"}
    columns = {
        f"{'MSE' if key == 'mse' else key} [95%]": [interval(entry[key], style) for entry in pairs]
        for key, style in styles.items()
        if key in pairs[0]
    }
    return table_of("pair", [f"{entry['agent']} − {entry['minus']}" for entry in pairs], columns)


def has_early_stops(summary: Summary) -> bool:
    return any(agent["early_stop_rate"] is not None for agent in summary["agents"].values())


def stop_table(summary: Summary) -> TextTable:
    agents = summary["agents"].values()
    early = [number(agent["early_stop_rate"], ".2%") for agent in agents]
    columns = {
        "MSE [95%]": [interval(agent["mse"], ".4f") for agent in agents],
        "mean variance": [number(agent["variance"]["mean"], ".4f") for agent in agents],
        "coverage [95%]": [interval(agent.get("coverage"), ".1%") for agent in agents],
        "correlation by target": [numbers(agent["correlation_at_stop"], ".3f") for agent in agents],
        "early stops": early if has_early_stops(summary) else None,
    }
    return table_of("agent", summary["agents"], columns)


def level_table(summary: Summary, place: int, bank: ItemBank) -> TextTable:
    """Of the target at this place."""
    styles = {"bias": "+.3f", "rmse": ".3f", "items": ".1f"}
    rows = [
        [name, label, f"{band['people']:,}", *(interval(band[key], style) for key, style in styles.items())]
        for number, label in enumerate(LEVELS)
        for name, agent in summary["agents"].items()
        if (band := agent["by_level"][place][number])
    ]
    target = bank.factor_label(summary["task"]["targets"][place])
    return TextTable(["agent", f"level of factor {target}", "people", "bias [95%]", "RMSE [95%]", "items [95%]"], rows)


def win_share_table(summary: Summary) -> TextTable:
    rows = [
        [name, numbers(agent["win_share"], ".1%"), numbers(agent["correlation"], ".3f")]
        for name, agent in summary["agents"].items()
    ]
    return TextTable(["agent", "win share by target", "correlation by target"], rows)


def settings_table(settings: Mapping[str, Any]) -> TextTable:
    shown = {name: str(value) for name, value in settings.items() if value not in (None, [], {})}
    return TextTable(
        ["setting", "value"], [[name, text[:100] + "…" * (len(text) > 100)] for name, text in shown.items()]
    )


def overruled_note(name: str, share: str) -> str:
    return f"{name} does not mask itself: in {share} of its choices it got its best allowed item instead."
