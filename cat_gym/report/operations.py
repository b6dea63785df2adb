"""The sections of a report about a blueprint's rules and a cohort's queue."""

from collections.abc import Mapping, Sequence
from typing import Any

from cat_gym.checks import printable
from cat_gym.evaluation.binding import TRAITS
from cat_gym.report.page import Section
from cat_gym.report.tabulation import Summary, cost_style, interval, judged_by, number, table_of

BINDS_FROM = 0.001  # a smaller gain is within what the best test may be off
RULES_TEXT = (
    f"A rule binds if the best test for a known trait would be at least {BINDS_FROM:.1%} more informative without it, "
    f"as a mean over {TRAITS} traits across the prior. Of two rules that imply each other, neither shows a gain."
)


def rules_section(rules: Sequence[Mapping[str, Any]], in_tests: Mapping[str, Sequence[Any]]) -> Section:
    """The rules that bind come first. `in_tests` has each agent's shares of tests at a rule's bounds."""
    order = sorted(range(len(rules)), key=lambda place: -round(rules[place]["gain"] or 0, 3))
    gains = [rules[place]["gain"] for place in order]
    columns = {
        "is": [printable(rules[place]["text"]) for place in order],
        "binds": ["–" if gain is None else "yes" if gain >= BINDS_FROM else "no" for gain in gains],
        "gain without it": [number(gain, ".1%") for gain in gains],
    }
    for name, shares in in_tests.items():
        found = [shares[place] for place in order]
        columns[f"{name}: at LB / UB"] = [f"{it['least']:.0%} / {it['most']:.0%}" if it else "–" for it in found]
    text = f"{RULES_TEXT} The last columns have the shares of tests in which some count of the rule is at its LB or UB."
    names = [printable(rules[place]["name"]) for place in order]
    return Section("The blueprint's rules", text if in_tests else RULES_TEXT, [table_of("rule", names, columns)])


def rules_of_comparison(summary: Summary) -> Section:
    return rules_section(summary["blueprint"], {name: agent["rules"] for name, agent in summary["agents"].items()})


def queue_section(summary: Summary) -> Section:
    bands = {name: agent["by_place"] for name, agent in summary["agents"].items()}
    places = ["–".join(map(str, sorted({band["first"], band["last"]}))) for band in next(iter(bands.values()))]
    styles = {"cost": cost_style(judged_by(summary)), "mse": ".4f"}
    tables = [
        table_of(
            f"{key.replace('mse', 'MSE')} [95%], by place",
            places,
            {name: [interval(band[key], style) for band in own] for name, own in bands.items()},
        )
        for key, style in styles.items()
    ]
    text = (
        "A rule can lower a cohort's mean at the expense of its last people. All intervals of this comparison are over "
        "cohorts, and so are the greatest exposure and the overlap."
    )
    return Section("By place in the queue", text, tables)
