"""Our figures, set beside the published ones."""

from collections.abc import Mapping
from typing import Any

from cat_gym.report import figures, tradeoff
from cat_gym.report.page import Section
from cat_gym.report.tabulation import Summary, TextTable, interval, number, numbers, protocol_line
from cat_gym.scripts.paper.published import Published


def lengths_table(published: Published, columns: Mapping[str, Mapping[str, Any]], timed: Summary) -> TextTable:
    """`columns` has, for each protocol, each agent's length."""
    rows = [
        [
            *(name, number(published.length.get(name), "g")),
            *(interval(lengths[name], ".1f") for lengths in columns.values()),
            *(number(published.milliseconds.get(name), "g"), number(1000 * agent["seconds_per_item"], ".2f")),
        ]
        for name, agent in timed["agents"].items()
    ]
    return TextTable(["agent", "published", *columns, "published ms/item", "our ms/item"], rows)


def win_shares_table(published: Published, summary: Summary) -> TextTable:
    rows = [
        [
            *(name, numbers(published.win_share.get(name, [None]), ".1f")),
            numbers((100 * share for share in agent["win_share"]), ".1f"),
            *(number(published.correlation.get(name), ".3f"), numbers(agent["correlation"], ".3f")),
        ]
        for name, agent in summary["agents"].items()
    ]
    return TextTable(["agent", "published win share (%)", "ours", "published correlation", "ours"], rows)


def errors_table(published: Published, summary: Summary, measure: str) -> TextTable:
    places = [place for place, length in enumerate(summary["curves"]["lengths"]) if length % 10 == 0]
    rows = []
    for index, target in enumerate(summary["task"]["targets"]):
        for name, agent in summary["agents"].items():
            theirs = published.mse[name][index] if name in published.mse else ()
            ours = [f"{agent['mse_by_length'][measure][place][index]:.3f}" for place in places]
            cells = [
                value + (f" ({theirs[column]:.3f})" if column < len(theirs) else "")
                for column, value in enumerate(ours)
            ]
            rows.append([name, str(target), *cells])
    return TextTable(["agent", "factor", *(f"{summary['curves']['lengths'][place]} items" for place in places)], rows)


def equal_error_section(title: str, summary: Summary) -> Section:
    text = " ".join([protocol_line(summary), tradeoff.equal_error_text(summary), *tradeoff.equal_error_notes(summary)])
    table, figure = tradeoff.equal_error_table(summary), figures.length_against_error(summary)
    return Section(f"{title}: length at equal error", text, [table], [figure])


def accuracy_sections(
    title: str, published: Published, summary: Summary, contest: Summary, measure: str
) -> list[Section]:
    """`contest` holds only the paper's own agents, since win shares depend on who takes part."""
    return [
        Section(
            f"{title}: win shares",
            f"After {contest['curves']['win_share_length']} items, among the paper's agents and "
            f"for {contest['curves']['examinees']:,} examinees, against the {contest['reference']}.",
            [win_shares_table(published, contest)],
        ),
        Section(
            f"{title}: error by test length",
            f"Mean squared error, {figures.CURVE_TITLES[measure]}."
            + (" Published figures are in brackets." if published.mse else ""),
            [errors_table(published, summary, measure)],
            [figures.errors(summary)],
        ),
        Section(
            f"{title}: quartiles against the whole-bank posterior", "", [], [figures.errors(summary, quartiles=True)]
        ),
    ]
