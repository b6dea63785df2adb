"""What the report of a comparison says, in order."""

from cat_gym.bank import ItemBank
from cat_gym.episode.families.family import VARYING
from cat_gym.report import figures, tabulation, tradeoff
from cat_gym.report.page import Section
from cat_gym.report.parts import optional_sections

_HEADLINES = {
    "length": ("Test length", "Fewer items is better, at the same error."),
    "spent": ("Cost", "Spending less is better, at the same error."),
    "variance": ("Cost", "A lower variance is better."),
}


def comparison_sections(summary: tabulation.Summary, bank: ItemBank) -> list[Section]:
    reference, judge = summary["reference"], tabulation.judged_by(summary)
    heading, better = _HEADLINES[judge]
    if "classification" in next(iter(summary["agents"].values())):
        better = better.replace("the same error", "the same error rates")
    opening = [tabulation.protocol_line(summary), *tabulation.caveats(summary), *tabulation.left_out(summary)]
    sections = [
        Section("", " ".join(opening)),
        Section(
            heading,
            f"{better} MSE is against the {reference}.",
            [tabulation.headline_table(summary)],
            [figures.costs(summary)],
        ),
        *optional_sections(summary),
    ]
    if summary["task"].get("cohort"):
        sections.insert(2, Section("Error along the queue", "", [], [figures.queue(summary)]))
    if summary["equal_error"]:
        sections.append(_equal_error_section(summary))
    if summary["differences"]:
        text = "Every agent meets the same people with the same answers. An interval clear of zero shows a difference."
        sections.append(Section("Paired differences", text, [tabulation.differences_table(summary)]))
    if judge != "variance":
        text = "Why tests ended, and the share that had reached their goal, by length."
        sections.append(Section("Completion", text, [tabulation.reasons_table(summary)], [figures.completion(summary)]))
    text = (
        "Each test is scored again with a finer posterior. Coverage is the share of true traits inside their central "
        "95% interval; for real people, see the section on real answers. "
    )
    if tabulation.has_early_stops(summary):
        text += "An early stop is a test found precise whose variance, so scored, is more than 3% above the threshold."
    else:
        text += "Early stops are left out: no test stopped for precision."
    sections.append(Section("Accuracy and coverage at the stop", text, [tabulation.stop_table(summary)]))
    text = (
        f"People are grouped by their {reference}, in prior standard deviations from the prior's mean. A posterior "
        "mean shrinks toward that, so some bias at the ends is expected, and more of it where the bank has few items."
    )
    tables = [tabulation.level_table(summary, place, bank) for place in range(len(summary["task"]["targets"]))]
    sections.append(Section("By level of the trait", text, tables, [figures.levels(summary, bank)]))
    if curves := summary["curves"]:
        text = (
            f"The first {curves['examinees']:,} examinees, in tests that do not stop early. One that runs out of items "
            "keeps its last estimate."
        )
        sections += [
            Section("Error by test length", text, [], [figures.errors(summary)]),
            Section(
                "Quartiles against the whole-bank posterior",
                "How near the posterior comes to the one that answers to every item would give.",
                [],
                [figures.errors(summary, quartiles=True)],
            ),
            Section(
                "Win shares and correlation",
                f"After {curves['win_share_length']} items, against the {reference}. A win share is the share of those "
                "examinees for whom the agent's error is the smallest.",
                [tabulation.win_share_table(summary)],
            ),
        ]
    overlap = (
        "Overlap is the share of its items that a test has in common with another. The time per item covers choosing "
        "it and updating the posterior, with many tests run at once."
    )
    settings = {**summary["task"], **summary["protocol"], **summary["versions"]}
    settings |= {"blueprint": f"{len(summary['blueprint'])} rules"} if "blueprint" in summary else {}
    if "family" in summary["task"]:  # its banks share no item, and the first one's numbers stand for no other
        text = f"{overlap} Exposure and overlap are means over the banks."
        settings = {name: value for name, value in settings.items() if name not in VARYING}
        sections.append(Section("Item exposure and time", text, [tabulation.exposure_table(summary)]))
        return [*sections, Section("Settings and versions", "", [tabulation.settings_table(settings)])]
    return [
        *sections,
        Section("Item exposure and time", overlap, [tabulation.exposure_table(summary)], [figures.exposure(summary)]),
        Section("Loadings", f"{bank.n_items:,} items; factors and items count from 0.", [], [figures.loadings(bank)]),
        Section("Settings and versions", "", [tabulation.settings_table(settings)]),
    ]


def _equal_error_section(summary: tabulation.Summary) -> Section:
    if summary["equal_error"]["measure"] == "variance":
        why = "These examinees come from the prior, so the mean posterior variance is the MSE without its noise."
    else:
        why = "These examinees need not follow the model, so the MSE decides; the variance is what the model believes."
    text = [tradeoff.equal_error_text(summary), why, *tradeoff.equal_error_notes(summary)]
    tables = [tradeoff.equal_error_table(summary)] if len(summary["agents"]) > 1 else []
    return Section(
        f"{tradeoff.amount_of(summary).capitalize()} at equal error",
        " ".join([*text, "A dot is an agent's own stop, and the upright line is the first agent's error."]),
        [*tables, tradeoff.comparison_curve_table(summary)],
        [figures.length_against_error(summary)],
    )
