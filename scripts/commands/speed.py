"""cat-gym speed"""

from pathlib import Path
from typing import Annotated

from typer import Option

from cat_gym.checks import real_number
from cat_gym.io.storage import refuse_existing, write_json
from cat_gym.scripts.options import Overwrite, Quiet


def speed(
    seconds: Annotated[float, Option(help="The time spent on each measurement.")] = 2.0,
    quick: Annotated[bool, Option("--quick", help="Only the vector env, the single env and mi.")] = False,
    serving: Annotated[
        str | None, Option(metavar="AGENT", help="Time only `serve` with this agent, for ten times --seconds.")
    ] = None,
    solving: Annotated[bool, Option("--solving", help="Time only `solve`, on 14 items under each stop.")] = False,
    tracks: Annotated[bool, Option("--tracks", help="Time only the tracks' envs, and the planner.")] = False,
    against: Annotated[
        Path | None, Option(help="With --tracks: also time the release whose package cat_gym is in this folder.")
    ] = None,
    out: Annotated[Path | None, Option(help="Also write the figures to this JSON file.")] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Time the env against plain NumPy, measured in the same run."""
    from cat_gym.scripts.timing.serving import serving_figures, serving_text
    from cat_gym.scripts.timing.solving import solving_figures, solving_text
    from cat_gym.scripts.timing.survey import survey
    from cat_gym.scripts.timing.text import survey_text
    from cat_gym.scripts.timing.tracks import tracks_figures, tracks_text

    refuse_existing([] if out is None else [out], overwrite)
    if quick + solving + tracks + bool(serving) > 1:
        raise ValueError("--quick, --serving, --solving and --tracks exclude each other")
    if against is not None and not tracks:
        raise ValueError("--against needs --tracks")
    if tracks:
        text = tracks_text(figures := tracks_figures(real_number(seconds, "seconds"), against))
    elif serving:
        text = serving_text(figures := serving_figures(serving, 10 * seconds))
    elif solving:
        text = solving_text(figures := solving_figures())
    else:
        text = survey_text(figures := survey(seconds, quick, progress_bar=not quiet))
    if out is not None:
        write_json(out, figures)
    print(text)
