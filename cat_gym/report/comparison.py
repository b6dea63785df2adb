"""Compare agents, and keep the results."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cat_gym.checks import one_of, whole_number
from cat_gym.choice import Agent
from cat_gym.episode.task import EnvOrTask, Task, task_of
from cat_gym.evaluation.adapters import adapted
from cat_gym.evaluation.measures import AgentResult, is_standard, run_agents, summarise
from cat_gym.evaluation.sample import Sample, draw_sample
from cat_gym.io.storage import PathLike, plain, read_json, refuse_existing, stamp, versions, write_csv, write_json
from cat_gym.report import tabulation
from cat_gym.report.page import write_page
from cat_gym.report.sections import comparison_sections

RESULTS, EXAMINEES, REPORT = FILES = ("results.json", "examinees.csv", "report.html")


class Comparison:
    """`summary` has every figure as JSON values. `lengths` and `finished` have an array by examinee for each agent."""

    def __init__(
        self, results: Mapping[str, AgentResult], task: Task, sample: Sample, protocol: dict[str, Any]
    ) -> None:
        protocol = {"examinees": len(sample), "simulated": sample.traits is not None, "standard": False, **protocol}
        context = {
            "task": task.describe(),
            "protocol": protocol,
            "versions": versions(),
            "item_names": task.bank.item_names,
        }
        self.summary: dict[str, Any] = plain({**stamp("comparison"), **context, **summarise(results, task, sample)})
        self.lengths = {name: result.played.length for name, result in results.items()}
        self.finished = {name: result.played.success for name, result in results.items()}
        self._results, self._task, self._sample = results, task, sample

    def among(self, names: Iterable[str]) -> "Comparison":
        """The comparison of some of the agents, without testing again."""
        results = {name: self._results[one_of(name, "agent", self._results)] for name in names}
        return Comparison(results, self._task, self._sample, self.summary["protocol"])

    def table(self) -> str:
        summary = self.summary
        return "\n".join(
            [
                tabulation.protocol_line(summary),
                "",
                tabulation.headline_table(summary).text(),
                *tabulation.caveats(summary),
            ]
        )

    def save(self, out: PathLike, *, overwrite: bool = False) -> None:
        """Write `results.json`, `examinees.csv` and `report.html` into the folder `out`."""
        folder, bank = Path(out), self._task.bank
        refuse_existing([folder / name for name in FILES], overwrite)
        write_json(folder / RESULTS, self.summary)
        measures = ["mean", "sd", "low", "high", *([] if self._sample.traits is None else ["true"])]
        estimates = [f"{measure}_{bank.factor_names[target]}" for target in self._task.targets for measure in measures]
        header = ["agent", "examinee", "length", "items_given", "is_success", "reason", *estimates, "items"]
        write_csv(folder / EXAMINEES, header, self._examinee_rows())
        write_page(folder / REPORT, f"Adaptive tests on {bank.name}", comparison_sections(self.summary, bank))

    def _examinee_rows(self) -> Iterator[list[Any]]:
        traits = self._sample.traits
        for name, result in self._results.items():
            played, stop = result.played, result.stop
            for person, identity in enumerate(self._sample.ids):
                items = [item for item in played.items[person].tolist() if item >= 0]
                row = [
                    name,
                    identity,
                    played.length[person],
                    len(items),
                    int(played.success[person]),
                    played.reason[person],
                ]
                for place, target in enumerate(self._task.targets):
                    values = [
                        stop.mean[person, place],
                        stop.variance[person, place] ** 0.5,
                        *stop.quantiles[person, place],
                    ]
                    row += [
                        round(float(value), 5)
                        for value in values + ([] if traits is None else [traits[person, target]])
                    ]
                yield [*row, " ".join(map(str, items))]


def compare(
    agents: Mapping[str, Agent],
    env: EnvOrTask,
    *,
    examinees: int | None = None,
    seed: int = 0,
    traits: Any = None,
    curve_examinees: int = 500,
    notes: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> Comparison:
    """Test the same examinees with each agent, on the task of `env` (an env or a `Task`).

    The standard protocol is the default with `max_items=50`. An env with `responses` replays those people.

    :param agents: by name, any objects whose `predict(observation, deterministic=True)` takes a batch.
    :param examinees: how many; 10,000 simulated people, or all the real ones, by default.
    :param traits: (people, factors): simulate answers for these traits instead of drawing them.
    :param curve_examinees: how many of them also take long tests, for error by length and win shares; 0 for none.
    :param notes: JSON values to record with the protocol.
    :param out: a folder to save to.
    """
    task = task_of(env)
    if not isinstance(agents, Mapping) or not agents:
        raise ValueError("agents must be a dict of at least one name and agent")
    if out is not None:
        refuse_existing([Path(out) / name for name in FILES], overwrite)
    ready = {str(name): adapted(agent, env) for name, agent in agents.items()}
    sample = draw_sample(task, examinees, seed, traits=traits)
    protocol = {**(notes or {}), "seed": seed, "standard": traits is None and is_standard(task, sample)}
    comparison = compare_on(
        ready, task, sample, whole_number(curve_examinees, "curve_examinees", 0), protocol, progress_bar
    )
    if out is not None:
        comparison.save(out, overwrite=overwrite)
    return comparison


def compare_on(
    agents: Mapping[str, Agent],
    task: Task,
    sample: Sample,
    curve_examinees: int,
    protocol: dict[str, Any],
    progress_bar: bool,
) -> Comparison:
    return Comparison(run_agents(agents, task, sample, curve_examinees, progress_bar), task, sample, protocol)


def load_results(path: PathLike) -> dict[str, Any]:
    """The `summary` of a saved comparison, from its folder or its `results.json`."""
    return read_json(Path(path) / RESULTS if Path(path).is_dir() else path, "comparison", ["task", "agents"])
