"""What can happen to a desk."""

from msgspec import Struct

from casegate_engine.desk.lists import ListChange, Listing
from casegate_engine.schema.records import Verdict
from casegate_engine.schema.rules import Rule


class Transaction(Struct, gc=False):
    """A scored transaction."""

    id: str
    time: float
    amount: float
    probability: float
    #: Its place among the rows that were scored with it, by which it can be explained.
    row: int = 0
    #: The listing or else the rule that it matched, which is never a `skip`.
    rule: Rule | Listing | None = None


class ReviewEnded(Struct):
    """The user's case tool reports that a review ended, and perhaps what was found and by whom."""

    id: str
    time: float
    verdict: Verdict | None = None
    by: str | None = None


class StaffingChange(Struct):
    """The head count changed. None returns to the plan."""

    analysts: int | None
    time: float
    by: str | None = None


class Tick(Struct):
    """Time passed, and nothing else happened."""

    time: float


class SetClock(Struct):
    """An operator says what time it is, which may be earlier than the clock."""

    time: float


class Activate(Struct):
    """Switch to the bundle with this id."""

    id: str


class Remember(Struct):
    """A past transaction, for the profiles only."""


class Label(Struct):
    """Whether a transaction was fraud became known. `past` marks one that is part of a warm-up."""

    fraud: bool
    time: float
    past: bool = False


Event = Transaction | ReviewEnded | StaffingChange | Tick | SetClock | Activate | ListChange
