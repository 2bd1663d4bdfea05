"""One desk's books, kept without the desk's code: what the input owed, against what came out."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from casegate_engine.audit.findings import Audit, DeskTotals, Kind
from casegate_engine.bundle.format import Bundle
from casegate_engine.daytime import minute_of_week
from casegate_engine.desk.inputs import Event, StaffingChange, Transaction
from casegate_engine.desk.state import SEEN_WINDOW, DeskState
from casegate_engine.records import Completion, DeskRecord, encode_record


class Entry(NamedTuple):
    """As little of a record as the books need, so that millions fit in memory."""

    seq: int
    id: str
    time: float
    #: The decision, or a completion's outcome.
    what: str
    analyst: int | None
    busy: int
    bundle: str
    digest: int
    action: str | None = None

    @classmethod
    def of(cls, record: DeskRecord) -> "Entry":
        what, busy, bundle = (
            (record.outcome, 0, "")
            if isinstance(record, Completion)
            else (record.decision, sum(record.busy.values()), record.bundle)
        )
        action = None if isinstance(record, Completion) else record.action
        digest = hash(encode_record(record))
        return cls(
            record.seq, record.id, record.time, what, record.analyst, busy, bundle, digest, action
        )


class Ledger:
    def __init__(self, saved: DeskState, load: Callable[[str], Bundle], audit: Audit) -> None:
        self.saved = saved
        self.bundle = load(saved.first_bundle)
        self.entries: list[Entry] = []
        #: The digest of each record, by `seq`, from running the desk again.
        self.rerun: list[int] = []
        self._load, self._audit = load, audit
        self._totals = audit.desks[saved.name] = DeskTotals()
        self._may_wait = False
        self._window: OrderedDict[str, None] = OrderedDict()
        self._owed: Counter[str] = Counter()
        # An id that returns after the window is dropped if its case is still open, which only
        # the rerun can know.
        self._may_owe: Counter[str] = Counter()
        self._staffings = [StaffingChange(None, 0.0)]
        self._staffing_at_arrival: dict[str, list[int]] = {}

    def take(self, event: Event) -> None:
        """Book one valid event of the input."""
        self._may_wait |= self.bundle.config.desk.max_wait_seconds > 0
        if isinstance(event, StaffingChange):
            self._staffings.append(event)
        elif isinstance(event, Transaction) and event.id in self._window:
            self._totals.duplicates += 1
        elif isinstance(event, Transaction):
            self._totals.transactions += 1
            (self._may_owe if event.id in self._owed else self._owed)[event.id] += 1
            self._staffing_at_arrival.setdefault(event.id, []).append(len(self._staffings) - 1)
            self._window[event.id] = None
            if len(self._window) > SEEN_WINDOW:
                self._window.popitem(last=False)

    def close(self, latest_seq: int) -> None:
        """Check the output, but for records written since the saved state, up to `latest_seq`."""
        entries = [e for e in self.entries if not self.saved.seq < e.seq <= latest_seq]
        entries.sort(key=lambda entry: entry.seq)
        self._check_decisions(entries)
        entries = self._check_sequence(entries)
        self._check_seats(entries)
        self._check_actions(entries)
        for entry in entries:
            if self.rerun[entry.seq - 1 : entry.seq] != [entry.digest]:
                self._find(
                    "differs", f"seq {entry.seq} (id {entry.id!r}) is not what a rerun gives"
                )
        if len(self.rerun) != self.saved.seq:
            self._find("differs", f"a rerun ends at seq {len(self.rerun)}, not {self.saved.seq}")

    def _find(self, kind: Kind, detail: str) -> None:
        self._audit.find(kind, f"desk {self.saved.name}: {detail}")

    def _check_decisions(self, entries: list[Entry]) -> None:
        given = Counter(entry.id for entry in entries if entry.bundle)
        self._totals.decisions, self._totals.waiting = given.total(), len(self.saved.waiting)
        given.update(self.saved.waiting.keys())
        for id_ in self._owed - given:
            self._find("lost", f"transaction {id_!r} has no decision")
        for id_ in given - self._owed - self._may_owe:
            if id_ in self._owed:
                self._find("duplicate", f"transaction {id_!r} has {given[id_]} decisions")
            else:
                self._find("unexpected", f"the decision on {id_!r} has no transaction")

    def _check_actions(self, entries: list[Entry]) -> None:
        allowed = {"accept": ("review",), "auto": ("decline",), "reject": ("approve", "decline")}
        for entry in (each for each in entries if each.bundle):
            has_costs = self._load(entry.bundle).config.costs
            if entry.action not in (allowed[entry.what] if has_costs else (None,)):
                detail = f"seq {entry.seq} is {entry.what}, and its action is {entry.action}"
                self._find("wrong_action", detail)
        actions = Counter(entry.action for entry in entries)
        self._totals.approved, self._totals.declined = actions["approve"], actions["decline"]

    def _check_sequence(self, entries: list[Entry]) -> list[Entry]:
        """Return one entry for each `seq`."""
        last, unique = 0, []
        for entry in entries:
            if entry.seq == last:
                self._find("seq_repeat", f"seq {last} is used again, by id {entry.id!r}")
                continue
            if entry.seq != last + 1:
                self._find("seq_gap", f"seq jumps from {last} to {entry.seq}")
            last = entry.seq
            unique.append(entry)
        if last < self.saved.seq:
            self._find("seq_gap", f"seq ends at {last}, and the desk's state at {self.saved.seq}")
        return unique

    def _check_seats(self, entries: list[Entry]) -> None:
        seats: dict[str, int | None] = {}
        for entry in entries:
            if not entry.bundle:
                if seats.pop(entry.id, None) is None:
                    self._find(
                        "unexpected", f"seq {entry.seq} ends {entry.id!r}, which is not open"
                    )
                continue
            arrivals = self._staffing_at_arrival.get(entry.id)
            staffing = arrivals.pop(0) if arrivals else 0
            if entry.busy != len(seats):
                detail = f"seq {entry.seq} counts {entry.busy} busy, with {len(seats)} cases open"
                self._find("leaked_seat", detail)
            if entry.what == "accept":
                if (
                    len(seats) >= self._head_count(entry, staffing)
                    or entry.analyst in seats.values()
                ):
                    self._find("over_capacity", f"seq {entry.seq} opens a case with nobody free")
                seats[entry.id] = entry.analyst
        totals, tally = self._totals, Counter(entry.what for entry in entries)
        totals.opened, totals.open = tally["accept"], len(self.saved.cases)
        totals.completed, totals.expired = tally["completed"], tally["expired"]
        for id_ in seats.keys() ^ self.saved.cases.keys():
            self._find(
                "leaked_seat", f"the records and the state disagree on whether {id_!r} is open"
            )
        if totals.opened != totals.completed + totals.expired + totals.open:
            self._find("leaked_seat", f"opened is not completed + expired + open in {totals}")

    def _head_count(self, entry: Entry, staffing: int) -> int:
        """At the transaction's arrival or, if it could wait, the most while it may have done."""
        config = self._load(entry.bundle).config
        in_force = [self._staffings[staffing]]
        if self._may_wait:
            in_force += takewhile(lambda s: s.time <= entry.time, self._staffings[staffing + 1 :])
        roster = config.roster()
        planned = roster[minute_of_week(entry.time, config.desk.timezone) % len(roster)]
        return max(planned if each.analysts is None else each.analysts for each in in_force)
