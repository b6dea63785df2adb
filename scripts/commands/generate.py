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
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Make a synthetic bank."""
    bank = generate_bank(items, factors, structure, seed=seed)
    save_bank(bank, out, overwrite=overwrite)
    print(f"{out}: {bank.n_items:,} items, {bank.n_factors} factor(s)")
