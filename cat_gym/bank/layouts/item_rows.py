"""Any table with one row an item."""

import numpy as np
from scipy.special import expit

from cat_gym.bank.layouts import own, winsteps
from cat_gym.bank.layouts.columns import Columns, ParsedBank
from cat_gym.bank.layouts.factors import spread_over_factors
from cat_gym.bank.layouts.kinds import stated_models
from cat_gym.bank.layouts.leftovers import account_for_unused
from cat_gym.bank.layouts.names import item_names
from cat_gym.bank.layouts.plausibility import check_cells, note_doubtful_items
from cat_gym.bank.layouts.slopes import read_slopes
from cat_gym.bank.layouts.testdesign import read_testdesign
from cat_gym.bank.layouts.wording import read_choices, read_keys, read_passage_texts
from cat_gym.io.storage import FORMAT_VERSIONS
from cat_gym.items.parameters import LINKS

_MIRT_LOGIT_OF_ONE = 999
_ROUNDING = 1e-6  # programs that fit an asymptote on the logit scale print 1e-9 for 0


def read_item_rows(columns: Columns, layout: str, item_model: str | None) -> ParsedBank:
    if (columns.numbers("version") > FORMAT_VERSIONS["bank"]).any():
        raise ValueError(f"{columns.table.source} has a newer bank format than this release reads: upgrade cat-gym")
    arguments = own.take_prior(columns) if layout == "cat-gym" else {}
    arguments["groups"] = columns.texts("group", "group", "content")
    arguments["texts"] = columns.texts("text", "text", "item_text", "question")
    arguments["choices"], arguments["passage_texts"] = read_choices(columns), read_passage_texts(columns)
    arguments["item_names"] = names = item_names(columns, layout)
    arguments["keys"] = read_keys(columns, arguments["choices"] is not None)
    models = stated_models(columns, names)
    if layout != "cat-gym":
        check_cells(columns, names)
    if layout == "winsteps":
        winsteps.check_items(columns, names)
    if layout == "testdesign":
        arguments |= read_testdesign(columns, names, models, item_model)
        columns.roles = [None if role and role.meaning in ("lower", "upper") else role for role in columns.roles]
    elif layout == "cat-gym":
        arguments |= own.read_loadings(columns, names, models, item_model) | _asymptotes(columns, names, models)
    else:
        arguments |= read_slopes(columns, names, models, layout, item_model) | _asymptotes(columns, names, models)
    if layout != "cat-gym":
        arguments |= spread_over_factors(columns, names, arguments["loadings"])
        note_doubtful_items(columns.table.source, arguments, models)
    constant = columns.numbers("constant", allow_missing=False) if columns.places("constant") else None
    if constant is not None:
        columns.refuse(names, constant <= 0, "these items need a scaling constant above 0")
    link = _link(columns)
    account_for_unused(columns, layout)
    return ParsedBank(arguments, link, constant)


def _asymptotes(columns: Columns, names: list[str], models: np.ndarray) -> dict[str, np.ndarray]:
    lower = columns.numbers("lower") if columns.places("lower") else expit(columns.numbers("logit-lower"))
    upper = columns.numbers("upper") if columns.places("upper") else 1 - columns.numbers("slip")
    if "g" in columns.stems("lower") and "u" in columns.stems("upper") and columns.numbering("slope")[1:]:
        # With IRTpars=TRUE, mirt leaves an item on several factors as it holds it: with d, and the logits of g and u.
        has_intercept = np.isfinite(columns.peek(columns.find("intercept")))
        are_logits = has_intercept & (upper != 1) & ((lower < 0) | (upper == _MIRT_LOGIT_OF_ONE))
        lower, upper = np.where(are_logits, expit([lower, upper]), [lower, upper])
    lacking = (np.isin(models, ("3pl", "4pl")) & np.isnan(lower)) | ((models == "4pl") & np.isnan(upper))
    columns.refuse(names, lacking, "these items lack an asymptote that their model has; --columns can say where it is")
    rounding = 0 if columns.places("version") else _ROUNDING
    return {
        "lower": np.where(np.abs(lower) > rounding, lower, 0),
        "upper": np.where(np.abs(upper - 1) > rounding, upper, 1),
    }


def _link(columns: Columns) -> str | None:
    """A column `link` that names no curve holds something else, such as web addresses."""
    if (place := columns.find("link")) is None:
        return None
    links = {cell.casefold() for cell in columns.cells(place)} - {""}
    if not links & set(LINKS) and not columns.places("version"):
        return None
    if len(links) != 1 or not links <= set(LINKS):
        raise ValueError(
            f"{columns.table.source}: column 'link' must say probit for every item, or logit for every item"
        )
    columns.unused.discard(place)
    return links.pop()
