"""A comparison's summary as tables of text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tabulate import tabulate

Summary = Mapping[str, Any]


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


def protocol_line(summary: Summary) -> str:
    task, protocol = summary["task"], summary["protocol"]
    if task["fixed_length"] is None:
        stop = f"at most {task['max_items']} items, and an unfinished test counts as {task['max_items']}"
    else:
        stop = f"a fixed length of {task['fixed_length']} items"
    who = "simulated examinees" if protocol["simulated"] else "real examinees"
    return (
        f"{task['bank']}: targets {', '.join(map(str, task['targets']))}, threshold {task['threshold']:g}; "
        f"{protocol['examinees']:,} {who}; {stop}{' (the standard protocol)' if protocol['standard'] else ''}."
        + (f" {standing(protocol['departures'])}" if protocol.get("departures") else "")
    )


def caveats(summary: Summary) -> list[str]:
    lines = []
    for name, agent in summary["agents"].items():
        if agent["wasted_steps"]:
            lines.append(
                f"{name} chose a masked item {agent['wasted_steps']:,} times; those steps count in its length."
            )
        if agent["cap_relaxed_rate"]:
            tests = round(agent["cap_relaxed_rate"] * summary["protocol"]["examinees"])
            lines.append(f"{name}: the exposure cap left no item, and gave way, in {tests:,} test(s).")
    return lines


def headline_table(summary: Summary) -> TextTable:
    first = next(iter(summary["agents"]))
    gaps = {entry["agent"]: entry["length"] for entry in summary["differences"] if entry["minus"] == first}
    header = ["agent", "length [95%]", "minus first, paired", "finished", "MSE", "coverage"]
    rows = [
        [
            name,
            interval(agent["length"]),
            interval(gaps.get(name), "+.2f"),
            number(agent["success_rate"], ".1%"),
            number(agent["mse"]["mean"], ".4f"),
            number(agent.get("coverage", {}).get("mean"), ".1%"),
        ]
        for name, agent in summary["agents"].items()
    ]
    return TextTable(header, rows)


def exposure_table(summary: Summary) -> TextTable:
    rows = [
        [name, *(number(value, ".3f") for value in (it["max_exposure"], it["overlap"], 1000 * it["seconds_per_item"]))]
        for name, it in summary["agents"].items()
    ]
    return TextTable(["agent", "max exposure", "overlap", "ms/item"], rows)


def differences_table(summary: Summary) -> TextTable:
    rows = [
        [
            f"{entry['agent']} − {entry['minus']}",
            interval(entry["length"], "+.2f"),
            interval(entry["mse"], "+.4f"),
            interval(entry.get("coverage"), "+.2%"),
        ]
        for entry in summary["differences"]
    ]
    return TextTable(["pair", "length [95%]", "MSE [95%]", "coverage [95%]"], rows)


def stop_table(summary: Summary) -> TextTable:
    rows = [
        [
            name,
            interval(agent["mse"], ".4f"),
            number(agent["variance"]["mean"], ".4f"),
            interval(agent.get("coverage"), ".1%"),
            numbers(agent["correlation_at_stop"], ".3f"),
            number(agent["early_stop_rate"], ".2%"),
        ]
        for name, agent in summary["agents"].items()
    ]
    return TextTable(
        ["agent", "MSE [95%]", "mean variance", "coverage [95%]", "correlation by target", "early stops"], rows
    )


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
