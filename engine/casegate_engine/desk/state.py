"""All that a desk remembers. The changelog stores these as they are, so they are a format."""

import math
from typing import Literal

from msgspec import Struct, field

from casegate_engine.desk.clock_skew import SkewCheck
from casegate_engine.desk.waiting.surge import Surge
from casegate_engine.model.profiles.keys import digest
from casegate_engine.model.profiles.profile import ProfileState
from casegate_engine.model.profiles.store import EntityKeys
from casegate_engine.schema.records import Contribution

EXPIRY_IN_MEAN_REVIEWS = 8

CompletionMode = Literal["live", "simulated"]


class CompletionRule(Struct, frozen=True):
    """How cases end: when the user's case tool says so, or after a drawn length."""

    completions: CompletionMode = "live"
    seed: int = 0

    def case_seconds(self, id_: str, mean_seconds: float) -> float:
        """The seconds after which a case ends by itself."""
        if self.completions == "live":
            return EXPIRY_IN_MEAN_REVIEWS * mean_seconds
        return drawn_length(self.seed, id_) * mean_seconds


def drawn_length(seed: int, id_: str) -> float:
    """A review's length in mean review times: exponential, and the same for a seed and an id."""
    return -math.log(draw(seed, id_))


def is_drawn_for_spot_check(id_: str, share: float) -> bool:
    return draw("spot check", id_) < share


def draw(seed: int | str, id_: str) -> float:
    """A number that is uniform between 0 and 1, and the same for a seed and an id."""
    return ((int.from_bytes(digest(f"{seed}:{id_}")) >> 12) + 0.5) / 2**52


class Case(Struct, gc=False):
    """A transaction that an analyst is reviewing."""

    class_name: str
    amount: float
    price: float
    analyst: int
    opened_at: float = field(name="opened")
    #: When it expires or, in a simulation, is completed.
    ends_at: float = field(name="ends")
    #: A case from before state format 3 has none of these.
    probability: float | None = None
    paid_at: float = 0.0
    #: Its entities, which a verdict of fraud reaches.
    entities: EntityKeys = []
    #: Where its transaction is in the input, for the analysts' page to read its fields.
    position: int | None = None


class Undecided(Struct, gc=False):
    """A priced transaction that has no decision yet."""

    id: str
    amount: float
    probability: float
    price: float
    class_index: int = field(name="band")
    arrived_at: float = field(name="arrived")
    deadline: float
    contributions: list[Contribution] = []
    paid_at: float = 0.0
    entities: EntityKeys = []
    #: Its place among all that have waited at its desk, from 1.
    number: int = 0
    #: When it began to wait, a second of review was not expected to be had for less than this.
    least_rate: float = 0.0
    #: The name of the rule or list that it matched. If it waits, that forces its review.
    rule: str | None = None
    ruled_by: Literal["rule", "list"] = "rule"
    position: int | None = None


class DeskState(Struct):
    """A desk's clock, cases and counts. Its ids, entities, lists and `waiting` are stored apart."""

    name: str
    bundle: str
    #: The bundle that the desk opened with, and where in the input: an audit starts there.
    first_bundle: str
    first_position: int = 0
    clock: float = 0.0
    seq: int = 0
    #: The head count from the last staffing event, or None while the plan holds.
    analysts: int | None = None
    cases: dict[str, Case] = {}
    waiting: dict[str, Undecided] = {}
    duplicates: int = 0
    stray_completions: int = 0
    profiles: list[ProfileState] = []
    profiles_made: int = 0
    skew_check: SkewCheck | None = field(default=None, name="doubt")
    #: How often the clock was turned back, after a wrong time or by an operator.
    turned_back: int = 0
    #: When `analysts` was reported, and by whom.
    staffed_at: float = 0.0
    staffed_by: str | None = None
    surge: Surge = field(default_factory=Surge)
    #: How many transactions wait, and when the oldest of them came.
    waiting_count: int = 0
    waiting_since: float | None = None
    #: How many have waited in all, and for how long those that have left did.
    holds: int = 0
    held_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.waiting_count = self.waiting_count or len(self.waiting)  # As up to state format 2.

    @property
    def longest_wait_seconds(self) -> float:
        return 0.0 if self.waiting_since is None else self.clock - self.waiting_since

    def turn_back(self, time: float) -> None:
        """Set the clock back. What began later than that counts as having begun just now."""
        for case in self.cases.values():
            early = max(0.0, case.opened_at - time)
            case.opened_at, case.ends_at = case.opened_at - early, case.ends_at - early
        for each in self.waiting.values():
            early = max(0.0, each.arrived_at - time)
            each.arrived_at, each.deadline = each.arrived_at - early, each.deadline - early
        self.staffed_at = min(self.staffed_at, time)
        self.clock, self.turned_back = time, self.turned_back + 1
