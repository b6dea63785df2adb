"""cat-gym inspect"""

from typing import Annotated

import numpy as np
from typer import Argument, Option

from cat_gym import ItemBank, Task
from cat_gym.evaluation.sample import draw_sample
from cat_gym.scripts.options import Seed
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.task import Goal

_SHOWN = 10


def inspect(
    *,
    bank: Annotated[str, Argument(help=BANK_HELP)],
    examinees: Annotated[int, Option(help="How many simulated people answer the whole bank.")] = 1000,
    every_item: Annotated[bool, Option("--all", help="List every item.")] = False,
    seed: Seed = 0,
    bank_format: BankFormat,
    goal: Goal,
) -> None:
    """Show what was read from a bank, and how many examinees can reach the threshold at all."""
    from cat_gym import score

    items = bank_format.load(bank)
    task = Task(items, **goal.arguments())
    answers = draw_sample(task, examinees, seed).answers
    variances = score(items, answers > 0).sd ** 2
    worst = variances[:, list(task.targets)].max(axis=1)
    draws = f", {items.n_draws} parameter draws" if items.n_draws else ""
    print(f"{items.name}: {items.n_items:,} items, {items.n_factors} factor(s){draws}; probit parameters\n")
    print(_items_table(items, items.n_items if every_item else _SHOWN))
    print(_factors_table(task, variances))
    print(
        f"\nWith every item answered, {np.mean(worst <= task.threshold):.1%} of {examinees:,} simulated examinees "
        f"reach the threshold {task.threshold:g} on all targets; 90% reach {np.quantile(worst, 0.9):.3f}."
    )


def _items_table(bank: ItemBank, count: int) -> str:
    from cat_gym.report.tabulation import TextTable

    labels = {title: values for title, values in (("group", bank.groups), ("text", bank.texts)) if values}
    header = ["item", *(f"loading_{name}" for name in bank.factor_names), "intercept", *labels]
    rows = [
        [name, *(f"{value:.4f}" for value in (*bank.loadings[item], bank.intercepts[item]))]
        + [values[item][:30] for values in labels.values()]
        for item, name in enumerate(bank.item_names[:count])
    ]
    more = f"… and {bank.n_items - count:,} more (--all lists them)\n" if bank.n_items > count else ""
    return f"{TextTable(header, rows).text()}\n{more}"


def _factors_table(task: Task, variances: np.ndarray) -> str:
    from cat_gym.report.tabulation import TextTable, numbers

    bank = task.bank
    rows = [
        [
            *(str(factor), name, "yes" if factor in task.targets else "no"),
            str(np.count_nonzero(bank.loadings[:, factor])),
            f"{bank.prior_mean[factor]:g}",
            numbers(bank.prior_cov[factor], ".3g"),
            f"{np.mean(variances[:, factor] <= task.threshold):.1%}",
        ]
        for factor, name in enumerate(bank.factor_names)
    ]
    return TextTable(["factor", "name", "target", "items", "prior mean", "prior covariance", "can reach"], rows).text()
