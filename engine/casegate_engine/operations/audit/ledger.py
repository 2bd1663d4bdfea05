"""One desk's ledger, kept without the desk's code: what the input owed, against what came out."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from casegate_engine.desk.inputs import Event, ReviewEnded, StaffingChange, Transaction
from casegate_engine.desk.lists import Listing, Lists
from casegate_engine.desk.state import DeskState
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.operations.audit.findings import Audit, DeskTotals, Kind
from casegate_engine.schema.records import Completion, Decision, DeskRecord, encode_record
from casegate_engine.schema.rules import Rule
from casegate_engine.values.daytime import minute_of_week
from casegate_engine.values.errors import BundleError

_ACTIONS = {"accept": ("review",), "auto": ("decline",), "reject": ("approve", "decline")}
_FINAL_ACTIONS = {
    "fraud": ("decline",),
    "good": ("approve",),
    "expired": ("approve", "decline", None),
    "completed": (None,),
}


@dataclass
class _Owed:
    """A transaction that has no decision yet."""

    #: The reported head counts that it may have met, where None is the plan's.
    head_counts: list[int | None]
    #: An id that comes back after the window is dropped if its case is still open.
    may_be_dropped: bool = False
    rule: Rule | Listing | None = None


class Ledger:
    def __init__(
        self,
        start: DeskState,
        seen: Iterable[str],
        listings: Mapping[int, Listing] | None,
        load: Callable[[str], Bundle],
        audit: Audit,
        *,
        is_live: bool,
    ) -> None:
        """`start` is the desk where the audit begins, with its window of ids and its lists.

        `is_live` says that a case tool reports the ends of reviews.
        """
        self.name, self.bundle = start.name, load(start.bundle)
        #: Records up to this are from before the audit.
        self.first_seq = self._settled = self._last_seq = start.seq
        self._load, self._audit, self._is_live = load, audit, is_live
        self._totals = audit.desks[start.name] = DeskTotals(opened=len(start.cases))
        self._window = OrderedDict.fromkeys(seen)
        self.lists = Lists(listings)
        self._analysts, self._may_wait = start.analysts, bool(start.waiting)
        self._owed = {id_: _Owed([start.analysts]) for id_ in start.waiting}
        self._seats: dict[str, int | None] = {
            id_: case.analyst for id_, case in start.cases.items()
        }
        #: By id, the verdicts and analysts that were reported since the output was last checked.
        self._reports: defaultdict[str, list[tuple[str | None, str | None]]] = defaultdict(list)
        self._found: list[DeskRecord] = []
        self._rerun: dict[int, bytes] = {}

    def take(self, event: Event) -> None:
        """Book one valid event of the input."""
        self._may_wait |= self.bundle.config.desk.max_wait_seconds > 0
        if isinstance(event, StaffingChange):
            self._analysts = event.analysts
            for owed in self._owed.values() if self._may_wait else ():
                owed.head_counts.append(event.analysts)
        elif isinstance(event, ReviewEnded):
            self._reports[event.id].append((event.verdict, event.by))
        elif isinstance(event, Transaction) and event.id in self._window:
            self._totals.duplicates += 1
        elif isinstance(event, Transaction):
            self._totals.transactions += 1
            owed = _Owed([self._analysts], event.id in self._seats, event.rule)
            self._owed.setdefault(event.id, owed)
            self._window[event.id] = None
        while len(self._window) > self.bundle.config.desk.remembered_ids:
            self._window.popitem(last=False)

    def expect(self, record: DeskRecord) -> None:
        """Note a record of the rerun."""
        self._rerun[record.seq] = encode_record(record)

    def receive(self, record: DeskRecord) -> None:
        """Note a record of the output."""
        if record.seq > self._settled:
            self._found.append(record)
        elif record.seq > self.first_seq:
            self._note_repeat(record)

    def settle(self, seq: int, waiting: Collection[str]) -> None:
        """Check the output up to `seq`, at which these ids were waiting."""
        for record in sorted(self._found, key=lambda each: each.seq):
            if record.seq == self._last_seq:
                self._note_repeat(record)
                continue
            if record.seq != self._last_seq + 1:
                self._find("seq_gap", f"seq jumps from {self._last_seq} to {record.seq}")
            self._last_seq = record.seq
            if self._rerun.get(record.seq) != encode_record(record):
                self._find(
                    "differs", f"seq {record.seq} (id {record.id!r}) is not what a rerun gives"
                )
            if isinstance(record, Completion):
                self._check_completion(record)
            else:
                self._check_decision(record)
        for id_ in [each for each in self._owed if each not in waiting]:
            if not self._owed.pop(id_).may_be_dropped:
                self._find("lost", f"transaction {id_!r} has no decision")
        self._found, self._rerun, self._settled = [], {}, seq
        self._reports.clear()
        self.lists.changes.clear()

    def close(self, saved: DeskState) -> None:
        """Compare with the state at which the audit ends."""
        totals = self._totals
        totals.waiting, totals.open = saved.waiting_count, len(saved.cases)
        if self._settled != saved.seq:
            self._find("differs", f"a rerun ends at seq {self._settled}, not {saved.seq}")
        if self._last_seq < saved.seq:
            self._find(
                "seq_gap", f"seq ends at {self._last_seq}, and the desk's state at {saved.seq}"
            )
        if (owed := len(self._owed)) != saved.waiting_count:
            self._find("lost", f"{owed} transactions have no decision, and {totals.waiting} wait")
        for id_ in self._seats.keys() ^ saved.cases.keys():
            self._find(
                "leaked_seat", f"the records and the state disagree on whether {id_!r} is open"
            )
        if totals.opened != totals.completed + totals.expired + totals.open:
            self._find("leaked_seat", f"opened is not completed + expired + open in {totals}")

    def _find(self, kind: Kind, detail: str) -> None:
        self._audit.find(kind, f"desk {self.name}: {detail}")

    def _note_repeat(self, record: DeskRecord) -> None:
        self._find("seq_repeat", f"seq {record.seq} is used again, by id {record.id!r}")
        if isinstance(record, Decision):
            self._note_unowed(record)

    def _note_unowed(self, decision: Decision) -> None:
        if decision.id in self._window:
            self._find("duplicate", f"transaction {decision.id!r} has another decision")
        else:
            self._find("unexpected", f"the decision on {decision.id!r} has no transaction")

    def _check_completion(self, record: Completion) -> None:
        self._totals.completed += record.outcome == "completed"
        self._totals.expired += record.outcome == "expired"
        self._totals.found_fraud += record.verdict == "fraud"
        self._totals.found_good += record.verdict == "good"
        where = f"seq {record.seq} ends {record.id!r}"
        if self._seats.pop(record.id, None) is None:
            self._find("unexpected", f"{where}, which is not open")
        is_reported = self._is_live and record.outcome == "completed"
        reports = self._reports[record.id] if is_reported else [(None, None)]
        if (record.verdict, record.by) not in reports:
            self._find(
                "wrong_verdict",
                f"{where} with the verdict {record.verdict}, which was not reported",
            )
        if record.action not in _FINAL_ACTIONS[ending := record.verdict or record.outcome]:
            self._find("wrong_action", f"{where} as {ending}, with the action {record.action}")

    def _check_decision(self, record: Decision) -> None:
        totals, seats, where = self._totals, self._seats, f"seq {record.seq}"
        totals.decisions += 1
        totals.approved += record.action == "approve"
        totals.declined += record.action == "decline"
        if (owed := self._owed.pop(record.id, None)) is None:
            self._note_unowed(record)
        if (busy := sum(record.busy.values())) != len(seats):
            self._find("leaked_seat", f"{where} counts {busy} busy, with {len(seats)} cases open")
        try:
            config = self._load(record.bundle).config
        except BundleError as error:
            return self._find("unreadable", f"{where}: {error}")
        if record.action not in (_ACTIONS[record.decision] if config.costs else (None,)):
            self._find(
                "wrong_action", f"{where} is {record.decision}, with the action {record.action}"
            )
        rule = owed.rule if owed and not owed.may_be_dropped else None
        if rule and (record.rule != rule.name or rule.action not in (record.action, "review")):
            self._find("wrong_action", f"{where} does not follow the rule or list {rule.name!r}")
        if record.decision == "accept":
            roster = config.roster()
            planned = roster[minute_of_week(record.time, config.desk.timezone) % len(roster)]
            reported = owed.head_counts if owed else [self._analysts]
            head_count = max(planned if each is None else each for each in reported)
            if len(seats) >= head_count or record.analyst in seats.values():
                self._find("over_capacity", f"{where} opens a case with nobody free")
            seats[record.id] = record.analyst
            totals.opened += 1
        return None
