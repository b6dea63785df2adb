"""`--help` with a verb's options under headings."""

from typing import Any

from typer.core import TyperCommand

_ARGUMENTS, _OPTIONS = "Arguments", "Options"
# Each group of options is a dataclass of that name.
_HEADINGS = {
    **dict.fromkeys(("Registered", "Measurement"), "What is measured"),
    **dict.fromkeys(("Limits", "CohortSize"), "Stops, costs and limits"),
    "BlueprintFiles": "A blueprint",
    "Simulation": "The posterior, exposure and people",
    "BankFormat": "Reading a bank file",
    "AnswerFormat": "Reading an answer file",
}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = getattr(self.callback, "option_groups", {})
        sections: dict[str, list[Any]] = {heading: [] for heading in (_ARGUMENTS, _OPTIONS, *_HEADINGS.values())}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                usual = _ARGUMENTS if parameter.param_type_name == "argument" else _OPTIONS
                sections[_HEADINGS.get(groups.get(parameter.name, ""), usual)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
