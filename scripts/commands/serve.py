"""cat-gym serve"""

import os
import warnings
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cat_gym import Agent, Randomesque, Task, load_bank
from cat_gym.baselines import is_baseline
from cat_gym.checks import listed
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS
from cat_gym.fingerprints import class_code
from cat_gym.live.skips import SkipRules
from cat_gym.naming import AGENT_HELP, USUAL_AGENT_HELP, make_agent, usual_agent
from cat_gym.scripts.options import given
from cat_gym.scripts.options.bank import BANK_HELP, BankFormat
from cat_gym.scripts.options.live import CutsOn, Key, Skipping, warn_of_stored_cuts, with_cuts_as_traits
from cat_gym.scripts.options.scale import ScaleText, parse_scale
from cat_gym.scripts.options.task import CohortSize, Limits, Measurement

if TYPE_CHECKING:
    from cat_gym.bank.marking import Marking


def serve(
    *,
    bank: Annotated[str, Option(help=BANK_HELP)],
    out: Annotated[Path, Option(help="The folder that keeps the tests. Give it again to go on with them.")],
    agent: Annotated[str | None, Option(help=f"{AGENT_HELP}  {USUAL_AGENT_HELP}")] = None,
    key: Key = None,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
    host: Annotated[str, Option(help="The address to listen on; 0.0.0.0 admits other machines.")] = "127.0.0.1",
    host_name: Annotated[
        list[str] | None, Option(help="A name by which people reach the server, as through a proxy. Repeatable.")
    ] = None,
    exposure_cap: Annotated[float | None, Option(help="The largest share of tests that may show an item.")] = None,
    randomesque: Annotated[int, Option(help="Pick at random among this many best items.")] = 1,
    min_gain: Annotated[float | None, Option(help="Stop when no item would remove this share of variance.")] = None,
    max_open: Annotated[int | None, Option(help="The most tests under way at once.  [default: 1000]")] = None,
    max_tests: Annotated[int | None, Option(help="The most tests in the folder.  [default: 100000]")] = None,
    show_result: Annotated[bool, Option("--show-result", help="Show people their own result at the end.")] = False,
    scale: ScaleText = None,
    cuts_on: CutsOn = None,
    skipping: Skipping,
    bank_format: BankFormat,
    goal: Measurement,
    limits: Limits,
    people: CohortSize,
) -> None:
    """Give tests in a browser, or over HTTP. Every answer is saved before it is acknowledged."""
    require_extra()
    from cat_gym.bank.marking import Marking
    from cat_gym.live.serving import running
    from cat_gym.live.serving.app import make_app
    from cat_gym.live.serving.chooser import Chooser
    from cat_gym.live.serving.folder import TOKEN_FILE, opened_folder, stored_task
    from cat_gym.live.serving.handler import Quotas, RequestHandler
    from cat_gym.live.serving.views import Views

    quotas = Quotas(**given(max_open=max_open, max_tests=max_tests, max_skips=skipping.max_skips))
    shown_scale = None if scale is None else parse_scale(scale)
    items = load_bank(bank_format.load(bank), key=key, encoding=bank_format.encoding)
    marking = Marking(items)
    settings = goal.arguments() | limits.arguments(STANDARD_MAX_ITEMS) | people.arguments()
    settings = with_cuts_as_traits(settings, items, shown_scale, cuts_on, stored_task(out))
    task = Task(items, exposure_cap=exposure_cap, **settings)
    warn_of_stored_cuts(task)
    skips = SkipRules.of(task, skipping.skip, skipping.max_skips)
    agent = agent or usual_agent(task)
    # A fresh seed, or every restart would repeat the same "random" items.
    player = make_agent(agent, task, int.from_bytes(os.urandom(4)), randomesque=randomesque)
    chooser = Chooser(player, task, min_gain)
    chooser.rehearse()
    identity = _identity(agent, player, task) | {"randomesque": randomesque}
    with (
        running.listen(host, port) as listener,
        opened_folder(out, task, marking, identity, chooser.min_gain, skips.meaning) as (database, token),
    ):
        handler, is_local = RequestHandler(database, chooser, marking, quotas), running.is_loopback(listener)
        views = Views(handler, shown_scale, show_result)
        app = make_app(handler, views, token, host_name or (() if is_local else None))
        if not is_local:
            warnings.warn("other machines can connect, and nothing is encrypted; add a proxy with HTTPS", stacklevel=1)
        address = running.address_of(listener)
        print(f"{items.name}: {_how_answered(marking)}. {out} holds {handler.tests:,} test(s).")
        print(f"{skips} To change that, see --skip and --max-skips.")
        print(f"Results: {address}/owner, with the token in {out / TOKEN_FILE}\nThe API: {address}/docs")
        print(f"The test: {address}/  (Ctrl-C stops the server)", flush=True)
        running.run(app, listener)


def require_extra() -> None:
    if missing := [name for name in ("fastapi", "fastapi_offline", "httptools", "uvicorn") if find_spec(name) is None]:
        raise ModuleNotFoundError(f"serving needs {listed(missing)}: install cat-gym's extra, pip install '.[serve]'")


def _identity(name: str, agent: Agent, task: Task) -> dict[str, Any]:
    """Weights are known by their content, so a run may move, but not train on."""
    if not is_baseline(name) and (os.path.exists(name) or (name.startswith("pretrained") and ":" not in name)):
        from cat_gym.agents.loading import weights_digest

        return {"weights": weights_digest(name, task)}
    return {"name": name, **class_code(agent.agent if isinstance(agent, Randomesque) else agent)}


def _how_answered(marking: "Marking") -> str:
    bank = marking.bank
    ways = [
        "marked by the key" if key else "scored by the choice's place" if choices else "scored by a proctor"
        for key, choices in zip(marking.keys, marking.choices, strict=True)
    ]
    pairs = [
        name for item, name in enumerate(bank.item_names) if len(marking.choices[item]) == 2 and not marking.keys[item]
    ]
    if pairs:
        warnings.warn(f"these items have no key, so their second choice scores 1: {listed(pairs)}", stacklevel=1)
    return ", ".join(f"{count:,} item(s) {way}" for way, count in Counter(ways).items())
