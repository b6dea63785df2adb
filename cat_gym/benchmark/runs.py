"""Finished runs, as the summary sees them."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from cat_gym.benchmark.definition import Job
from cat_gym.benchmark.standings import REFERENCE
from cat_gym.evaluation.protocol import judged_by


class FinishedRun(NamedTuple):
    job: Job
    result: dict[str, Any]
    is_current: bool  # whether this very code of cat-gym made it
    weights: str | None = None  # the file, from the suite's folder

    def measure(self, name: str) -> Any:
        return self.result["measures"].get(name)

    @property
    def cost(self) -> float:
        """The mean over its examinees. Runs from before there were costs have it under another name."""
        older = "variance" if judged_by(self.job.task) == "variance" else "length"
        return (self.measure("cost") or self.measure(older))["mean"]

    @property
    def exact_cost(self) -> float | None:
        return (self.measure("exact") or {}).get("cost")

    @property
    def validation_cost(self) -> float | None:
        """Of the checkpoint that was kept, on examinees who are the same for every run on the task."""
        if not (validations := (self.result["training"] or {}).get("validations")):
            return None
        best = max(reversed(validations), key=lambda entry: entry["score"])
        if self.job.for_training is not None and self.job.for_training.rewards_held_out:
            return -best["score"]  # what it was trained for
        older = {"length": "length", "variance": "target_variance"}.get(judged_by(self.job.task))
        return best.get("cost", best.get(older))

    @property
    def curve(self) -> dict[str, list[float]] | None:
        """The `steps` at each validation, and the `ratios` of its cost to the reference's on the same examinees."""
        training = self.result["training"] or {}
        if not (reference := training.get("reference_costs", {}).get(REFERENCE)):
            return None
        points = training["validations"]
        return {"steps": [it["steps"] for it in points], "ratios": [round(it["cost"] / reference, 4) for it in points]}


class RunGroup(list[FinishedRun]):
    """The runs of one contender on one task."""

    @property
    def job(self) -> Job:
        return self[0].job

    @property
    def agent_of_seed(self) -> list[int]:
        """Numbers the distinct agents. Each seed trains its own, but several may be given the same ready one."""
        marks = [run.job.seed if run.job.contender.training else run.job.contender.makeup for run in self]
        return list(map(list(dict.fromkeys(marks)).index, marks))

    @property
    def overruled_share(self) -> float:
        """Of the choices, in which the policy's own favourite was masked."""
        return sum(run.measure("overruled_share") or 0 for run in self) / len(self)

    def on_seeds(self, seeds: Container[int]) -> "RunGroup":
        return RunGroup(run for run in self if run.job.seed in seeds)


def grouped(runs: Iterable[FinishedRun]) -> dict[str, dict[str, RunGroup]]:
    """By task and contender."""
    groups: dict[str, dict[str, RunGroup]] = {}
    for run in runs:
        groups.setdefault(run.job.bank, {}).setdefault(run.job.contender.name, RunGroup()).append(run)
    return groups
