"""The last line of a run. The validation that chose a checkpoint flatters it, so other people measure it."""

import warnings

from cat_gym.agents.loading import load_agent
from cat_gym.agents.training.settings import Progress
from cat_gym.agents.training.stored import StoredRun
from cat_gym.baselines import make_baseline
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import play
from cat_gym.evaluation.protocol import judged_by
from cat_gym.evaluation.sample import CLOSING, draw_sample
from cat_gym.evaluation.statistics import mean_with_interval
from cat_gym.io.storage import PathLike
from cat_gym.report.tabulation import cost_style, interval
from cat_gym.wrapping import adapted


def closing_comparison(folder: PathLike, task: Task, progress: Progress) -> str:
    """The best checkpoint against the rule that validated best, on as many new people as validated it."""
    task, count = task.without_answers(), StoredRun.read(folder).settings.validation_examinees
    sample, style = draw_sample(task, count, 0, CLOSING), cost_style(judged_by(task))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the run's own files and classes
        costs = play(adapted(load_agent(folder, task), task), task, sample).cost
    verdict = f"needs {costs.mean():.2f} items" if judged_by(task) == "length" else f"costs {costs.mean():{style}}"
    verdict += f" on {len(sample):,} simulated examinees who did not choose it."
    if (rule := min(progress.reference_costs, key=progress.reference_costs.__getitem__, default=None)) is None:
        return verdict
    theirs = play(make_baseline(rule, task, seed=0), task, sample).cost
    gap = interval(mean_with_interval(sample.by_episode(costs - theirs)), f"+{style}")
    return f"{verdict} Minus {rule}'s {theirs.mean():{style}} on the same people: {gap} (95%, paired)."
