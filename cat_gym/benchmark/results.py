"""What the benchmark's functions return."""

from pathlib import Path
from typing import Any

from cat_gym.benchmark.pictures import PICTURES, pictures_of
from cat_gym.benchmark.standings_view import leaderboard_text
from cat_gym.benchmark.text import summary_text
from cat_gym.checks import listed, one_of
from cat_gym.io.storage import PathLike, refuse_existing, stamp, write_bytes, write_json


class Leaderboard:
    """Agents' costs relative to a reference, on registered tasks. Printing it gives `table()`.

    `ranking` has the interquartile mean of each ranked agent, best first: its `mean`, `low` and `high`. `ratios` has
    the mean ratio by agent and task, for unranked agents too. `curves` has, by learner and task, each seed's `steps`
    and the `ratios` of its validation cost to the reference's.

    :param figures: everything, as JSON values.
    """

    def __init__(self, figures: dict[str, Any]) -> None:
        self.figures, rows = figures, figures["agents"]
        self.ranking = {name: row["iqm"] for name, row in rows.items() if "iqm" in row}
        self.ratios = {
            name: {task: cell["relative"]["mean"] for task, cell in row["tasks"].items()} for name, row in rows.items()
        }
        curves = {
            name: {task: cell["curves"] for task, cell in row["tasks"].items() if cell["curves"]}
            for name, row in rows.items()
        }
        self.curves = {name: by_task for name, by_task in curves.items() if by_task}

    def table(self) -> str:
        """The rankings, each task's ratios, the regrets and the learners' settings, as text."""
        return leaderboard_text(self.figures)

    __repr__ = table

    def save(self, path: PathLike, *, overwrite: bool = False, picture: str | None = None) -> None:
        """Write the figures, which `read_leaderboard` reads, or a picture.

        :param path: a `.png` file gets a picture, and any other JSON.
        :param overwrite: replace the file if it exists.
        :param picture: `"ratios"` by task, the default; learning `"curves"`; the performance `"profile"`; or
            `"banks"`, the costs on training and unseen banks against the number of the former.
        """
        is_picture = Path(path).suffix.lower() == ".png"
        if picture is not None and not is_picture:
            raise ValueError(f"a picture needs a .png file, not {path}")
        if picture is not None and one_of(picture, "picture", PICTURES) not in pictures_of(self.figures):
            raise ValueError(
                f"this leaderboard has no figures for {picture}; it has {listed(pictures_of(self.figures))}"
            )
        refuse_existing([path], overwrite)
        if is_picture:
            write_bytes(path, PICTURES[picture or "ratios"](self.figures))
        else:
            write_json(path, stamp("leaderboard") | self.figures)


class SuiteResults:
    """What `run_suite` and `evaluate` return. Printing it gives `table()`.

    `costs` has the mean cost by agent and task, and `failures` lists the runs that failed.

    :param summary: every figure of what was run, as JSON values.
    :param leaderboard: of the registered tasks, with any published rows; None if there are no such tasks.
    :param folder: where the results are stored, if they are.
    """

    def __init__(self, summary: dict[str, Any], leaderboard: Leaderboard | None, folder: Path | None = None) -> None:
        self.summary, self.leaderboard, self.folder = summary, leaderboard, folder
        self.failures: list[dict[str, Any]] = summary["failures"]
        self.costs: dict[str, dict[str, float]] = {}
        for entry in summary["results"]:
            self.costs.setdefault(entry["agent"], {})[entry["bank"]] = entry["cost"]["mean"]

    def table(self, *, full: bool = False) -> str:
        """The leaderboard, and then the tables of the tasks that are not on it, as text.

        :param full: give the tables of every task.
        """
        return summary_text(self.summary, self.leaderboard.figures if self.leaderboard else None, full=full)

    __repr__ = table
