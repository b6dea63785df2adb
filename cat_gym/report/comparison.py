"""Compare agents, and keep the results."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cat_gym.agent_interface import Agent, Randomesque, stale_settings
from cat_gym.checks import listed, one_of, whole_number
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.evaluation import decisions
from cat_gym.evaluation.accuracy import why_no_curves
from cat_gym.evaluation.measures import AgentResult, check_measures, run_agents, summarise, with_sweeps
from cat_gym.evaluation.protocol import departures, error_measure, with_notes
from cat_gym.evaluation.sample import Sample, draw_sample
from cat_gym.evaluation.sweep import why_no_sweep
from cat_gym.io.storage import PathLike, plain, read_json, refuse_existing, stamp, versions, write_csv, write_json
from cat_gym.report import tabulation, tradeoff
from cat_gym.report.page import write_page
from cat_gym.report.parts import optional_sections
from cat_gym.report.regret import optimal_cost, regret
from cat_gym.report.sections import comparison_sections
from cat_gym.wrapping import MakeEnv, adapted, layers_of

RESULTS, EXAMINEES, REPORT = FILES = ("results.json", "examinees.csv", "report.html")


class Comparison:
    """What `compare` returns.

    `summary` has every figure as JSON values. `costs`, `lengths` and `finished` have an array for each agent.

    :param results: each agent's tests, by its name.
    :param task: the task that they were on.
    :param sample: the examinees.
    :param protocol: how the comparison was made, for the record.
    :param left_out: why each part that is absent was left out.
    """

    def __init__(
        self,
        results: Mapping[str, AgentResult],
        task: Task,
        sample: Sample,
        protocol: dict[str, Any],
        left_out: Mapping[str, str] | None = None,
    ) -> None:
        protocol = {**_basic_protocol(task, sample), **protocol}
        context = {
            "task": task.describe(),
            "protocol": protocol,
            "versions": versions(),
            "item_names": task.bank.item_names,
        }
        figures = summarise(results, task, sample, protocol["error_measure"]) | {"left_out": dict(left_out or {})}
        self.summary: dict[str, Any] = plain({**stamp("comparison"), **context, **figures})
        self.costs = {name: result.played.cost for name, result in results.items()}
        self.lengths = {name: result.played.length for name, result in results.items()}
        self.finished = {name: result.played.success for name, result in results.items()}
        self._results, self._task, self._sample = results, task, sample

    def _with_exact(self, optimum: float, costs: Mapping[str, Any]) -> "Comparison":
        self.summary["optimal_cost"] = optimum
        for name, agent in self.summary["agents"].items():
            agent["exact"] = costs[name]
        return self

    def among(self, names: Iterable[str]) -> "Comparison":
        """The comparison of some of the agents, without testing again.

        :param names: the agents to keep. Lengths at equal error are at the error of the first of them.
        """
        results = {name: self._results[one_of(name, "agent", self._results)] for name in names}
        if not results:
            raise ValueError("among needs at least one agent's name")
        summary = self.summary
        fewer = Comparison(results, self._task, self._sample, summary["protocol"], summary["left_out"])
        if "optimal_cost" not in summary:
            return fewer
        return fewer._with_exact(summary["optimal_cost"], {name: summary["agents"][name]["exact"] for name in results})

    def table(self) -> str:
        """The protocol, the main figures, and the lengths at equal error, as text."""
        summary = self.summary
        lines = [tabulation.protocol_line(summary), "", tabulation.headline_table(summary).text()]
        lines += [*tabulation.caveats(summary), *tabulation.left_out(summary)]
        for section in optional_sections(summary):
            lines += ["", section.text, *(f"\n{table.text()}" for table in section.tables)]
        if summary["equal_error"]:
            if len(summary["agents"]) > 1:
                lines += ["", tradeoff.equal_error_text(summary), "", tradeoff.equal_error_table(summary).text()]
                lines += tradeoff.equal_error_notes(summary)
            lines += ["", tradeoff.comparison_curve_table(summary).text()]
        return "\n".join([*lines, "", tabulation.exposure_table(summary).text()])

    def save(self, out: PathLike, *, overwrite: bool = False) -> None:
        """Write `results.json`, `examinees.csv` and `report.html`.

        :param out: the folder, which is made if need be.
        :param overwrite: replace earlier results there.
        """
        folder, bank = Path(out), self._task.bank
        refuse_existing([folder / name for name in FILES], overwrite)
        write_json(folder / RESULTS, self.summary)
        measures = ["mean", "sd", "low", "high", *([] if self._sample.traits is None else ["true"])]
        estimates = [f"{measure}_{bank.factor_names[target]}" for target in self._task.targets for measure in measures]
        header = ["agent", "examinee", "length", "items_given", "is_success", "reason", *estimates, "items"]
        header += self._outcomes(next(iter(self._results.values())))
        write_csv(folder / EXAMINEES, header, self._examinee_rows())
        write_page(folder / REPORT, f"Adaptive tests on {bank.name}", comparison_sections(self.summary, bank))

    def _outcomes(self, result: AgentResult) -> dict[str, list[Any]]:
        """The last columns of `examinees.csv`, so that the others keep their places under every stop."""
        played, referee, traits = result.played, self._task.referee, self._sample.traits
        columns = {"cost": played.cost.round(6)} | ({"spent": played.spent.round(6)} if referee.needs_spent else {})
        columns |= {} if self._sample.banks is None else {"bank": self._sample.banks}
        if (stop := referee.classification) is not None:
            flags = {"passed": decisions.passed(played.pass_chance)}
            flags["is_decided"] = decisions.is_decided(stop, played.pass_chance)
            if traits is not None:
                flags["is_correct"] = flags["passed"] == stop.passes(traits[:, list(self._task.targets)])
            columns["pass_chance"] = played.pass_chance.round(5)
            columns |= {name: values.astype(int) for name, values in flags.items()}
        return {name: values.tolist() for name, values in columns.items()}

    def _examinee_rows(self) -> Iterator[list[Any]]:
        traits = self._sample.traits
        for name, result in self._results.items():
            played, stop, outcomes = result.played, result.stop, self._outcomes(result).values()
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
                yield [*row, " ".join(map(str, items)), *(column[person] for column in outcomes)]


def compare(
    agents: Mapping[str, Agent],
    env: EnvOrTask | None = None,
    *,
    make_env: MakeEnv | None = None,
    examinees: int | None = None,
    seed: int = 0,
    traits: Any = None,
    curve_examinees: int = 500,
    notes: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
    equal_error: bool = True,
    exact: bool = False,
) -> Comparison:
    """Test the same examinees with each agent, on the task of `env` (an env or a `Task`).

    The standard protocol is the default with `max_items=50`. An env with `responses` replays those people.

    :param agents: by name, any objects whose `predict(observation, deterministic=True)` takes a batch.
    :param env: an env, whose wrappers are honoured, or a `Task`.
    :param make_env: in place of an env, a function that makes one with its wrappers. Beside a `Task`, it is given that.
    :param examinees: how many; 10,000 simulated people, or all the real ones, by default.
    :param seed: draws the examinees.
    :param traits: (people, factors): simulate answers for these traits instead of drawing them. With `responses` they
        are those people's true traits, row by row.
    :param curve_examinees: how many of them also take long tests, for error by length and win shares; 0 for none.
    :param notes: JSON values to record with the protocol. One named like a recorded fact is kept as `note_NAME`.
    :param out: a folder to save to.
    :param overwrite: replace earlier results in `out`.
    :param progress_bar: show progress, if standard error is a terminal.
    :param equal_error: find each agent's curve of length against error, and its length at the first agent's error.
    :param exact: on a task that `solve` takes, add each deterministic agent's exact cost and regret.
    """
    layers: Any = layers_of(env, make_env)
    task = layers.limited_task()
    if not isinstance(agents, Mapping) or not agents:
        raise ValueError("agents must be a dict of at least one name and agent")
    if out is not None:
        refuse_existing([Path(out) / name for name in FILES], overwrite)
    whole_number(curve_examinees, "curve_examinees", 0)
    ready = {str(name): adapted(agent, layers) for name, agent in agents.items()}
    if len(ready) < len(agents):
        raise ValueError("two agents have the same name")
    for name, agent in agents.items():
        if stale := listed(stale_settings(agent, task)):
            warnings.warn(f"{name} was made for another task, and still goes by its {stale}", stacklevel=2)
    sample = draw_sample(task, examinees, seed, traits=traits)
    protocol = protocol_of(agents, task, sample, seed, traits is not None, layers.changing_test())
    protocol = with_notes(protocol, notes or {}, [*task.describe(), *versions()])
    if exact and traits is not None:
        raise ValueError("an exact cost is a mean over the task's population, so it cannot go with given traits")
    optimum = optimal_cost(agents.values(), layers) if exact else None
    comparison = compare_on(ready, task, sample, curve_examinees, protocol, progress_bar, equal_error)
    if optimum is not None:  # last, because finding out that an agent is random uses up its random numbers
        comparison._with_exact(optimum, {str(name): regret(agent, layers, optimum) for name, agent in agents.items()})
    for line in tabulation.short_coverage(comparison.summary):
        warnings.warn(line, stacklevel=2)
    if out is not None:
        comparison.save(out, overwrite=overwrite)
    return comparison


def _basic_protocol(task: Task, sample: Sample) -> dict[str, Any]:
    simulated = task.population.answers is None
    banks = {} if sample.banks is None else {"split": sample.split, "banks": len(set(sample.banks.tolist()))}
    return {"examinees": len(sample), "simulated": simulated, "standard": False, "error_measure": "mse", **banks}


def protocol_of(
    agents: Mapping[str, Agent], task: Task, sample: Sample, seed: int, given_traits: bool, wrappers: list[str]
) -> dict[str, Any]:
    randomesque = any(isinstance(agent, Randomesque) and agent.top > 1 for agent in agents.values())
    differences = departures(task, len(sample), given_traits, wrappers, randomesque)
    return _basic_protocol(task, sample) | {
        "seed": seed,
        **({"task_id": task.id} if task.id else {}),
        "standard": not differences,
        "departures": differences,
        "wrappers": wrappers,
        "error_measure": error_measure(task, given_traits),
    }


def compare_on(
    agents: Mapping[str, Agent],
    task: Task,
    sample: Sample,
    curve_examinees: int,
    protocol: dict[str, Any],
    progress_bar: bool,
    equal_error: bool = True,
    reach: float | None = None,
    rescore: bool = True,
) -> Comparison:
    protocol = {**_basic_protocol(task, sample), **protocol}
    causes = {"equal_error": equal_error and why_no_sweep(task), "curves": curve_examinees and why_no_curves(task)}
    left_out = {part: cause for part, cause in causes.items() if isinstance(cause, str)}
    results = run_agents(agents, task, sample, curve_examinees, progress_bar, rescore)
    if equal_error and "equal_error" not in left_out:
        results = with_sweeps(results, agents, task, sample, protocol["error_measure"], progress_bar, reach)
    return Comparison(results, task, sample, protocol, left_out)


def load_results(path: PathLike) -> dict[str, Any]:
    """The `summary` of a saved comparison.

    :param path: its folder, or its `results.json`.
    """
    file = Path(path) / RESULTS if Path(path).is_dir() else path
    summary = read_json(file, "comparison", ["task", "agents", "protocol"])
    for key in ("task", "agents", "protocol"):
        if not isinstance(summary[key], dict) or not summary[key]:
            raise ValueError(f"{file} is damaged: its {key} must be a table with entries")
    for name, measures in summary["agents"].items():
        check_measures(measures, f"{file} is damaged: agent {name!r}")
    return summary
