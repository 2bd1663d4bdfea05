"""Kafka's logs and transactions in memory, behind as much of aiokafka's clients as casegate uses.

Every call first awaits `step`, which is where time passes and faults strike.
"""

import asyncio
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from types import SimpleNamespace

from aiokafka import TopicPartition
from aiokafka.errors import ProducerFenced
from aiokafka.record.default_records import DefaultRecordBatch

from casegate_engine.streaming.worker.messages import RecordBatches

TRANSACTION_SECONDS = 10


@dataclass(slots=True)
class Record:
    offset: int
    key: bytes | None
    value: bytes | None
    timestamp: int
    headers: tuple
    aborted: bool = False


@dataclass
class Log:
    records: list = field(default_factory=list)
    end: int = 0
    #: By transactional id, the records that no marker has decided yet.
    undecided: dict = field(default_factory=dict)

    @property
    def stable_end(self):
        return min((each[0].offset for each in self.undecided.values()), default=self.end)

    def read(self, start, most, committed=True):
        """Up to `most` records, and the position after them."""
        end = self.stable_end if committed else self.end
        at = bisect_left(self.records, start, key=lambda each: each.offset)
        found = [each for each in self.records[at : at + most] if each.offset < end]
        position = found[-1].offset + 1 if len(found) == most else max(start, end)
        return [each for each in found if not (committed and each.aborted)], position

    def mark(self, transactional_id, commit):
        for record in self.undecided.pop(transactional_id, ()):
            record.aborted = not commit
        self.end += 1

    def compact(self, until):
        """Keep only the latest committed record of each key, among those before an offset."""
        cleaned = [each for each in self.records if each.offset < min(until, self.stable_end)]
        latest = {each.key: each for each in cleaned if not each.aborted}
        kept = [each for each in cleaned if latest.get(each.key) is each]
        self.records[: len(cleaned)] = kept
        return len(cleaned) - len(kept)


@dataclass
class Transaction:
    epoch: int = 0
    state: str = "Empty"
    places: set = field(default_factory=set)
    timer: asyncio.TimerHandle | None = None


class Kafka:
    def __init__(self, step, wall_time, rng):
        self.step, self.wall_time, self.rng = step, wall_time, rng
        self.logs = defaultdict(Log)
        self.transactions = defaultdict(Transaction)

    def append(self, where, key, value, headers=None, transactional_id=None):
        log, stamp = self.logs[where], int(self.wall_time() * 1000)
        record = Record(log.end, key, value, stamp, tuple(headers or ()))
        log.records.append(record)
        log.end += 1
        if transactional_id:
            log.undecided.setdefault(transactional_id, []).append(record)

    def end_transaction(self, name, commit, unmarked=()):
        transaction = self.transactions[name]
        for where in transaction.places - set(unmarked):
            self.logs[where].mark(name, commit)
        transaction.state = "CompleteCommit" if commit else "CompleteAbort"
        transaction.places = set()
        if transaction.timer:
            transaction.timer.cancel()

    def fence(self, name):
        transaction = self.transactions[name]
        if transaction.state == "Ongoing":
            self.end_transaction(name, commit=False)
        transaction.epoch += 1

    def enlist(self, name, where):
        transaction = self.transactions[name]
        if transaction.state != "Ongoing":
            transaction.state = "Ongoing"
            transaction.timer = asyncio.get_running_loop().call_later(
                TRANSACTION_SECONDS, self.fence, name
            )
        transaction.places.add(where)

    async def transaction_state(self, _, name):
        await self.step("describe")
        return self.transactions[name].state

    def committed(self, topic, partition):
        return self.logs[TopicPartition(topic, partition)].read(0, 10**9)[0]


class Client:
    def __init__(self, kafka):
        self.kafka = kafka

    async def start(self):
        await self.kafka.step("connect")

    async def stop(self):
        pass

    close = stop

    async def coordinator_lookup(self, *_):
        return 1


