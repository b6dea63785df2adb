"""The parts of a comparison that only some tasks and options have. Each is a section, for the table and the page."""

from cat_gym.checks import listed
from cat_gym.coverage import LEAST_PEOPLE
from cat_gym.report.operations import queue_section, rules_of_comparison
from cat_gym.report.page import Section
from cat_gym.report.tabulation import (
    Summary,
    TextTable,
    cost_style,
    interval,
    judged_by,
    number,
    real_coverages,
    table_of,
)

HELD_OUT_TITLES = {"accuracy": "accuracy", "auc": "AUC", "log_loss": "log loss", "rank_agreement": "rank agreement"}


def optional_sections(summary: Summary) -> list[Section]:
    first = next(iter(summary["agents"].values()))
    makers = {"classification": _decisions, "exact": _exact, "held_out": _held_out}
    makers |= {"real_coverage": _real_coverage, "by_place": queue_section, "rules": rules_of_comparison}
    return [make(summary) for key, make in makers.items() if key in first]


def _decisions(summary: Summary) -> Section:
    rates = [agent["classification"] for agent in summary["agents"].values()]

    def column(key: str) -> list[str]:
        return [interval(entry[key], ".1%") for entry in rates]

    accuracy = {
        "decided": [number(entry["decided"], ".1%") for entry in rates],
        "right if decided [95%]": column("accuracy_decided"),
        "expected": [number(entry["expected_decided"], ".1%") for entry in rates],
        "right if undecided [95%]": column("accuracy_undecided"),
    }
    errors = {"right [95%]": "accuracy", "false pass [95%]": "false_pass", "false fail [95%]": "false_fail"}
    text = (
        f"Decisions against the {summary['reference']}. A test is decided at a confidence of "
        f"{100 * rates[0]['confidence']:g}%; expected is the mean confidence of those tests. An undecided test takes "
        "the likelier side. False passes are a share of those who should fail, and false fails of those who should "
        "pass."
    )
    tables = [accuracy, {title: column(key) for title, key in errors.items()}]
    return Section("Pass or fail", text, [table_of("agent", summary["agents"], columns) for columns in tables])


def _held_out(summary: Summary) -> Section:
    about, agents = summary["held_out"], summary["agents"]
    titles = {key: title for key, title in HELD_OUT_TITLES.items() if about["no_items"][key] is not None}
    ends = {"(no items)": about["no_items"], "(all offered)": about["all_offered"]}
    places = [(name, place) for place in range(len(about["lengths"])) for name in agents]
    levels = [
        [name, str(about["lengths"][place]), *(interval(agents[name]["held_out"][place][key], ".4f") for key in titles)]
        for name, place in places
    ]
    levels += [[name, "", *(number(end[key], ".4f") for key in titles)] for name, end in ends.items()]
    gaps = [
        [name, str(about["lengths"][place]), *(interval(gap[key], "+.4f") for key in titles)]
        for name, place in places
        if (gap := agents[name]["held_out"][place]["minus_first"])
    ]
    header = ["items", *(f"{title} [95%]" for title in titles.values())]
    text = (
        f"{about['answers']:,} answers ({about['share']:.0%} of each person's) were held out and never offered. They "
        "are predicted after so many items of tests that do not stop early, or at the end of a shorter one. Rank "
        "agreement is the share of pairs of people in the order that all their answers give."
        + ("" if "auc" in titles else " AUC is left out: it needs right and wrong answers to right-or-wrong items.")
    )
    tables = [TextTable(["agent", *header], levels), TextTable([f"minus {next(iter(agents))}", *header], gaps)]
    return Section("Held-out answers", text, [table for table in tables if table.rows])


def _real_coverage(summary: Summary) -> Section:
    rows = [
        [name, it["factor"], f"{it['people']:,}", interval(it, ".1%"), "yes" if it["is_short"] else "no"]
        for name, it in real_coverages(summary)
    ]
    text = (
        "Real people have no known trait. An agent's row is the chance that the posterior from all of a person's "
        "answers gives to their 95% interval, for those who have as many answers again as their test took. It flatters "
        "a wrong model. The row for all answers comes from how far two halves of them disagree."
    )
    if unknown := [name for name, agent in summary["agents"].items() if not agent["real_coverage"]]:
        text += f" Fewer than {LEAST_PEOPLE} such people leave it unknown for {listed(unknown)}."
    tables = [TextTable(["agent", "target", "people", "coverage [95%]", "short"], rows)] if rows else []
    return Section("Coverage on real answers", text, tables)


def _exact(summary: Summary) -> Section:
    found = {name: agent["exact"] for name, agent in summary["agents"].items()}
    style, optimum = ".5f" if cost_style(judged_by(summary)) == ".4f" else ".3f", summary["optimal_cost"]
    columns = {
        "exact cost": [number(entry["cost"], style) for entry in found.values()],
        "regret": [number(entry["regret"], style) for entry in found.values()],
        "above the optimum": [
            number(None if entry["regret"] is None else entry["regret"] / optimum, ".1%") for entry in found.values()
        ],
    }
    notes = [f"{name}: {entry['missing']}." for name, entry in found.items() if entry["missing"]]
    text = " ".join([f"Summed over every pattern of answers. The optimal agent's cost is {optimum:{style}}.", *notes])
    return Section("Exact cost", text, [table_of("agent", found, columns)])
