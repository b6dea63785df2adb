"""cat-gym inspect"""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from cat_gym import ItemBank, Task
from cat_gym.checks import printable
from cat_gym.evaluation import binding
from cat_gym.evaluation.sample import draw_sample
from cat_gym.io.storage import refuse_existing, refuse_inputs, write_bytes
from cat_gym.items.coding import scores_of
from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.report.operations import rules_section
from cat_gym.report.page import Section, write_page
from cat_gym.report.tabulation import TextTable, numbers
from cat_gym.scripts.options import Overwrite, Seed
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.task import BlueprintFiles, Measurement

_SHOWN = 10
_CAPTION = (
    "Left: the whole bank's Fisher information, with any other traits at their means given this one. The dotted line "
    "is about what the threshold needs. Right: the share of simulated examinees who reach the threshold by answering "
    "every item, in bands of their true trait. Below: the share who reach each threshold."
)


def inspect(
    *,
    bank: Annotated[str, Argument(help=BANK_HELP)],
    examinees: Annotated[int, Option(help="How many simulated people answer the whole bank.")] = 1000,
    every_item: Annotated[bool, Option("--all", help="List every item.")] = False,
    out: Annotated[Path | None, Option(help="Draw the bank: a .png picture, or a .html page with its tables.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    bank_format: BankFormat,
    goal: Measurement,
    files: BlueprintFiles,
) -> None:
    """Show what was read from a bank, how many examinees can reach the threshold, and which rules bind."""
    from cat_gym import score

    if out is not None:
        if out.suffix.lower() not in (".html", ".png"):
            raise ValueError(f"--out takes a .html or .png file, not {out.name!r}")
        refuse_inputs([out], [bank, *files.paths()])
        refuse_existing([out], overwrite)
    items = bank_format.load(bank)
    task = Task(items, **goal.arguments())
    blueprint = files.blueprint_argument()
    rules = [_rules_section(task, blueprint["blueprint"])] if blueprint else []
    sample = draw_sample(task, examinees, seed)
    variances = score(items, scores_of(sample.answers)).sd ** 2
    worst = variances[:, list(task.targets)].max(axis=1)
    reach = (
        f"With every item answered, {np.mean(worst <= task.threshold):.1%} of {examinees:,} simulated examinees "
        f"reach the threshold {task.threshold:g} on all targets; 90% reach {np.quantile(worst, 0.9):.3f}."
    )
    shown = list(range(items.n_items)) if every_item else _examples(items)
    more = f"… and {items.n_items - len(shown):,} more (--all lists them)\n" if items.n_items > len(shown) else ""
    factors = _factors_table(task, variances)
    lines = [_description(items), "", _items_table(items, shown).text(), more, factors.text(), "", reach]
    lines += [f"\n{section.text}\n\n{section.tables[0].text()}" for section in rules]
    print(printable("\n".join(lines)))
    if out is not None:
        assert sample.traits is not None
        _draw(out, task, sample.traits, variances, reach, factors, rules)
        print(f"Drawn in {out}")


def _rules_section(task: Task, blueprint: Any) -> Section:
    if blueprint.length is None:
        raise ValueError("inspect weighs a blueprint's rules in tests of its length, so it needs a row with that")
    ruled = task.replace(blueprint=blueprint, fixed_length=blueprint.length)
    return rules_section(binding.of_rules(ruled), {})


def _draw(
    out: Path,
    task: Task,
    traits: np.ndarray,
    variances: np.ndarray,
    reach: str,
    factors: TextTable,
    rules: list[Section],
) -> None:
    from cat_gym.report.bank_figures import bank_picture
    from cat_gym.report.figures import loadings

    bank = task.bank
    drawing = bank_picture(bank, task.targets, task.threshold, traits, variances)
    if out.suffix.lower() == ".png":
        write_bytes(out, drawing)
        return
    sections = [
        Section("", f"{_description(bank)} {reach}", [factors]),
        Section("What the bank can measure", _CAPTION, [], [drawing]),
        *rules,
        Section("Items", "", [_items_table(bank, list(range(bank.n_items)))]),
    ]
    if bank.n_factors > 1:
        sections.insert(2, Section("Loadings", "Factors and items count from 0.", [], [loadings(bank)]))
    write_page(out, f"Item bank {bank.name}", sections)


def _sorts(bank: ItemBank) -> list[str]:
    """Each item's kind, in words."""
    return [
        ("right or wrong" if kind == "binary" else f"{kind} scored 0 to {top}")
        + " with guessing" * bool(lower)
        + f" {'and' if lower else 'with'} an upper asymptote" * bool(upper < 1)
        for kind, top, lower, upper in zip(bank.kinds, bank.top_scores, bank.lower, bank.upper, strict=True)
    ]


def _description(bank: ItemBank) -> str:
    draws = f", {bank.n_draws} parameter draws" if bank.n_draws else ""
    scale = "probit parameters"
    if bank.link == "logit":
        scale = f"logistic curves, with loadings and intercepts on the probit scale (logistic ones ÷ {LOGISTIC_SCALE})"
    sorts = "; ".join(f"{count:,} {sort}" for sort, count in Counter(_sorts(bank)).most_common())
    falling = int((bank.loadings < 0).sum()) if bank.n_factors == 1 else 0
    negative = f" {falling:,} have a negative slope, so their scores fall as the trait rises." if falling else ""
    return (
        f"{bank.name}: {bank.n_items:,} items, {bank.n_factors} factor(s){draws}; {scale}.\nItems: {sorts}.{negative}"
    )


def _examples(bank: ItemBank) -> list[int]:
    """The first items, and the first of each sort."""
    sorts = _sorts(bank)
    return sorted({*range(min(_SHOWN, bank.n_items)), *map(sorts.index, set(sorts))})


def _items_table(bank: ItemBank, shown: list[int]) -> TextTable:
    from cat_gym.bank.layouts.own import parameter_columns

    columns: dict[str, Any] = {"item": bank.item_names, **parameter_columns(bank)}
    if bank.link == "logit" and bank.n_factors == 1:  # the form in which most files give them
        slopes, steps = bank.loadings[:, 0], bank.intercepts.reshape(bank.n_items, -1)
        columns["a (D = 1)"] = (LOGISTIC_SCALE * slopes).tolist()
        columns["b"] = [
            numbers(0 - row[:top] / slope, ".3f") if slope else "–"
            for row, top, slope in zip(steps, bank.top_scores, slopes, strict=True)
        ]
    for title, values in (("group", bank.groups), ("text", bank.texts)):
        if values:
            columns[title] = [" ".join(value.split())[:30] for value in values]
    cells = [[values[item] for values in columns.values()] for item in shown]
    rows = [[printable(cell) if isinstance(cell, str) else f"{cell:.4f}" for cell in row] for row in cells]
    return TextTable(list(columns), rows)


def _factors_table(task: Task, variances: np.ndarray) -> TextTable:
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
    return TextTable(["factor", "name", "target", "items", "prior mean", "prior covariance", "can reach"], rows)
