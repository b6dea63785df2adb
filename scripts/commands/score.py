"""cat-gym score"""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import cat_gym
from cat_gym.checks import listed, printable
from cat_gym.io.output import data_output
from cat_gym.io.storage import refuse_existing, refuse_inputs, write_csv, write_rows
from cat_gym.items.person_fit import ALARM_RATE, FIT_TITLES, reported
from cat_gym.numerics.scale import Scale
from cat_gym.scripts.options import Overwrite
from cat_gym.scripts.options.answers import AnswerFormat
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.scale import ScaleText, parse_scale


def score(
    *,
    responses: Annotated[Path, Argument(help="A wide or long table of answers.")],
    bank: Annotated[str, Option(help=BANK_HELP)],
    out: Annotated[Path | None, Option(help="A CSV file.  [default: standard output]")] = None,
    scale: ScaleText = None,
    overwrite: Overwrite = False,
    bank_format: BankFormat,
    answer_format: AnswerFormat,
) -> None:
    """Give each person in an answers file their posterior means, standard deviations and fit."""
    shown = Scale() if scale is None else parse_scale(scale)
    if out is not None:
        refuse_inputs([out], [responses, bank])
        refuse_existing([out], overwrite)
    items = bank_format.load(bank)
    scores = cat_gym.score(items, answer_format.load(responses, items, bank_format.encoding))
    scores, decimals = scores.scaled(shown.mean, shown.sd), shown.decimals(4)
    header = ["id", "answered", *(f"{measure}_{name}" for measure in ("mean", "sd") for name in items.factor_names)]
    estimates = np.hstack([scores.mean, scores.sd]).round(decimals) + 0.0  # turns −0.0 into 0.0
    people = zip(scores.ids, scores.answered.tolist(), estimates.tolist(), scores.fit.tolist(), strict=True)
    rows = ([identity, answered, *numbers, *reported(fit).values()] for identity, answered, numbers, fit in people)
    header += FIT_TITLES
    if misfits := [scores.ids[row] for row in np.flatnonzero(scores.misfits)]:
        print(
            f"note: the answers of {len(misfits):,} of {len(scores.ids):,} people do not fit the model, so doubt their "
            f"scores; chance alone marks up to {ALARM_RATE:.0%}. See the column misfit: {printable(listed(misfits))}",
            file=sys.stderr,
        )
    if unanswered := int((scores.answered == 0).sum()):
        print(f"note: {unanswered} row(s) have no answers, and get the prior", file=sys.stderr)
    if scale is not None:
        print(f"note: scores are {shown}", file=sys.stderr)
    if out is None:
        write_rows(data_output(), header, rows)
    else:
        write_csv(out, header, rows)
        print(f"{out}: {len(scores.ids):,} people")
