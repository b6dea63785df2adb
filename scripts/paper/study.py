"""Run the chosen experiments, and write one report."""

import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cat_gym.checks import one_of, whole_number
from cat_gym.io.storage import refuse_existing, stamp, versions, write_json
from cat_gym.report.page import Section, write_page
from cat_gym.scripts.paper import comparisons, recovery, sparse, uncertainty
from cat_gym.scripts.paper.experiment import Study

__all__ = ["Study", "run_study"]

EXPERIMENTS = {
    "simulation": comparisons.simulation,
    "pcat-cog": comparisons.pcat_cog,
    "mcas": comparisons.mcas,
    "fully-bayesian": uncertainty.fully_bayesian,
    "coverage": uncertainty.coverage,
    "recovery": recovery.recovery,
    "sparse": sparse.sparse,
}
_SOURCE = "Published figures are from Li, Gibbons and Ročková, Deep Computerized Adaptive Testing (arXiv 2502.19275)."


def run_study(study: Study, only: Sequence[str], out: Path, overwrite: bool) -> str:
    """Returns the headline tables as text. The files are rewritten after each experiment, so a stop loses little."""
    names = [one_of(name, "experiment", EXPERIMENTS) for name in dict.fromkeys(only or EXPERIMENTS)]
    preface = _SOURCE
    if study.most_examinees is not None:
        preface += (
            f" This is a quick run, with at most {whole_number(study.most_examinees, 'examinees', 2):,} examinees."
        )
    if "mcas" in names and study.students is None:
        if only:
            raise ValueError("the mcas experiment needs the students' answers: pass --responses")
        names.remove("mcas")
        preface += " MCAS is left out, because it needs --responses."
    refuse_existing([out / "results.json", out / "report.html"], overwrite)
    results: dict[str, Any] = {}
    sections, printed = [Section("", preface)], [textwrap.fill(preface, 110)]
    for name in names:
        if study.progress_bar:
            print(f"Running {name}", file=sys.stderr)
        results[name], found = EXPERIMENTS[name](study)
        sections += found
        printed += [found[0].heading, textwrap.fill(found[0].text, 110), *(table.text() for table in found[0].tables)]
        settings = {"seed": study.seed, "most_examinees": study.most_examinees, "versions": versions()}
        write_json(out / "results.json", {**stamp("reproduction"), **settings, "experiments": results})
        write_page(out / "report.html", "Deep Computerized Adaptive Testing, reproduced", sections)
    return "\n\n".join(printed)
