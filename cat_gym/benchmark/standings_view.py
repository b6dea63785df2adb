"""A leaderboard as text."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from cat_gym.benchmark.seeds import BoundedMean
from cat_gym.benchmark.standings import OPTIMAL, REFERENCE, Standings
from cat_gym.checks import printable
from cat_gym.report.tabulation import TextTable, cost_style, interval, number, overruled_note, table_of

# How an agent began, unless that was as a rule that is then named.
NOTHING, WEIGHTS, FIXED, UNKNOWN = "nothing", "given weights", "is a fixed rule", "unknown"
_ENOUGH_SEEDS = 5


def leaderboard_text(board: Standings, style: str = "simple", full: bool = True) -> str:
    """Unless `full`, the optima, the errors and the settings are left out."""
    who = "examinees" if board["split"] == "test" else "validation examinees"
    notes = list(board.get("published", {}).get("notes", ()))
    if release := board.get("reference_release"):
        subject = "The published rows" if "published" in board else "These rows"
        notes.insert(0, f"{subject} used {REFERENCE} as release {release} tuned it, so that rule is the reference.")
    notes += overruled_lines(board)
    if any(0 < max(cell["agent_of_seed"]) < _ENOUGH_SEEDS - 1 for cell in _cells(board)):
        notes.append(f"With under {_ENOUGH_SEEDS} seeds, an IQM's interval is too narrow. Read those of the tasks.")
    parts: list[Any] = [
        f"Leaderboard: cost relative to {board['reference']} on the same {who}, over {len(board['tasks'])} task(s); "
        "lower is better.",
        *(ranking_table(board, title, names) for title, names in divisions(board).items()),
        "\n".join(f"- {note}" for note in notes),
        by_task_table(board, [name for names in divisions(board).values() for name in names]),
        "IQM: the interquartile mean over all the tasks. Seeds: distinct agents; with one, an interval covers only who "
        "was tested. Steps and CPU time: of a run. Variance: at the stop, over the reference's. ±: half the 95% "
        "interval. *: exact, with no sampled examinees. n/a: the agent does not apply. –: no figure.",
        gap_table(board),
        *([_regrets(board), "\n".join(f"- {line}" for line in settings_lines(board))] if full else []),
    ]
    texts = (part if isinstance(part, str) else part.text(style) if part.rows else "" for part in parts)
    return printable("\n\n".join(filter(None, texts)))


def _cells(board: Standings) -> list[dict[str, Any]]:
    return [cell for row in board["agents"].values() for cell in row["tasks"].values()]


def overruled_lines(board: Standings) -> list[str]:
    """Such a row is not what the model's own `predict` would get."""
    shares = {name: [it["overruled_share"] for it in row["tasks"].values()] for name, row in board["agents"].items()}
    return [overruled_note(name, span(own, ".1%")) for name, own in shares.items() if any(own)]


def divisions(board: Standings) -> dict[str, list[str]]:
    """The agents of the two tables. One that starts with knowledge of the task is no rival for one that does not."""
    rows = {name: row["tasks"].values() for name, row in board["agents"].items() if name != OPTIMAL}
    fresh = [name for name, cells in rows.items() if {cell["start"] for cell in cells} == {NOTHING}]
    return {"learners from nothing": fresh, "everything else": [name for name in rows if name not in fresh]}


def ranking_table(board: Standings, title: str, names: list[str]) -> TextTable:
    def rank(row: dict[str, Any]) -> str:
        covered = f"{len(row['tasks'])} of {len(board['tasks'])} tasks"
        return outwards(row["iqm"]) if "iqm" in row else f"not ranked: {covered}"

    return table_of(title, names, {"IQM [95%]": [rank(board["agents"][name]) for name in names], **about(board, names)})


def span(values: Sequence[float | None], style: str) -> str:
    """The least and the most, or their one value."""
    known = [value for value in values if value is not None]
    return "–".join(dict.fromkeys(format(end(known), style) for end in (min, max))) if known else "–"


def outwards(estimate: BoundedMean) -> str:
    """Rounded so that no interval looks narrower than it is."""
    if estimate["low"] is not None:
        estimate = estimate | {"low": math.floor(estimate["low"] * 1000) / 1000, "high": _up(estimate["high"])}
    return interval(estimate, ".3f")


def _up(value: float) -> float:
    return math.ceil(value * 1000) / 1000


