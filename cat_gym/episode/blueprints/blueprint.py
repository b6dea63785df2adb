"""A blueprint as its tables give it, before it meets a task."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import listed, whole_number
from cat_gym.episode.blueprints.rules import (
    AVERAGE,
    LENGTH,
    PER_PASSAGE,
    Rule,
    bounds,
    note,
    rules_in,
    speaks_of_passages,
)
from cat_gym.episode.blueprints.sequence import sequencing_of
from cat_gym.episode.blueprints.served import ServedBlueprint, refuse_impossible
from cat_gym.episode.blueprints.sheets import OPTIONAL_RULE_COLUMNS, RULE_COLUMNS, Sheet, keys_of, read_sheet
from cat_gym.episode.parts import Constraint, one_or_several
from cat_gym.episode.state import State

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

MOST_ITEMS_IN_PASSAGES = 2_000
_TABLES = ("constraints", "attributes", "passages")


def load_blueprint(constraints: Any, attributes: Any, passages: Any = None) -> Constraint:
    """The rules that every test must meet, from tables in TestDesign's layout, for `blueprint=` or `constraints=`.

    An item is then allowed exactly when a valid test can still be completed with it. An impossible blueprint is
    refused, with rows that conflict.

    :param constraints: a file or a data frame with the columns TYPE, WHAT, CONDITION, LB and UB, and perhaps
        CONSTRAINT_ID and ONOFF.
    :param attributes: the same with each item's ID, any STID of its passage, and the columns that conditions name.
    :param passages: the same with each passage's STID, and perhaps the LB and UB of its items.
    """
    blueprint = Blueprint(constraints, attributes, passages)
    refuse_impossible(blueprint.rules, blueprint.passage, len(blueprint.passage_names))
    return blueprint


class Blueprint(Constraint):
    """Items are in the order of the attributes' rows. `rules` has those that are on."""

    needs = ()

    def __init__(self, constraints: Any, attributes: Any, passages: Any = None) -> None:
        rows, items = (
            read_sheet(constraints, "constraints", RULE_COLUMNS),
            read_sheet(attributes, "attributes", ("ID",)),
        )
        texts = None if passages is None else read_sheet(passages, "passage attributes", ("STID",))
        self.item_names, self.passage_names = keys_of(items, "ID"), list[str]()
        self.passage = np.full(len(items.rows), -1)
        if speaks_of_passages(rows):
            texts = self._take_passages(rows, items, texts)
        elif texts is not None or any(items.columns.get("STID", ())):
            note(f"{rows.source} has no row about a stimulus, so items are not kept together by their STID")
            texts = None
        every = rules_in(rows, items.columns, {} if texts is None else texts.columns)
        self.rules = [rule for rule in every if rule.is_on]
        if texts is not None:
            self._check_passages(every, rows, texts)
        sequencing_of(self.rules, self.passage, self.passage)
        lengths = [int(rule.high) for rule in self.rules if rule.kind == LENGTH and not rule.on_passages]
        self.length = min(lengths, default=None)
        self._tables = _kept(rows, items, texts, passages is not None)

    def _take_passages(self, rows: Sheet, items: Sheet, texts: Sheet | None) -> Sheet:
        own = items.columns.get("STID", [])
        if not any(own):
            raise ValueError(f"{rows.source} has a row about a stimulus, but {items.source} gives no item an STID")
        if (count := sum(map(bool, own))) > MOST_ITEMS_IN_PASSAGES:
            raise ValueError(f"{items.source} has {count:,} items in passages; the limit is {MOST_ITEMS_IN_PASSAGES:,}")
        used = dict.fromkeys(filter(None, own))
        texts = texts or Sheet("the items' STID", {"STID": [*used]}, [*used])
        self.passage_names = keys_of(texts, "STID")
        numbers = {name: number for number, name in enumerate(self.passage_names)}
        if unknown := [name for name in used if name not in numbers]:
            raise ValueError(f"{texts.source} lacks the STID {listed(unknown)}, which {items.source} has")
        if empty := [name for name in numbers if name not in used]:
            note(f"{texts.source}: no item has the STID {listed(empty)}, so it is never given")
        self.passage = np.array([-1 if name is None else numbers[name] for name in own])
        return texts

    def _check_passages(self, every: Sequence[Rule], rows: Sheet, texts: Sheet) -> None:
        counted = any(rule.kind == LENGTH and rule.on_passages for rule in self.rules)
        for rule in (rule for rule in self.rules if rule.kind == AVERAGE and rule.on_passages and not counted):
            raise ValueError(f"{rows.source}: {rule} needs a row with the number of stimuli")
        has_own = bool(texts.columns.keys() & {"LB", "UB"})
        if any(rule.kind == PER_PASSAGE for rule in self.rules):
            if has_own:
                note(f"{texts.source}: LB and UB are not used, since {rows.source} has a row Per Stimulus")
        elif has_own:
            try:
                low, high = bounds(texts.columns)
            except ValueError as error:
                raise ValueError(f"{texts.source}: for each stimulus, {error}") from None
            empty = np.zeros((0, len(self.passage)))
            self.rules.append(Rule("LB and UB", "passages", "items of each", PER_PASSAGE, False, empty, low, high))
        elif not any(rule.kind == PER_PASSAGE for rule in every):
            raise ValueError(
                f"{rows.source} needs a row Number, Item, Per Stimulus; or give the passages an LB and a UB"
            )

    def describe(self) -> dict[str, Any]:
        """Its tables as JSON values, from which `as_blueprint` makes it again."""
        return {role: {title: list(cells) for title, cells in table.items()} for role, table in self._tables.items()}

    def passages_of(self) -> dict[str, list[str]]:
        """The names of each passage's items."""
        members = {name: np.flatnonzero(self.passage == number) for number, name in enumerate(self.passage_names)}
        return {name: [self.item_names[item] for item in items] for name, items in members.items() if len(items)}

    def length_within(self, max_items: int | None) -> int:
        if self.length is None:
            raise ValueError("the blueprint has no row with the test's length: add one, or give a stop")
        if isinstance(max_items, int) and max_items < self.length:
            raise ValueError(
                f"the blueprint's tests have {self.length} items, which is more than max_items={max_items}"
            )
        return self.length

    def longest_within(self, max_items: int | None) -> int | None:
        """Beside a goal. A test that fails costs this, so it must be one that a test can reach."""
        if max_items is None or self.length is None:
            return max_items if self.length is None else self.length
        return min(whole_number(max_items, "max_items", 1), self.length)

    def check_items(self, bank: ItemBank) -> None:
        own = set(self.item_names)
        if lacking := [name for name in bank.item_names if name not in own]:
            raise ValueError(f"the blueprint's attributes lack these items of {bank.name}: {listed(lacking)}")
        if extra := sorted(own.difference(bank.item_names)):
            raise ValueError(f"{bank.name} lacks these items of the blueprint's attributes: {listed(extra)}")

    def for_task(self, task: "Task") -> ServedBlueprint:
        return ServedBlueprint.of(self, task)

    def allowed(self, state: State) -> np.ndarray:
        raise ValueError("a blueprint needs its bank and its length: give it to a Task, and ask task.blueprint")


