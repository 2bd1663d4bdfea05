"""The books of all desks: sorts input and output into ledgers, dead letters and forwards."""

from collections import Counter
from collections.abc import Mapping
from functools import cache

from aiokafka import ConsumerRecord

from casegate_engine.audit.findings import Audit
from casegate_engine.audit.ledger import Entry, Ledger
from casegate_engine.bundle.store import Store
from casegate_engine.decoding.json_object import parse
from casegate_engine.desk.inputs import Activate, Event
from casegate_engine.errors import BundleError
from casegate_engine.events import (
    PROFILE_EVENT_FIELDS,
    PROFILE_EVENTS,
    read_control,
    read_desk,
    read_profile_event,
    read_transaction,
)
from casegate_engine.journal.reader import Saved
from casegate_engine.records import DeadLetter, Refusal, decode_record, encode_record
from casegate_engine.stream.inputs import batch_of, partition_decider, receipt_time
from casegate_engine.stream.topics import FORWARDED_FROM, Topics, home_partition

#: A partition and an offset.
Place = tuple[int, int]


class Books:
    """Works out from the input what the output should hold, and compares the two."""

    def __init__(
        self, saved: Mapping[int, Saved], store: Store, topics: Topics, audit: Audit
    ) -> None:
        """Each partition is audited up to the input offset in its `saved` state."""
        self._saved, self._store, self._topics, self._audit = saved, store, topics, audit
        self._load = cache(store.load)
        states = [state for each in saved.values() for state in each.states.values()]
        self._ledgers = {state.name: Ledger(state, self._load, audit) for state in states}
        self._deciders = {
            number: partition_decider(store, topics, each.head, number, self._first_bundle)
            for number, each in saved.items()
        }
        self._invalid: Counter[Place] = Counter()
        self._letters: Counter[Place] = Counter()
        self._misrouted: Counter[Place] = Counter()
        self._copies: Counter[Place] = Counter()
        self._letter_digests: dict[Place, set[int]] = {}
        self._unknown_desks: Counter[str] = Counter()

    def _first_bundle(self, desk: str, offset: int) -> str | None:
        ledger = self._ledgers.get(desk)
        return (
            ledger.saved.first_bundle if ledger and offset >= ledger.saved.first_position else None
        )

    def take_input(self, partition: int, records: list[ConsumerRecord]) -> None:
        for record in records:
            origin, _, offset = (dict(record.headers).get(FORWARDED_FROM) or b"").partition(b":")
            if origin.isdigit() and offset.isdigit():
                self._copies[int(origin), int(offset)] += 1
        records = [
            each for each in records if each.offset < self._saved[partition].head.next_offset
        ]
        self._audit.events += len(records)
        for record in records:
            if not self._book(record):
                self._invalid[partition, record.offset] += 1
        result = self._deciders[partition].process(batch_of(records))
        if result.fault:
            raise result.fault
        for each in result.records:
            digest = hash(encode_record(each))
            if isinstance(each, DeadLetter):
                self._letter_digests.setdefault((partition, each.offset or 0), set()).add(digest)
            else:
                self._ledgers[each.desk].rerun.append(digest)

    def _book(self, record: ConsumerRecord) -> bool:
        """Book an event, and say whether it is valid."""
        row, received_at = parse(record.value or b""), receipt_time(record)
        if isinstance(row, Refusal) or isinstance(name := read_desk(row.get("_desk")), Refusal):
            return False
        if home_partition(name, self._saved[record.partition].head.partitions) != record.partition:
            self._misrouted[record.partition, record.offset] += 1
            return True
        if not self._first_bundle(name, record.offset):
            return False
        ledger = self._ledgers[name]
        event: Event | Refusal
        if row.get("_event") in PROFILE_EVENTS:
            around = {name: row.get(name) for name in PROFILE_EVENT_FIELDS}
            if isinstance(read_profile_event(around, received_at, ledger.bundle), Refusal):
                return False
            inner = read_transaction(row, received_at, ledger.bundle, wrapped=True)
            return not isinstance(inner, Refusal)
        if row.get("_event") is None:
            event = read_transaction(row, received_at, ledger.bundle)
        else:
            event = read_control(record.value, received_at, ledger.bundle)
        if isinstance(event, Activate) and not self._topics.shadow:
            if self._store.written_off(event.id):
                return False
            ledger.bundle = self._load(event.id)
        if not isinstance(event, Refusal):
            ledger.take(event)
        return not isinstance(event, Refusal)

    def take_output(self, records: list[ConsumerRecord]) -> None:
        for each in records:
            try:
                record = decode_record(each.value or b"")
                if isinstance(record, DeadLetter):
                    place = record.partition or 0, record.offset or 0
                    self._letters[place] += 1
                    self._letter_digests.setdefault(place, set()).add(hash(encode_record(record)))
                elif record.desk in self._ledgers:
                    entry = Entry.of(record)
                    if entry.bundle:
                        self._load(entry.bundle)
                    self._ledgers[record.desk].entries.append(entry)
                else:
                    self._unknown_desks[record.desk] += 1
            except (ValueError, BundleError) as error:
                where = f"{each.topic}, partition {each.partition}, offset {each.offset}"
                self._audit.find("unreadable", f"{where}: {error}")

    def close(self, latest: Mapping[int, Saved]) -> None:
        """Compare what was owed with what was found.

        Workers may go on during an audit. `latest` is their state after the topics were read, and
        records between the saved state and that one are not checked.
        """
        audit = self._audit
        seqs = {name: state.seq for each in latest.values() for name, state in each.states.items()}
        for name, ledger in self._ledgers.items():
            ledger.close(seqs.get(name, 0))
        for name in self._unknown_desks.keys() - seqs.keys():
            audit.find("unexpected", f"desk {name!r} has records, and no state")

        def settled(found: Counter[Place]) -> Counter[Place]:
            spans = {
                n: range(self._saved[n].head.next_offset, latest[n].head.next_offset)
                for n in latest
            }
            return Counter({at: n for at, n in found.items() if at[1] not in spans.get(at[0], ())})

        letters = settled(self._letters)
        audit.dead_letters, audit.forwarded = letters.total(), self._misrouted.total()
        self._compare("dead letter", self._invalid, letters)
        if not self._topics.shadow:
            self._compare("forwarded copy", self._misrouted, settled(self._copies))
        for (partition, offset), digests in self._letter_digests.items():
            if len(digests) > 1:
                audit.find("differs", f"the dead letter of {partition}:{offset} is not a rerun's")

    def _compare(self, thing: str, owed: Counter[Place], found: Counter[Place]) -> None:
        for place in sorted(owed.keys() | found.keys()):
            if owed[place] != found[place]:
                self._audit.find(
                    "lost" if not found[place] else "duplicate" if owed[place] else "unexpected",
                    f"partition {place[0]}, offset {place[1]}: expected {owed[place]} {thing}, "
                    f"found {found[place]}",
                )
