"""cat-gym generate"""

from pathlib import Path
from typing import Annotated

from typer import Option

from cat_gym import generate_bank, save_bank
from cat_gym.scripts.options import Overwrite, Seed


def generate(
    out: Annotated[Path, Option(help="The bank file: .csv or .npz.")],
    items: Annotated[int, Option(help="How many items.")] = 150,
    factors: Annotated[int | None, Option(help="How many factors.  [default: 5, or 1 for one-factor]")] = None,
    structure: Annotated[str, Option(help="sparse (the paper's), bifactor or one-factor.")] = "sparse",
    link: Annotated[str, Option(help="The items' curve: probit or logit.")] = "probit",
    kind: Annotated[str, Option(help="binary, graded, partial-credit, or mixed for a third of each.")] = "binary",
    categories: Annotated[
        int | None, Option(help="How many scores a graded or partial-credit item has.  [default: 5]")
    ] = None,
    guessing: Annotated[float | None, Option(help="The mean lower asymptote of the right-or-wrong items.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Make a synthetic bank."""
    bank = generate_bank(
        items, factors, structure, seed=seed, link=link, kind=kind, categories=categories, guessing=guessing
    )
    save_bank(bank, out, overwrite=overwrite)
    print(f"{out}: {bank.n_items:,} items, {bank.n_factors} factor(s)")
