"""Writes the tables and pictures of leaderboard.md from the published boards: `python docs/publish.py [FOLDER …]`.

Each folder has the results of the built-in suite of its name, which are published first.
"""

import re
import sys
from pathlib import Path

from cat_gym.benchmark import read_leaderboard
from cat_gym.benchmark import standings_view as view
from cat_gym.benchmark.pictures import pictures_of
from cat_gym.benchmark.published import PUBLISHED, published_files
from cat_gym.report.tabulation import table_of

PAGE = Path(__file__).with_name("leaderboard.md")
CAPTIONS = {"curves": "Learning curves", "profile": "Performance profile", "banks": "The cost by the number of banks"}
MOST_COLUMNS = 6  # of tasks; more get a table of their own


def markdown(table):
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    return "\n".join(f"| {' | '.join(row)} |".replace("*", r"\*").replace(" ±", "±") for row in rows)


def variances(board, cells):
    return ", ".join(f"{cells[task]['variance']:.2f}" if task in cells else "–" for task in board["tasks"])


def division(board, title, names):
    rows, about = board["agents"], view.about(board, names)
    columns = {"IQM [95%]": [view.outwards(rows[name]["iqm"]) if "iqm" in rows[name] else "–" for name in names]}
    if len(board["tasks"]) <= MOST_COLUMNS:
        about["variance"] = [variances(board, rows[name]["tasks"]) for name in names]
        columns |= zip(board["tasks"], zip(*(view.task_cells(board, name) for name in names), strict=True), strict=True)
    columns |= {
        key: about[key]
        for key in ("variance", "starts from", "steps", "CPU s")
        if set(about[key]) - {"–", view.NOTHING}
    }
    return markdown(table_of(title.capitalize(), [f"`{name}`" for name in names], columns))


def optima(board):
    """Of the reference and the best other row."""
    for task, about in board["tasks"].items():
        cells = {name: row["tasks"][task] for name, row in board["agents"].items() if task in row["tasks"]}
        gaps = {name: cell["regret"] / about["optimal_cost"] for name, cell in cells.items() if about["optimal_cost"]}
        if others := gaps.keys() - {"optimal", board["reference"]}:
            shown = (board["reference"], min(sorted(others), key=gaps.get))
            yield f"- On `{task}`, {' and '.join(f'`{name}` is {gaps[name]:.1%}' for name in shown)} above the optimum."


def pictures(suite, board):
    return ["banks"] if suite == "bank-counts" else [name for name in CAPTIONS if name in pictures_of(board)]


def section(suite):
    board = read_leaderboard(suite).figures
    images = [f"![{CAPTIONS[name]}](leaderboard/{suite}-{name}.png)" for name in pictures(suite, board)]
    if suite == "bank-counts":
        return "\n\n".join([markdown(view.gap_table(board)), *images])
    groups = {title: names for title, names in view.divisions(board).items() if names}
    parts = [division(board, title, names) for title, names in groups.items()]
    if len(board["tasks"]) > MOST_COLUMNS:
        parts.append(markdown(view.by_task_table(board, [name for names in groups.values() for name in names])))
    notes = "\n".join([*optima(board), *(f"- {line}" for line in view.overruled_lines(board))])
    settings = "\n".join(f"- {line}" for line in view.settings_lines(board))
    return "\n\n".join(filter(None, [*parts, notes, *images, settings and f"Settings:\n\n{settings}"]))


def page():
    """With what stands between each published suite's two marks written anew."""
    text = PAGE.read_text("utf-8")
    for suite in published_files():
        before, _, after = re.split(f"<!-- /?{suite} -->", text)
        text = f"{before}<!-- {suite} -->\n\n{section(suite)}\n\n<!-- /{suite} -->{after}"
    return text


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        read_leaderboard(folder).save(PUBLISHED / f"{folder.name}.json", overwrite=True)
    PAGE.write_text(page(), "utf-8")
    for suite in published_files():
        board = read_leaderboard(suite)
        for name in pictures(suite, board.figures):
            board.save(PAGE.with_name("leaderboard") / f"{suite}-{name}.png", overwrite=True, picture=name)