def about(board: Standings, names: list[str]) -> dict[str, list[str] | None]:
    """What lies behind each row."""
    published, rows = board.get("published"), [list(board["agents"][name]["tasks"].values()) for name in names]

    def means(key: str, style: str) -> list[str]:
        values = ([cell[key] for cell in cells] for cells in rows)
        return [format(fmean(own), style) if own and None not in own else "–" for own in values]

    def people(cells: list[dict[str, Any]]) -> str:
        return f"{span([len(it['seeds']) for it in cells], 'd')} × {span([it['examinees'] for it in cells], ',')}"

    return {
        "variance": means("variance", ".2f"),
        "run": published and ["published" if name in published["agents"] else "here" for name in names],
        "starts from": [", ".join(sorted({cell["start"] for cell in cells})) or "–" for cells in rows],
        "seeds": [span([max(cell["agent_of_seed"]) + 1 for cell in cells], "d") for cells in rows],
        "steps": [span([cell["steps"] for cell in cells], ",") for cells in rows],
        "CPU s": means("cpu_seconds", ",.1f"),
        "examinees": list(map(people, rows)),
    }


def _with_margin(estimate: BoundedMean, style: str = ".3f") -> str:
    mean, high = estimate["mean"], estimate["high"]
    return format(mean, style) + ("" if high is None else f" ±{_up(high - mean):.3f}")


def task_cells(board: Standings, name: str) -> list[str]:
    """An agent's ratio on each task; the reference's own cost."""
    row, texts = board["agents"][name], []
    for task, facts in board["tasks"].items():
        if (cell := row["tasks"].get(task)) is None:
            texts.append("n/a" if task in row["not_applicable"] else "–")
        elif name == board["reference"]:
            texts.append(f"costs {cell['cost']:{cost_style(facts['judged_by'])}}")
        else:
            texts.append(_with_margin(cell["relative"]) + "*" * cell["is_exact"])
    return texts


def by_task_table(board: Standings, names: list[str]) -> TextTable:
    """Whichever are more, tasks or agents, are the rows."""
    tasks, cells = list(board["tasks"]), {name: task_cells(board, name) for name in names}
    if len(tasks) > len(names):
        return table_of("task", tasks, dict(cells))
    return TextTable(["agent", *tasks], [[name, *row] for name, row in cells.items()])


def bank_count_cells(board: Standings) -> list[tuple[str, str, dict[str, Any]]]:
    """The agent, task and cell of each run on a limited number of banks."""
    cells = ((name, *pair) for name, row in board["agents"].items() for pair in row["tasks"].items())
    return [(name, task, cell) for name, task, cell in cells if cell["on_training_banks"]]


def gap_table(board: Standings) -> TextTable:
    rows = [
        [name, task, _with_margin(seen["relative"]), _with_margin(cell["relative"]), _with_margin(seen["gap"], "+.3f")]
        for name, task, cell in bank_count_cells(board)
        for seen in [cell["on_training_banks"]]
    ]
    return TextTable(["agent", "trained on", "on those banks", "on unseen banks", "gap"], rows)


def settings_lines(board: Standings) -> list[str]:
    """Each learner's settings, apart from its class's own defaults. Those that differ by task follow the rest."""
    lines = []
    for name, row in board["agents"].items():
        recipes = {task: cell["recipe"] for task, cell in row["tasks"].items() if cell["recipe"]}
        pairs = {task: [f"{key} {value}" for key, value in recipe.items()] for task, recipe in recipes.items()}
        shared = [pair for pair in next(iter(pairs.values()), ()) if all(pair in own for own in pairs.values())]
        others: dict[str, list[str]] = {}
        for task, own in pairs.items():
            others.setdefault(", ".join(pair for pair in own if pair not in shared), []).append(task)
        by_task = [f"On {', '.join(tasks)}: {text}." for text, tasks in others.items() if text]
        lines += [" ".join([f"{name}: {', '.join(shared)}.", *by_task])] if pairs else []
    return lines


def _regrets(board: Standings) -> TextTable:
    rows = [
        [
            *(task, agent, number(cell["cost"], ".4f"), number(cell["regret"], ".4f")),
            *(number(cell["regret"] / facts["optimal_cost"], ".1%"), "exact" if cell["is_exact"] else "simulated"),
        ]
        for task, facts in board["tasks"].items()
        for agent, row in board["agents"].items()
        if facts["optimal_cost"] and (cell := row["tasks"].get(task)) and cell["regret"] is not None
    ]
    return TextTable(["solved task", "agent", "cost", "regret", "above the optimum", "how"], rows)
