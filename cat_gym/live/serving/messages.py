"""The bodies of requests and responses. Nothing reaches a person that has no field here."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_ONE_LINE = r"^[^\x00-\x1f\x7f-\x9f]*$"


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class NewTest(_Body):
    person: str | None = Field(None, max_length=100, pattern=_ONE_LINE, description="A name or code, for the owner.")


class Answer(_Body):
    """Give `answer` or `choice`. An item that the server marks takes no score."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"item": 7, "choice": 0}]})

    item: int = Field(description="The open item's `number`.")
    answer: int | None = Field(None, description="A score from 0 to `top_score`, or null to skip.")
    choice: int | Annotated[str, Field(max_length=2000, pattern=r"^[^\x00]*$")] | None = Field(
        None, description="A place in `choices`, from 0, or that choice's text; or the answer that was typed."
    )

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if self.choice is None and "answer" not in self.model_fields_set:  # which must not pass for a skip
            raise ValueError("give answer (null to skip) or choice")
        if self.choice is not None and self.answer is not None:
            raise ValueError("give answer or choice, not both")
        return self


class Item(BaseModel):
    number: int = Field(description="Its place in the bank, from 0.")
    name: str
    text: str | None
    passage: str | None = Field(description="The text to read first.")
    choices: list[str]
    takes: Literal["choice", "typed", "score"] = Field(description="The first two are sent as `choice`.")
    top_score: int
    can_skip: bool
    skip_is_wrong: bool


class Result(BaseModel):
    reason: str | None
    cost: float | None
    factors: list[str]
    mean: list[float]
    sd: list[float]
    passed: bool | None = Field(description="Null without a pass mark, and for a test with no answers.")
    confident: bool | None = Field(
        description="False if the test ended short of its confidence, or of its least length."
    )
    pass_chance: float | None


class Test(BaseModel):
    id: str = Field(description="Whoever has it can take the test.")
    answered: int = Field(description="Skips do not count.")
    length: int = Field(description="What counts toward `max_items`: the answers and the skips.")
    finished: bool
    item: Item | None = Field(description="The open item; null once the test is finished.")
    max_items: int
    is_fixed_length: bool
    progress: float = Field(description="The share of `max_items`, or of the budget, that is used.")
    result: Result | None = Field(description="Of a finished test, if the server has --show-result.")


class OwnersTest(Result):
    id: str
    person: str | None
    started: str
    updated: str
    finished: bool
    answered: int
    skipped: int
    skip: str = Field(description="What its skips mean: `wrong`, `ignored`, or `free` if it began before they counted.")
    spent: float
    exposure_cap_relaxed: bool
    fit: float | None = Field(description="Person fit, about standard normal. Null with too few answers.")
    misfit: bool | None = Field(description="Whether the answers are too odd for the estimate to be trusted.")


class Tests(BaseModel):
    total: int
    tests: list[OwnersTest]


class Fault(BaseModel):
    cause: str = Field(description="A fixed word, such as `stale`.")
    detail: str
