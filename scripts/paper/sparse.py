"""Sparse calibration: how often it finds a known pattern, and what it finds on MCAS."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from cat_gym import ItemBank, Responses, calibrate
from cat_gym.report.calibration import search_table
from cat_gym.report.calibration_figures import loadings_picture
from cat_gym.report.page import Section
from cat_gym.report.tabulation import TextTable
from cat_gym.scripts.paper.experiment import FULL_SIZE, Findings, Study

MOST_FACTORS = 10
_REVERSED = 1 / 3
_PUBLISHED = (
    "The paper reports 4 factors: all 58 items load on the first, English items on no other, and the last of three "
    "maths factors has three items. Its sample of students is not ours."
)


def _blocks(items: int) -> np.ndarray:
    """Four factors on runs of consecutive items, each sharing half of its run with a neighbour."""
    fifth = np.arange(items)[:, None] * 5 // items
    return (fifth == np.arange(4)) | (fifth == np.arange(4) + 1)


def _scattered(rng: np.random.Generator) -> np.ndarray:
    """Three to six factors. Each item has one of its own, and each other with chance 0.15."""
    factors = rng.integers(3, 7)
    return (np.arange(60)[:, None] % factors == np.arange(factors)) | (rng.random((60, factors)) < 0.15)


# Each design's people, and the sizes of its loadings.
DESIGNS: dict[str, tuple[int, Callable[[np.random.Generator], np.ndarray]]] = {
    "blocks, 1,000 × 60": (1000, lambda rng: _blocks(60) * rng.uniform(0.5, 1.5, (60, 4))),
    "blocks, 250 × 300": (250, lambda rng: 1.0 * _blocks(300)),
    "scattered, 1,000 × 60": (1000, lambda rng: (free := _scattered(rng)) * rng.uniform(0.5, 1.5, free.shape)),
}


def agreement(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Of two patterns (items, factors), under the best pairing of factors. One with no partner meets zeros."""
    width = max(found.shape[1], truth.shape[1])
    ours, true = (np.pad(free, [(0, 0), (0, width - free.shape[1])]) for free in (found, truth))
    ours = ours[:, linear_sum_assignment((true[:, :, None] != ours[:, None]).sum(axis=0))[1]]
    return {
        "right_number": float(found.shape[1] == truth.shape[1]),
        "cells": float((ours == true).mean()),
        "found": float(ours[true].mean()),
        "false": float((~true[ours]).mean()),
    }


def pattern_recovery(design: str, seed: int) -> dict[str, float]:
    rng, (people, sizes) = np.random.default_rng([seed, list(DESIGNS).index(design)]), DESIGNS[design]
    loadings = sizes(rng)
    loadings *= np.where(rng.random(loadings.shape) < _REVERSED, -1, 1)
    bank = ItemBank(loadings, rng.uniform(-1.5, 1.5, len(loadings)))
    answers = bank.answers_from(rng.normal(size=(people, bank.n_factors)), rng.normal(size=(people, bank.n_items)))
    fit = calibrate(answers > 0, MOST_FACTORS, sparse=True, quick=True, seed=seed)
    return agreement(fit.bank.loadings != 0, loadings != 0)


def sparse(study: Study) -> Findings:
    runs = len(study.seeds())
    results: dict[str, Any] = {"runs": runs, "designs": study.repeated(pattern_recovery, DESIGNS)}
    rows = []
    for design, found in results["designs"].items():
        right, *shares = (np.mean([run[key] for run in found]) for key in found[0])
        rows.append([design, f"{right * runs:.0f} of {runs}", *(f"{share:.1%}" for share in shares)])
    text = (
        f"Not in the paper, which uses sparse calibration only on MCAS. Each run allows {MOST_FACTORS} factors. "
        "Factors overlap, and a third of the loadings are reversed."
    )
    header = ["people × items", "right number of factors", "pattern right", "loadings found", "false among those kept"]
    sections = [Section("Sparse calibration", text, [TextTable(header, rows)])]
    if study.students is not None and len(study.students) >= FULL_SIZE:
        results["mcas"], section = _mcas(study.students, study)
        sections.append(section)
    elif study.students is not None:
        sections[0] = sections[0]._replace(text=f"{text} MCAS is left out: it needs {FULL_SIZE} students or more.")
    return Findings(results, sections)


def _mcas(students: Responses, study: Study) -> tuple[dict[str, Any], Section]:
    fit = calibrate(students, MOST_FACTORS, sparse=True, seed=study.seed, progress_bar=study.progress_bar)
    bank = fit.bank
    english = np.array([name.startswith("e") for name in bank.item_names])
    counts = {
        name: np.count_nonzero(bank.loadings[of_subject], axis=0)
        for name, of_subject in (("English", english), ("maths", ~english))
    }
    rows = [[f"{subject} items", *map(str, row)] for subject, row in counts.items()]
    tables = [TextTable(["factor", *bank.factor_names], rows), search_table(fit)]
    section = Section("Sparse calibration of MCAS", f"{fit.summary()} {_PUBLISHED}", tables, [loadings_picture(bank)])
    return {"items_on_each_factor": counts, "fit": fit.report()}, section
