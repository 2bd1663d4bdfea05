"""All that a desk remembers. The journal stores these as they are, so they are a format."""

import math
from collections import deque
from collections.abc import Iterable
from hashlib import blake2b
from itertools import islice
from typing import Literal

from msgspec import Struct, field

from casegate_engine.records import Contribution

SEEN_WINDOW = 100_000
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
    digest = blake2b(f"{seed}:{id_}".encode(), digest_size=8).digest()
    return -math.log(((int.from_bytes(digest) >> 12) + 0.5) / 2**52)


class Case(Struct, gc=False):
    """A transaction that an analyst is reviewing."""

    class_name: str
    amount: float
    price: float
    analyst: int
    opened_at: float = field(name="opened")
    #: When it expires or, in a simulation, is completed.
    ends_at: float = field(name="ends")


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


class DeskState(Struct):
    """A desk's clock, cases and counters. Its window of ids is kept apart, as it is large."""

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


class SeenIds:
    """The last `SEEN_WINDOW` ids, and how many there have been in all."""

    def __init__(self, ids: Iterable[str] = ()) -> None:
        self._order = deque(ids, SEEN_WINDOW)
        self._members = set(self._order)
        self.total = len(self._order)

    def add(self, id_: str) -> bool:
        """Remember an id, and say whether it is new."""
        if id_ in self._members:
            return False
        if self.total >= SEEN_WINDOW:
            self._members.remove(self._order[0])
        self._order.append(id_)
        self._members.add(id_)
        self.total += 1
        return True

    def since(self, total: int) -> list[str]:
        """The ids still in the window that came after the first `total`, oldest first."""
        return list(islice(reversed(self._order), self.total - total))[::-1]
