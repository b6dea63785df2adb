"""What the report of a comparison says, in order."""

from cat_gym.bank import ItemBank
from cat_gym.report import figures, tabulation
from cat_gym.report.page import Section


def comparison_sections(summary: tabulation.Summary, bank: ItemBank) -> list[Section]:
    reference = summary["reference"]
    sections = [
        Section("", " ".join([tabulation.protocol_line(summary), *tabulation.caveats(summary)])),
        Section(
            "Test length",
            f"Fewer items is better. MSE is against the {reference}. The time per item covers choosing it and updating "
            "the posterior, with many tests run at once.",
            [tabulation.headline_table(summary)],
            [figures.lengths(summary)] if summary["task"]["fixed_length"] is None else [],
        ),
    ]
    if summary["differences"]:
        text = "Every agent meets the same people with the same answers. An interval clear of zero shows a difference."
        sections.append(Section("Paired differences", text, [tabulation.differences_table(summary)]))
    if summary["task"]["fixed_length"] is None:
        sections.append(
            Section("Completion", "The share of tests finished, by length.", [], [figures.completion(summary)])
        )
    sections.append(
        Section(
            "Accuracy and coverage at the stop",
            "Each test is scored again with a finer posterior. Coverage is the share of true traits inside their "
            "central 95% interval; it cannot be known for real people. An early stop is a finished test whose "
            "variance, so scored, is more than 3% above the threshold.",
            [tabulation.stop_table(summary)],
        )
    )
    if curves := summary["curves"]:
        measures = list(next(iter(summary["agents"].values()))["mse_by_length"])
        text = f"The first {curves['examinees']:,} examinees, in tests that do not stop for precision."
        sections += [
            Section("Error by test length", text, [], [figures.errors(summary, measures[:-3])]),
            Section(
                "Quartiles against the whole-bank posterior",
                "How near the posterior comes to the one that answers to every item would give.",
                [],
                [figures.errors(summary, measures[-3:])],
            ),
            Section(
                "Win shares and correlation",
                f"After {curves['win_share_length']} items, against the {reference}. A win share is the share of those "
                "examinees for whom the agent's error is the smallest.",
                [tabulation.win_share_table(summary)],
            ),
        ]
    overlap = "Overlap, in the first table, is the share of its items that a test has in common with another."
    settings = {**summary["task"], **summary["protocol"], **summary["versions"]}
    return [
        *sections,
        Section("Item exposure", overlap, [], [figures.exposure(summary)]),
        Section("Loadings", f"{bank.n_items:,} items; factors and items count from 0.", [], [figures.loadings(bank)]),
        Section("Settings and versions", "", [tabulation.settings_table(settings)]),
    ]
