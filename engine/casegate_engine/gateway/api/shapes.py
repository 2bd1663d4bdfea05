"""The bodies of requests and answers, as the OpenAPI document describes them."""

from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType

from casegate_engine.desk.lists import ListAction
from casegate_engine.schema.records import Completion, Decision, Verdict

Transaction = Annotated[
    dict[str, Any],
    Meta(description="One transaction, under the column names that the bundle was trained on."),
]


class DecisionSoFar(Decision, tag="decision"):
    """A decision, with the completion of its case once there is one."""

    completion: Completion | UnsetType = UNSET


class _Event(Struct, tag_field="_event", kw_only=True):
    time: Annotated[
        float | str | UnsetType, Meta(description="By default, the time on the desk's clock.")
    ] = UNSET


class CompletionEvent(_Event, tag="completion"):
    """A review has ended."""

    id: str | int
    verdict: Verdict | None = None


class LabelEvent(_Event, tag="label"):
    """Whether a transaction was fraud has become known."""

    fraud: bool
    transaction: Transaction


class ListEvent(_Event, tag="list"):
    """Put a value on a column's list or, with an action of null, take it off."""

    column: str
    value: str | float
    action: ListAction | None
    until: float | str | None = None


class StaffingEvent(_Event, tag="staffing"):
    """The head count has changed. Null returns to the plan."""

    analysts: int | None


class Accepted(Struct):
    """The event is in the desk's input."""

    accepted: bool = True


PostedEvent = CompletionEvent | LabelEvent | ListEvent | StaffingEvent
