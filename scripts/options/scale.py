"""The scale on which scores are reported."""

from typing import Annotated

from typer import Option

from cat_gym.numerics.scale import Scale

ScaleText = Annotated[
    str | None, Option(metavar="MEAN,SD", help="Report MEAN + SD × θ in place of θ: 50,10 gives T-scores.")
]


def parse_scale(text: str) -> Scale:
    try:
        mean, sd = map(float, text.replace(",", " ").split())
    except ValueError:
        raise ValueError(f"--scale takes MEAN,SD, such as 50,10, not {text!r}") from None
    return Scale(mean, sd)
