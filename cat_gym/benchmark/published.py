"""The leaderboard that ships with the package, and other agents' rows beside it."""

from pathlib import Path
from typing import Any

from cat_gym.benchmark.leaderboard import OPTIMAL, REFERENCE, Board, ranked
from cat_gym.benchmark.leaderboard_view import leaderboard_text
from cat_gym.checks import listed
from cat_gym.io.storage import PathLike, damaged, read_json, stamp

PUBLISHED = Path(__file__).with_name("leaderboard.json")
_KEYS = ("seeds", "examinees", "tasks", "agents")
_SAME_COST = 0.005


def _checked(board: Any, source: PathLike) -> Board:
    with damaged(source):
        board = ranked({key: board[key] for key in _KEYS})
        leaderboard_text(board)
    return board


def from_summary(path: PathLike) -> Board:
    """What is worth publishing of a suite's `summary.json`, or of its folder."""
    file = Path(path) / "summary.json" if Path(path).is_dir() else path
    summary = read_json(file, "benchmark", ["failures", "versions"])
    if not summary.get("leaderboard"):
        raise ValueError(f"{file} has no leaderboard: its suite has no finished runs on registered tasks")
    if summary["failures"]:
        raise ValueError(f"{file} lists failed runs, without which the others look better; run the suite again")
    return {**stamp("leaderboard"), **_checked(summary["leaderboard"], file), "versions": summary["versions"]}


def read_published(path: PathLike | None = None) -> Board:
    if path is None and not PUBLISHED.exists():
        raise FileNotFoundError("this copy of cat-gym has no published leaderboard")
    document = read_json(path or PUBLISHED, "leaderboard", _KEYS)
    return document | _checked(document, path or PUBLISHED)


def beside(own: Board, published: Board) -> tuple[Board, list[str]]:
    """The published rows on the tasks of `own`, with its rows among them; and what makes them less alike."""
    tasks = [
        name for name, task in own["tasks"].items() if published["tasks"].get(name, {}).get("digest") == task["digest"]
    ]
    notes = []
    if others := [name for name in own["tasks"] if name not in tasks]:
        notes.append(f"No figures are published for {listed(others, 20)}.")
    if any(own[key] != published[key] for key in ("seeds", "examinees")):
        notes.append(
            f"The published rows have the seeds {published['seeds']} and {published['examinees']:,} examinees."
        )
    else:
        now, then = (board["agents"][REFERENCE]["tasks"] for board in (own, published))
        if moved := [name for name in tasks if abs(now[name]["cost"] / then[name]["cost"] - 1) > _SAME_COST]:
            notes.append(f"{REFERENCE}'s cost is not the published one on {listed(moved, 20)}.")
    agents = {
        f"{name} (published)" if name in own["agents"] else name: {
            "tasks": {task: cell for task, cell in row["tasks"].items() if task in tasks},
            "not_applicable": row["not_applicable"],
        }
        for name, row in published["agents"].items()
        if name not in (REFERENCE, OPTIMAL)
    }
    return ranked(own | {"agents": agents | own["agents"]}), notes
