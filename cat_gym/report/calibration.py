"""One page by which a calibration can be judged."""

from collections.abc import Mapping

import numpy as np

from cat_gym.calibration import Calibration, HeldOut
from cat_gym.calibration.dependence import FALSE_ALARMS, LEAST_SHARED, NOTABLE_EXCESS
from cat_gym.calibration.diagnostics import LEAST_EFFECTIVE_SIZE, MOST_RHAT
from cat_gym.calibration.result import LARGE_SIZE, MISFIT_BELOW, NOTABLE_SIZE
from cat_gym.coverage import NOMINAL, SHORT_BELOW
from cat_gym.io.storage import PathLike, refuse_existing
from cat_gym.report import calibration_figures as figures
from cat_gym.report.page import Section, write_page
from cat_gym.report.tabulation import TextTable, table_of

_MOST_MISFITS, _SLOWEST = 30, 5


def report_calibration(
    fit: Calibration,
    path: PathLike,
    *,
    beside: Mapping[str, Calibration | HeldOut | PathLike] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a self-contained HTML page: held-out likelihood, loadings, checks of fit, convergence and information.

    :param fit: what `calibrate` returned.
    :param path: the page's file.
    :param beside: by name, other fits of the same answers, or their `NAME.fit.json` files. Their held-out likelihoods
        are set against this one's, so all need the same `folds`.
    :param overwrite: replace a file that exists.
    """
    refuse_existing([path], overwrite)
    sections = [
        *(Section("", line) for line in fit.summary().splitlines()),
        *_structure_sections(fit, beside or {}),
        _loadings_section(fit),
        _fit_section(fit),
        *_dependence_sections(fit),
        *_coverage_sections(fit),
        _convergence_section(fit),
        _information_section(fit),
        Section("Every item", "" if fit.is_quick else "Posterior means, and their sds.", [_items_table(fit)]),
        Section("Settings", "", [TextTable(["setting", "value"], [_setting(*pair) for pair in fit.settings.items()])]),
    ]
    write_page(path, "Calibration", sections)


def _setting(name: str, value: object) -> list[str]:
    return [name, f"{value:.3g}" if isinstance(value, float) else str(value)]


def _held_out(name: str, fit: Calibration | HeldOut | PathLike) -> HeldOut:
    if not isinstance(fit, Calibration):
        return fit if isinstance(fit, HeldOut) else HeldOut.load(fit)
    if fit.held_out is None:
        raise ValueError(f"{name} has no held-out likelihood: fit it again with folds")
    return fit.held_out


def held_out_table(fit: Calibration, beside: Mapping[str, Calibration | HeldOut | PathLike]) -> TextTable:
    own = _held_out("this fit", fit)
    rows = [["this fit", f"{own.log_likelihood:.3f}", "", ""]]
    if not beside:
        return TextTable(["fit", "held-out log-likelihood a person"], [rows[0][:2]])
    for name, source in beside.items():
        other = _held_out(name, source)
        gain, error = other.gain_over(own)
        verdict = "no clear difference" if abs(gain) <= 2 * error else "better" if gain > 0 else "worse"
        rows.append([name, f"{other.log_likelihood:.3f}", f"{gain:+.3f} ± {error:.3f}", verdict])
    return TextTable(["fit", "held-out log-likelihood a person", "less this fit's ± se", "verdict"], rows)


def search_table(fit: Calibration) -> TextTable:
    tried, factors, loadings, likelihoods, scores = zip(*fit.search, strict=True)
    best = max(scores)
    columns = {
        "factors kept": list(map(str, factors)),
        "loadings": [f"{count:,}" for count in loadings],
        "log-likelihood": [f"{likelihood:,.0f}" for likelihood in likelihoods],
        "score, less the best": ["chosen" if score == best else f"{score - best:,.1f}" for score in scores],
    }
    return table_of("factors tried", map(str, tried), columns)


def _structure_sections(fit: Calibration, beside: Mapping[str, Calibration | HeldOut | PathLike]) -> list[Section]:
    sections = [Section("Held-out answers", "Not measured. Fit with folds to compare this structure with others.")]
    if fit.held_out is not None or beside:
        text = (
            "Each fold of people is scored under a point estimate from the other folds. Of two structures, prefer the "
            "one with the higher figure; a difference within two standard errors is no evidence."
        )
        text += " This pattern was chosen on everyone, which flatters it a little." * bool(fit.search)
        sections = [Section("Held-out answers", text, [held_out_table(fit, beside)])]
    if fit.search:
        text = "The score is the log-likelihood less a price for each loading and for the pattern."
        sections.append(Section("The search for a pattern", text, [search_table(fit)]))
    return sections


def _loadings_section(fit: Calibration) -> Section:
    bank, tables = fit.bank, []
    if fit.settings.get("correlated"):
        spread = None if fit.correlation_draws is None else fit.correlation_draws.std(axis=0)
        rows = [
            [name, *(_estimate(bank.prior_cov, spread, (a, b)) if b < a else "" for b in range(bank.n_factors - 1))]
            for a, name in enumerate(bank.factor_names)
        ]
        tables = [TextTable(["correlation", *bank.factor_names[:-1]], rows[1:])]
    return Section("Loadings", "On the probit scale. Grey is fixed at zero.", tables, [figures.loadings_picture(bank)])


def _estimate(values: np.ndarray, spread: np.ndarray | None, place: tuple[int, int]) -> str:
    if np.isnan(values[place]) or values[place] == 0:
        return ""
    return f"{values[place]:.2f}" + ("" if spread is None else f"\N{NO-BREAK SPACE}({spread[place]:.2f})")


def _fit_section(fit: Calibration) -> Section:
    if not fit.has_item_fit:
        return Section("Item fit", "Not checked. Fit with item_fit to see it.")
    misfits = fit.misfits
    text = (
        "People are put in six groups by their answers to the other items. An item's misfit is the root mean square "
        "gap between its observed and predicted mean scores, as a share of its top score, less what chance gives. With "
        f"many people a tiny gap has a small p-value, so an item is named only if p < {MISFIT_BELOW} and its misfit "
        f"is {NOTABLE_SIZE} or more; from {LARGE_SIZE} it is large."
    )
    if len(misfits) > _MOST_MISFITS:
        text += f" These are the worst {_MOST_MISFITS} of {len(misfits):,}."
    shown = misfits[:_MOST_MISFITS]
    columns = {
        "misfit": [f"{size:.3f}" for size in fit.fit_size[shown]],
        "size": ["large" if size >= LARGE_SIZE else "moderate" for size in fit.fit_size[shown]],
        "p": [f"{p_value:.3f}" for p_value in fit.fit_p_value[shown]],
    }
    tables = [table_of("item", [fit.bank.item_names[item] for item in shown], columns)] if len(shown) else []
    return Section("Item fit", text, tables, [figures.item_fit_picture(fit)])


def _dependence_sections(fit: Calibration) -> list[Section]:
    if fit.dependence is None:
        return []
    checked, found, pairs = fit.dependence
    text = (
        "Yen's Q3 is the correlation of two items' residuals. A pair is named if that is "
        f"{NOTABLE_EXCESS} or more from what the model expects, and beyond chance at {FALSE_ALARMS:.0%} for all pairs. "
        "Such items repeat each other, share a passage or measure something else, so scores that use both look more "
        f"precise than they are. {checked:,} pair(s) had the {LEAST_SHARED} people that it takes, and {found:,} are "
        f"named.{f' These are the worst {_MOST_MISFITS}.' * (found > _MOST_MISFITS)}"
    )
    rows = [
        [f"{pair.first} and {pair.second}", f"{pair.q3:+.2f}", f"{pair.expected:+.2f}", f"{pair.people:,}"]
        for pair in pairs[:_MOST_MISFITS]
    ]
    return [Section("Dependent pairs", text, [TextTable(["items", "Q3", "expected", "people"], rows)] if rows else [])]


def _coverage_sections(fit: Calibration) -> list[Section]:
    if not fit.coverage:
        return []
    text = (
        "How often a person's 95% interval, from all their answers, holds their trait. It is estimated from how far "
        "two halves of those answers disagree, with items that err together kept in one half. It is short if it is "
        f"below {SHORT_BELOW:.0%}, and its own interval ends below {NOMINAL:.0%}. The items' parameters are taken as "
        "known."
    )
    rows = [[each.factor, str(each), f"{each.people:,}", "yes" if each.is_short else "no"] for each in fit.coverage]
    return [Section("Coverage", text, [TextTable(["factor", "coverage (95% interval)", "people", "short"], rows)])]


def _convergence_section(fit: Calibration) -> Section:
    advice = "" if fit.converged else f" Here {fit.advice()}."
    if fit.is_quick:
        return Section("Convergence", f"A quick fit runs no chains.{advice}")
    order = np.argsort(fit.effective_size, axis=None)[: min(_SLOWEST, np.isfinite(fit.effective_size).sum())]
    slowest = [divmod(int(place), len(fit.parameters)) for place in order]
    columns = {
        "parameter": [fit.parameters[parameter] for _, parameter in slowest],
        "R-hat": [f"{fit.rhat[place]:.3f}" for place in slowest],
        "effective size": [f"{fit.effective_size[place]:,.0f}" for place in slowest],
    }
    text = (
        f"Every parameter needs a rank-normalised R-hat of at most {MOST_RHAT}, and bulk and tail effective sizes of "
        f"at least {LEAST_EFFECTIVE_SIZE}. These are the items' slowest.{advice}"
    )
    table = table_of("item", [fit.bank.item_names[item] for item, _ in slowest], columns)
    return Section("Convergence", text, [table], [figures.convergence_picture(fit, *slowest[0])])


def _information_section(fit: Calibration) -> Section:
    text = "What answers to every item tell about each trait, with the others unknown, and the error that is left."
    text += f" These are the first {figures.MOST_FACTORS} factors." * (fit.bank.n_factors > figures.MOST_FACTORS)
    return Section("Information", text, [], [figures.information_picture(fit.bank)])


def _items_table(fit: Calibration) -> TextTable:
    values, spread = fit.estimates, None if fit.is_quick else fit.draws.std(axis=0)
    rows = [
        [
            *(name, f"{fit.answered[item]:,}", f"{fit.share_right[item]:.2f}"),
            *(f"{column[item]:.3f}" if fit.has_item_fit else "" for column in (fit.fit_size, fit.fit_p_value)),
            *(_estimate(values, spread, (item, parameter)) for parameter in range(values.shape[1])),
        ]
        for item, name in enumerate(fit.bank.item_names)
    ]
    titles = [name.replace("_", " ", 1) for name in fit.parameters]
    return TextTable(["item", "answers", "share of top score", "misfit", "p", *titles], rows)
