"""The benchmark's functions. Those that run agents import torch, and only when they are called."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cat_gym.agent_interface import Agent
from cat_gym.benchmark.patterns import name_of
from cat_gym.benchmark.published import published_files, read_published
from cat_gym.benchmark.results import Leaderboard, SuiteResults
from cat_gym.episode.task import Task
from cat_gym.io.storage import PathLike

AgentSource = Agent | Callable[..., Agent] | PathLike


def run_suite(
    suite: PathLike | Mapping[str, Any],
    *,
    algo: str | type | None = None,
    policy: str | type | None = None,
    agent: AgentSource | None = None,
    options: Mapping[str, Any] | None = None,
    name: str | None = None,
    only: str | Sequence[str] = (),
    out: PathLike | None = None,
    workers: int | None = None,
    ray: str | None = None,
    trust: bool = False,
    reuse_older: bool = False,
    progress_bar: bool = True,
) -> SuiteResults:
    """Run agents × tasks × seeds in other processes, as `cat-gym benchmark` does. The same call resumes.

    :param suite: a track's name, `"bank-counts"`, `"tasks"`, `"standard"`, `"quick"`, a TOML file, or a dict with the
        keys of such a file. A dict may hold `Task` objects, classes and agents where a file holds their names.
    :param algo: train this at the suite's budget, in place of its agents: a Stable-Baselines3 algorithm's class, its
        `module:Class`, or one of `cat_gym.agents.ALGORITHMS`.
    :param policy: for `algo`, in place of its own: a name, a class, or its `module:Class`.
    :param agent: test this in place of the suite's agents: an agent, a function or class that makes one from a task,
        a `module:Class`, or a path that may hold `{task}` and `{seed}`.
    :param options: keywords for the constructor of `algo`, or for what makes `agent`.
    :param name: of that row.
    :param only: the tasks and banks to keep.
    :param out: the results' folder; `runs/SUITE` or `runs/SUITE-NAME` by default.
    :param workers: how many local processes; one for each core by default.
    :param ray: a Ray cluster's address, or `"local"` to start one.
    :param trust: open Stable-Baselines3 zips, which are pickles and can run any code.
    :param reuse_older: keep runs that other code of cat-gym made.
    :param progress_bar: show progress on standard error.
    """
    from cat_gym.benchmark.definition import BUILT_IN, read_suite
    from cat_gym.benchmark.runner import run_in_workers

    if workers is not None and ray not in (None, "local"):
        warnings.warn("--workers counts local processes; a Ray cluster uses all of its own", stacklevel=2)
    guest = _guest(algo, policy, agent, options, name)
    jobs = read_suite(suite, guest=guest, only=[only] if isinstance(only, str) else only, trust=trust)
    label = "" if guest is None else "-" + re.sub(r"[^\w-]+", "-", name_of(guest)).strip("-")[-60:]
    folder = Path(out or Path("runs", ("suite" if isinstance(suite, Mapping) else Path(suite).stem) + label))
    with_published = guest is not None or suite not in BUILT_IN  # whose own agents are the published ones
    results = run_in_workers(jobs, folder, with_published, workers, ray, progress_bar, reuse_older)
    if results.failures:
        warnings.warn(f"{len(results.failures)} run(s) failed; {folder / 'summary.json'} has the errors", stacklevel=2)
    return results


def _guest(algo: Any, policy: Any, agent: Any, options: Any, name: str | None) -> dict[str, Any] | None:
    """The entry that takes the place of a suite's agents."""
    if algo is not None and agent is not None:
        raise ValueError("give --algo (algo=) to train, or --agent (agent=) to test what is ready, but not both")
    if algo is None and policy is not None:
        raise ValueError("--policy (policy=) describes --algo, which is missing")
    if algo is None and agent is None and (options or name):
        raise ValueError("--set (options=) and --name describe --algo or --agent, which is missing")
    entry = {"algo": algo, "policy": policy, "agent": agent, "name": name}
    entry["arguments" if algo is None else "options"] = dict(options) if options else None
    return {key: value for key, value in entry.items() if value is not None} or None


def evaluate(
    agent: AgentSource,
    tasks: str | Task | Sequence[str | Task | Mapping[str, Any]] = "all",
    *,
    split: str = "test",
    name: str | None = None,
    seeds: Sequence[int] | None = None,
    examinees: int | None = None,
    progress_bar: bool = True,
) -> SuiteResults:
    """Test one agent beside `best-rule`, in this process. Nothing is stored, and the agent's errors are raised.

    :param agent: an agent, a function or class that makes one from a task, or a name or path as for `run_suite`.
    :param tasks: `"all"`, for those in `TASKS`; or one or more names of tracks or registered tasks, `Task` objects, or
        entries of a suite's `tasks`.
    :param split: `"test"`, or `"validation"`: other people, and banks of a family, on whom to choose among agents.
    :param name: of its row.
    :param seeds: each draws other examinees; those of the published rows by default.
    :param examinees: how many for each seed; as in the published rows by default.
    :param progress_bar: show progress on standard error.
    """
    from cat_gym.benchmark.definition import read_suite, suite_in, with_published_examinees
    from cat_gym.benchmark.runner import run_here

    several = list(tasks) if isinstance(tasks, list | tuple) else tasks if tasks == "all" else [tasks]
    several = with_published_examinees(several) if examinees is None else several
    changes = {"seeds": None if seeds is None else list(seeds), "examinees": examinees}
    suite = suite_in("tasks") | {key: value for key, value in changes.items() if value is not None}
    suite |= {"tasks": several, "split": split, "budget_share": {}}
    jobs = read_suite(suite, guest={"agent": agent, **({} if name is None else {"name": name})})
    # Coverage needs the finer posterior, and is shown where people do not follow the model.
    return run_here([replace(job, rescore=not job.task.population.is_prior) for job in jobs], progress_bar)


def read_leaderboard(path: PathLike | None = None) -> Leaderboard:
    """A published leaderboard, or a stored one.

    :param path: a track's name, `"bank-counts"`, or `"tasks"`, the default; or a suite's folder, its `summary.json`, or
        a file that `Leaderboard.save` wrote.
    """
    source = Path("tasks" if path is None else path)
    file = source / "summary.json" if source.is_dir() else source
    if path is None or not file.exists():
        file = published_files().get(str(source), file)
    return Leaderboard(read_published(file))
