"""cat-gym calibrate"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cat_gym
from cat_gym.checks import whole_number
from cat_gym.scripts.options import Overwrite, Quiet, Seed, given
from cat_gym.scripts.options.answers import AnswerFormat


def calibrate(
    *,
    responses: Annotated[Path, Argument(help="A wide or long table of answers.")],
    out: Annotated[Path, Option(help="The bank file. Diagnostics go beside it, in NAME.fit.json.")],
    factors: Annotated[int | None, Option(help="How many.  [default: 1, or those of the structure]")] = None,
    groups: Annotated[Path | None, Option(help="For a bifactor model: a table of item and group.")] = None,
    pattern: Annotated[Path | None, Option(help="A table of item and, for each factor, 1 (free) or 0.")] = None,
    draws_out: Annotated[Path | None, Option(help="Also save the bank with posterior draws, as .npz.")] = None,
    draws: Annotated[int, Option(help="How many draws a .npz bank holds.")] = 500,
    chains: Annotated[int | None, Option(help="[default: 4]")] = None,
    warmup: Annotated[int | None, Option(help="Sweeps that each chain discards.  [default: 400]")] = None,
    samples: Annotated[
        int | None, Option(help="Sweeps that each chain keeps.  [default: 750, run on if need be]")
    ] = None,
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
    from cat_gym.io.storage import refuse_existing, refuse_inputs, write_json

    diagnostics = out.with_suffix(".fit.json")
    banks = [out] if draws_out is None else [out, draws_out]
    if draws_out is not None and draws_out.suffix.lower() != ".npz":
        raise ValueError("--draws-out must be a .npz file")
    whole_number(draws, "--draws", 1, MAX_DRAWS)
    refuse_inputs(banks, [responses, groups, pattern])
    for path in banks:
        check_bank_path(path, overwrite)
    refuse_existing([diagnostics], overwrite)
    answer_format.responses_sheet = answer_format.responses_sheet or sheet
    sampling = given(chains=chains, warmup=warmup, samples=samples, loading_sd=loading_sd)
    people = answer_format.load(responses, None, encoding)
    fit = cat_gym.calibrate(
        people,
        factors,
        groups=groups,
        pattern=pattern,
        encoding=encoding,
        seed=seed,
        progress_bar=not quiet,
        **sampling,
    )
    for path in banks:
        bank = fit.bank_with_draws(draws) if path.suffix.lower() == ".npz" else fit.bank
        cat_gym.save_bank(bank.replace(name=path.stem), path, overwrite=True)
    write_json(diagnostics, fit.report())
    print(f"{fit.summary()}\nWrote {', '.join(map(str, [*banks, diagnostics]))}.")