def _kept(rows: Sheet, items: Sheet, texts: Sheet | None, has_passages: bool) -> dict[str, dict[str, list[str | None]]]:
    """Only the columns that a rule may read, since stored tasks get shared, and attributes may hold the keys."""
    conditions = " ".join(filter(None, rows.columns["CONDITION"]))
    tables = {
        "constraints": {
            title: rows.columns[title]
            for title in sorted(rows.columns.keys() & {*RULE_COLUMNS, *OPTIONAL_RULE_COLUMNS})
        }
    }
    for role, sheet, own in (("attributes", items, ("ID", "STID")), ("passages", texts, ("STID", "LB", "UB"))):
        if sheet is not None and (has_passages or role == "attributes"):
            tables[role] = {
                title: cells for title, cells in sheet.columns.items() if title in own or title in conditions
            }
    return tables


def _is_blueprint(part: Any) -> bool:
    return isinstance(part, Blueprint | ServedBlueprint)


def blueprint_among(constraints: Sequence[Constraint], given: Any) -> tuple[Blueprint | None, list[Constraint]]:
    """A task's blueprint, whichever argument gave it, and its other constraints."""
    found = [*filter(_is_blueprint, constraints), *([] if given is None else [given])]
    if len(found) > 1:
        raise ValueError("a task takes one blueprint, since two could leave no valid test; join their rows")
    return as_blueprint(found[0]) if found else None, [each for each in constraints if not _is_blueprint(each)]


def displaced_blueprint(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A task's arguments, without the blueprint that `changes` give anew under the other name."""
    if "blueprint" in changes:
        return arguments | {"constraints": blueprint_among(arguments["constraints"], None)[1]}
    if "constraints" in changes:
        changes["constraints"] = one_or_several(changes["constraints"])  # it may be an iterator
    return arguments | {"blueprint": None} if any(map(_is_blueprint, changes.get("constraints", ()))) else arguments


def as_blueprint(given: Any) -> Blueprint:
    """From `load_blueprint`'s result, a task's own, or a stored `describe()`."""
    if isinstance(given, ServedBlueprint):
        return given.source
    if isinstance(given, Blueprint):
        return given
    is_stored = isinstance(given, Mapping) and set(_TABLES[:2]) <= given.keys() <= set(_TABLES)
    if not is_stored or not all(isinstance(table, Mapping) for table in given.values()):  # text would have a file read
        raise ValueError(f"blueprint takes what load_blueprint returns, not {repr(given)[:60]}")
    with warnings.catch_warnings(action="ignore"):  # its notes were given when it was loaded
        return Blueprint(**given)