class _Batch(list):
    def size(self):
        return sum(len(message[1] or b"") for message in self)


def small_batches(_, messages):
    if isinstance(messages, RecordBatches):
        batches = (DefaultRecordBatch(each.finish(0, 0, 0, 0)) for each in messages.writers)
        messages = [
            (each.key, each.value, None, each.headers) for batch in batches for each in batch
        ]
    return map(_Batch, [messages[start : start + 40] for start in range(0, len(messages), 40)])


class Producer(Client):
    def __init__(self, kafka, transactional_id=None, **_):
        super().__init__(kafka)
        self.name, self.epoch, self.client = transactional_id, None, self
        self._txn_manager = SimpleNamespace(
            maybe_add_partition_to_txn=self._add,
            has_pid=lambda: self.epoch is not None,
            partitions_to_add=list,
        )
        self._added = []

    async def start(self):
        await self.kafka.step("before the fence")
        if self.name:
            self.kafka.fence(self.name)
            transaction = self.kafka.transactions[self.name]
            self.epoch, transaction.state = transaction.epoch, "Empty"
            await self.kafka.step("after the fence")

    def _check_epoch(self):
        if self.epoch != self.kafka.transactions[self.name].epoch:
            raise ProducerFenced

    def _add(self, where):
        self._added.append(where)

    async def begin_transaction(self):
        await self.kafka.step("begin")

    async def send_and_wait(self, topic, value, key, partition):
        await self.kafka.step("note")
        self.kafka.append(TopicPartition(topic, partition), key, value)

    async def send_batch(self, batch, topic, partition):
        await self.kafka.step("send")
        self._check_epoch()
        self.kafka.enlist(self.name, where := TopicPartition(topic, partition))
        for key, value, _, headers in batch:
            self.kafka.append(where, key, value, headers, self.name)
        return asyncio.sleep(0)

    async def _end(self, commit):
        skips_markers = await self.kafka.step("before the commit")
        self._check_epoch()
        is_repair, places = bool(self._added), sorted(self.kafka.transactions[self.name].places)
        while self._added:
            self.kafka.enlist(self.name, self._added.pop())
        if skips_markers and not is_repair:  # The broker restarts, which the worker notices.
            unmarked = self.kafka.rng.sample(places, self.kafka.rng.randint(1, len(places)))
            self.kafka.end_transaction(self.name, self.kafka.rng.random() < 0.5, unmarked)
            raise ConnectionError
        self.kafka.end_transaction(self.name, commit)
        await self.kafka.step("after the commit")

    async def commit_transaction(self):
        await self._end(commit=True)

    async def abort_transaction(self):
        await self._end(commit=False)


class Consumer(Client):
    def __init__(self, kafka, isolation_level, **_):
        super().__init__(kafka)
        self.is_committed, self.positions, self._client = (
            isolation_level == "read_committed",
            {},
            self,
        )

    async def fetch_all_metadata(self):
        return self

    def partitions_for_topic(self, topic):
        return {where.partition for where in self.kafka.logs if where.topic == topic}

    async def beginning_offsets(self, places):
        return dict.fromkeys(places, 0)

    async def end_offsets(self, places):
        await self.kafka.step("offsets")
        logs = {where: self.kafka.logs[where] for where in places}
        return {at: log.stable_end if self.is_committed else log.end for at, log in logs.items()}

    def assign(self, places):
        self.positions = {}

    def seek(self, where, offset):
        self.positions[where] = offset

    def pause(self, where):
        pass

    async def position(self, where):
        return self.positions[where]

    async def getmany(self, *places, timeout_ms, max_records=None):
        await self.kafka.step("fetch")
        found, before = {}, dict(self.positions)
        for where in places:
            most = self.kafka.rng.choice([3, 50, 500])
            log = self.kafka.logs[where]
            found[where], self.positions[where] = log.read(before[where], most, self.is_committed)
        if self.positions == before:
            await asyncio.sleep(0.3)
        return found
