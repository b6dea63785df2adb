"""cat-gym calibrate"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cat_gym
from cat_gym.checks import whole_number
from cat_gym.scripts.options import Overwrite, Quiet, Seed, given
from cat_gym.scripts.options.answers import AnswerFormat

_FOLDS, _DRAWS = 5, 500


def calibrate(
    *,
    responses: Annotated[Path, Argument(help="A wide or long table of answers.")],
    out: Annotated[Path, Option(help="The bank file. Diagnostics go beside it, in NAME.fit.json.")],
    factors: Annotated[
        int | None, Option(help="How many; with --sparse, the most.  [default: 1, or the structure's]")
    ] = None,
    groups: Annotated[
        Path | None, Option(help="A table of item, group and perhaps sign: bifactor, or --correlated.")
    ] = None,
    pattern: Annotated[
        Path | None, Option(help="A table of item and, for each factor, 1 (free), -1 (reversed) or 0.")
    ] = None,
    correlated: Annotated[bool, Option("--correlated", help="Fit the factors' correlations.")] = False,
    sparse: Annotated[bool, Option("--sparse", help="Find the number of factors, and their zeros.")] = False,
    guessing: Annotated[bool, Option("--guessing", help="Fit a lower asymptote to right-or-wrong items.")] = False,
    guessing_prior: Annotated[str | None, Option(help="The α,β of its beta prior.  [default: 5,17]")] = None,
    same_categories: Annotated[
        bool, Option("--same-categories", help="All items share one rating scale, even where its top went unused.")
    ] = False,
    quick: Annotated[bool, Option("--quick", help="Only a point estimate, with no draws.")] = False,
    item_fit: Annotated[
        bool | None,
        Option(
            "--item-fit/--no-item-fit",
            help="No also leaves out Q3 and coverage.  [default: yes, unless --quick with no --report]",
        ),
    ] = None,
    report: Annotated[Path | None, Option(help="Also write an HTML page by which to judge the fit.")] = None,
    folds: Annotated[
        int | None, Option(help="Of the held-out likelihood.  [default: 5 with --report or --beside, else 0]")
    ] = None,
    beside: Annotated[
        list[Path] | None, Option(help="Another fit's NAME.fit.json, to compare held-out likelihoods. Repeatable.")
    ] = None,
    draws_out: Annotated[Path | None, Option(help="Also save the bank with posterior draws, as .npz.")] = None,
    draws: Annotated[int | None, Option(help="How many draws a .npz bank holds.  [default: 500]")] = None,
    chains: Annotated[int | None, Option(help="[default: 4]")] = None,
    warmup: Annotated[int | None, Option(help="Sweeps that each chain discards.  [default: 400]")] = None,
    samples: Annotated[
        int | None, Option(help="Draws that each chain keeps.  [default: 750, run on if need be]")
    ] = None,
    thinning: Annotated[int | None, Option(help="Sweeps for each draw that is kept.  [default: 1]")] = None,
    loading_sd: Annotated[float | None, Option(help="Of the loadings' normal prior.  [default: 1.5]")] = None,
    encoding: Annotated[str | None, Option(help="The code page of files that are not Unicode.")] = None,
    sheet: Annotated[str | None, Option(help="The same as --responses-sheet.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    answer_format: AnswerFormat,
) -> None:
    """Fit a bank to people's answers."""
    from cat_gym.bank.files import check_bank_path
    from cat_gym.bank.item_bank import MAX_DRAWS
    from cat_gym.calibration import HeldOut
    from cat_gym.calibration.answers import answers_digest
    from cat_gym.io.storage import refuse_existing, refuse_inputs, write_json
    from cat_gym.io.tables import notice

    diagnostics = out.with_suffix(".fit.json")
    banks = [out] if draws_out is None else [out, draws_out]
    if draws_out is not None and draws_out.suffix.lower() != ".npz":
        raise ValueError("--draws-out must be a .npz file")
    if draws is not None and (quick or banks[-1].suffix.lower() != ".npz"):
        notice("--draws has no effect: only a .npz bank from a fit without --quick holds draws")
    draws = whole_number(_DRAWS if draws is None else draws, "--draws", 1, MAX_DRAWS)
    if quick and draws_out is not None:
        raise ValueError("a --quick fit has no draws for --draws-out")
    if report is not None and report.suffix.lower() not in (".html", ".htm"):
        raise ValueError("--report must be a .html file")
    others = {str(path): HeldOut.load(path) for path in beside or ()}
    if folds is None:
        folds = next((other.folds for other in others.values()), _FOLDS if report else 0)
    if unlike := [name for name, other in others.items() if other.folds != folds]:
        raise ValueError(f"{unlike[0]} has {others[unlike[0]].folds} folds, and this fit would have {folds}")
    documents = [diagnostics] if report is None else [diagnostics, report]
    refuse_inputs([*banks, *documents], [responses, groups, pattern, *others])
    for path in banks:
        check_bank_path(path, overwrite)
    refuse_existing(documents, overwrite)
    answer_format.responses_sheet = answer_format.responses_sheet or sheet
    sampling = given(chains=chains, warmup=warmup, samples=samples, thinning=thinning, loading_sd=loading_sd)
    prior = None if guessing_prior is None else _two_numbers(guessing_prior)
    people = answer_format.load(responses, None, encoding)
    if others:
        digest = answers_digest(people)
        if unlike := [name for name, other in others.items() if other.answers_digest != digest]:
            raise ValueError(f"{unlike[0]} is a fit of other answers, so --beside cannot compare it with this one")
    fit = cat_gym.calibrate(
        people,
        factors,
        groups=groups,
        pattern=pattern,
        correlated=correlated,
        sparse=sparse,
        guessing=guessing,
        guessing_prior=prior,
        same_categories=same_categories,
        quick=quick,
        item_fit=True if item_fit is None and report else item_fit,
        folds=folds,
        encoding=encoding,
        seed=seed,
        progress_bar=not quiet,
        **sampling,
    )
    for path in banks:
        bank = fit.bank_with_draws(draws) if path.suffix.lower() == ".npz" and not quick else fit.bank
        cat_gym.save_bank(bank.replace(name=path.stem), path, overwrite=True)
    write_json(diagnostics, fit.report())
    print(fit.summary())
    if others:
        from cat_gym.report.calibration import held_out_table

        print(held_out_table(fit, others).text())
    if report is not None:
        cat_gym.report_calibration(fit, report, beside=others, overwrite=True)
    print(f"Wrote {', '.join(map(str, [*banks, *documents]))}.")
    if answer_format.key is not None:
        print("The bank holds no key: give the same --key to score, administer and serve.")


def _two_numbers(text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"--guessing-prior takes two numbers, such as 5,17, not {text!r}") from None
    return first, second
