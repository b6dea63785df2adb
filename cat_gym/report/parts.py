"""The parts of a comparison that only some tasks and options have. Each is a section, for the table and the page."""

from cat_gym.report.page import Section
from cat_gym.report.tabulation import Summary, cost_style, interval, judged_by, number, table_of


def optional_sections(summary: Summary) -> list[Section]:
    first = next(iter(summary["agents"].values()))
    makers = {"classification": _decisions, "exact": _exact}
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
