"""Reconciles one partition: works out from its input what the output should hold, and compares."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial

from aiokafka import ConsumerRecord

from casegate_engine.decoding.formats import Format, PassedOver
from casegate_engine.decoding.json_object import Row, parse
from casegate_engine.desk.inputs import Activate, Label, Remember, Transaction
from casegate_engine.desk.lists import ListChange
from casegate_engine.desk.state import DeskState
from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.operations.audit.findings import Audit
from casegate_engine.operations.audit.ledger import Ledger
from casegate_engine.operations.audit.offsets import OffsetBalance
from casegate_engine.operations.audit.outputs import Output
from casegate_engine.pipeline.events import read_alone, read_desk
from casegate_engine.pipeline.transactions import OneRow
from casegate_engine.schema.records import DeadLetter, Hold, Record, ValidationError
from casegate_engine.streaming.changelog.reader import Saved
from casegate_engine.streaming.kafka.inputs import batch_of, partition_decider, receipt_time
from casegate_engine.streaming.kafka.topics import Topics, home_partition
from casegate_engine.values.cards import mask_card_numbers


class Reconciler:
    def __init__(
        self,
        number: int,
        span: tuple[Saved, Saved],
        catalog: Catalog,
        topics: Topics,
        audit: Audit,
        event_format: Format | None,
        owe_forward: Callable[[int, int, int], None],
    ) -> None:
        """`span` is the partition's state where the audit begins, and where it ends.

        `owe_forward` is told of each misrouted event: its partition, its offset, and its home.
        """
        start, self._end = span
        self._number, self._catalog, self._topics, self._audit = number, catalog, topics, audit
        self._owe_forward, self._load = owe_forward, lru_cache(16)(catalog.load)
        self._decider = partition_decider(
            catalog, topics, self._end.head, number, self._first_bundle
        )
        self._decider.event_format = event_format
        self._ledgers: dict[str, Ledger] = {}
        is_live = self._end.head.completion_rule.completions == "live"
        new_ledger = partial(Ledger, load=self._load, audit=audit, is_live=is_live)
        for name, state in start.states.items():
            desk = self._decider.desks[name] = start.desk(name, self._load(state.bundle))
            seen = desk.seen.ids(desk.seen.window.start, desk.seen.window.stop)
            self._ledgers[name] = new_ledger(state, seen, start.listings.get(name))
        for name in self._end.states.keys() - start.states.keys():
            first = self._end.states[name].first_bundle
            self._ledgers[name] = new_ledger(DeskState(name, first, first), (), None)
        self.offsets = range(start.head.next_offset, self._end.head.next_offset)
        self._position = self.offsets.start
        self._letters = OffsetBalance(self.offsets)
        self._expected_letters: dict[int, tuple[str, str]] = {}

    def _first_bundle(self, desk: str, offset: int) -> str | None:
        state = self._end.states.get(desk)
        return state.first_bundle if state and offset >= state.first_position else None

    def is_old(self, record: Record) -> bool:
        """Whether a record of the output is from before the audit begins."""
        if isinstance(record, DeadLetter):
            return (record.offset or 0) < self.offsets.start
        return record.desk in self._ledgers and record.seq <= self._ledgers[record.desk].first_seq

    def is_reached(self, record: Record) -> bool:
        """Whether the rerun has come as far as a record of the output."""
        if isinstance(record, DeadLetter):
            return (record.offset or 0) < self._position
        desk = self._decider.desks.get(record.desk)
        return desk is not None and record.seq <= desk.state.seq

    def take_input(self, records: list[ConsumerRecord], outputs: Mapping[type, Output]) -> None:
        """Book some events, and run the desks on them again."""
        self._audit.events += len(records)
        if self._decider.event_format:
            self._decider.event_format.prepare([each.value or b"" for each in records])
        for record in records:
            if not self._book(record):
                self._letters.owe(record.offset)
        result = self._decider.process(batch_of(records))
        if result.fault:
            raise result.fault
        self._position = records[-1].offset + 1
        for each in result.records:
            assert not isinstance(each, Hold)  # The rerun is not asked for them.
            if isinstance(each, DeadLetter):
                self._expected_letters[each.offset or 0] = _gist(each)
            else:
                self._ledgers[each.desk].expect(each)
            if outputs[type(each)].was_removed(each):  # The rerun's record stands in for it.
                self.take_output(each)

    def _book(self, record: ConsumerRecord) -> bool:
        """Book an event, and say whether it is valid."""
        raw, unwrap = record.value or b"", self._decider.event_format
        plain = unwrap.as_json(raw) if unwrap else raw
        if isinstance(plain, PassedOver):
            self._audit.passed_over += 1
            return True
        if isinstance(plain, ValidationError) or isinstance(row := parse(plain), ValidationError):
            return False
        if isinstance(name := read_desk(row.get("_desk")), ValidationError):
            return False
        if (home := home_partition(name, self._end.head.partitions)) != self._number:
            self._owe_forward(self._number, record.offset, home)
            return True
        is_open = self._first_bundle(name, record.offset) is not None
        return is_open and self._book_on(self._ledgers[name], plain, row, receipt_time(record))

    def _book_on(self, ledger: Ledger, raw: bytes, row: Row, received_at: float) -> bool:
        event = read_alone(raw, row, received_at, ledger.bundle)
        if isinstance(event, Label | Remember):
            return True
        if isinstance(event, Activate) and not self._topics.shadow:
            if self._catalog.written_off(event.id):
                return False
            ledger.bundle = self._load(event.id)
        if isinstance(event, ListChange):
            return ledger.lists.change(event) is None
        if isinstance(event, Transaction) and ledger.bundle.config.costs:
            listed = ledger.lists.matches(OneRow(row), [event.time])
            event.rule = listed.get(0) or event.rule
        if isinstance(event, PassedOver):
            self._audit.passed_over += 1
        elif not isinstance(event, ValidationError):
            ledger.take(event)
        return not isinstance(event, ValidationError)

    def take_output(self, record: Record) -> None:
        if not isinstance(record, DeadLetter):
            self._ledgers[record.desk].receive(record)
        elif self._letters.find(offset := record.offset or 0):
            self._audit.dead_letters += 1
            if self._expected_letters.get(offset, _gist(record)) != _gist(record):
                self._audit.find(
                    "differs",
                    f"the dead letter of {self._number}:{offset} differs from that of a rerun",
                )

    def settle(self) -> None:
        """Check the output as far as the rerun has come."""
        self._expected_letters.clear()
        for name, desk in self._decider.desks.items():
            self._ledgers[name].settle(desk.state.seq, desk.state.waiting)

    def take_remaining(self, record: Record, latest: Saved) -> None:
        """A record beyond the audit's end is in order only if workers have since got that far."""
        if self.is_reached(record):
            self.take_output(record)
        elif isinstance(record, DeadLetter):
            if (record.offset or 0) >= latest.head.next_offset:
                self._audit.find("unexpected", f"a dead letter is of unread offset {record.offset}")
        elif record.desk not in latest.states:
            self._audit.find("unexpected", f"desk {record.desk!r} has records, and no state")
        elif record.seq > latest.states[record.desk].seq:
            detail = f"seq {record.seq} (id {record.id!r}) is beyond the desk's state"
            self._audit.find("unexpected", f"desk {record.desk}: {detail}")

    def close(self) -> None:
        for name, ledger in self._ledgers.items():
            ledger.close(self._end.states[name])
        self._audit.find_mismatches(
            f"partition {self._number}", "dead letter", self._letters.mismatches()
        )


def _gist(letter: DeadLetter) -> tuple[str, str]:
    """What to compare: not its wording, which releases may change, nor any card number in it."""
    return letter.reason, mask_card_numbers(letter.original) if letter.encoding == "utf-8" else ""
