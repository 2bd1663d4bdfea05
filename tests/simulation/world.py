"""One seeded run: senders, workers and faults, and then a check of everything that was written."""

import asyncio
import json
import random
from collections import Counter
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from unittest import mock

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from casegate_engine.desk.state import CompletionRule
from casegate_engine.model.profiles import kernel
from casegate_engine.streaming.changelog import writer
from casegate_engine.streaming.changelog.format import HEAD_KEY
from casegate_engine.streaming.changelog.reader import rebuild
from casegate_engine.streaming.intake.intake import Source
from casegate_engine.streaming.kafka import log as log_module
from casegate_engine.streaming.kafka import source_topic
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.inputs import batch_of
from casegate_engine.streaming.kafka.topics import Topics, home_partition
from casegate_engine.streaming.worker import fencing, transaction
from casegate_engine.streaming.worker.partition import Fetch, Partition
from casegate_engine.streaming.worker.restore import Setup
from casegate_engine.values.errors import UnavailableError
from tests.simulation.checks import check_output
from tests.simulation.clock import SimulatedLoop
from tests.simulation.kafka import Consumer, Kafka, Log, Producer, small_batches
from tests.support.bundles import (
    COSTS,
    PROFILES,
    bundle_of,
    payment,
    profiled_bundle,
    store_of,
    traffic,
)
from tests.support.commands import as_bytes

DESKS, PARTITIONS, SOURCE = ("default", "cards", "wires"), 2, "payments"
TOPICS, DAY = Topics("simulated"), 86_400
#: How likely a fault is at each step of a client. Reading has far more steps than writing.
CHANCES = {"fetch": 0.002, "offsets": 0.003, "connect": 0.01}
CHANCE_WHILE_WRITING = 0.05
AT_ANY_STEP = ("crash", "crash", "error", "lost answer", "zombie")

_worker = ContextVar("worker")


def simulated_store(folder):
    small = [PROFILES[0] | {"max_entities": 25}, PROFILES[1] | {"max_entities": 25}]
    waits = bundle_of(0.5, 1.0, analysts=3, max_wait_seconds=7200, costs=COSTS)
    profiled = profiled_bundle(small, costs=COSTS)
    store = store_of(folder, default=bundle_of(0.5), cards=waits, wires=profiled)
    store.held = [store.choose(None, desk) for desk in DESKS]  # So none is read twice.
    return store


@dataclass
class Worker:
    """One life of a partition's owner."""

    #: Set when the group has given its partition to another.
    replaced: asyncio.Event = field(default_factory=asyncio.Event)
    is_dead: bool = False
    thaws_at: float = 0.0


class World:
    def __init__(self, store, seed, faults):
        self.store, self.rng, self.wanted = store, random.Random(seed), faults
        self.faults, self.seed = Counter(), seed
        self.rule = CompletionRule(self.rng.choice(["live", "simulated"]), seed)
        self._days_passed, self._failure, self._tasks = 0, None, set()
        self._stale_fence_until = 0.0

    def run(self):
        """Raise AssertionError, or whatever stopped a worker for good, unless all went right."""
        self.kafka = Kafka(self._step, self._wall_time, self.rng)
        stand_ins = [
            (log_module, "AIOKafkaConsumer", partial(Consumer, self.kafka)),
            (source_topic, "AIOKafkaConsumer", partial(Consumer, self.kafka)),
            (transaction, "AIOKafkaProducer", partial(Producer, self.kafka)),
            (transaction, "batches_of", small_batches),
            (fencing, "transaction_state", self.kafka.transaction_state),
            (asyncio, "to_thread", _without_a_thread),
            (Connection, "answers", partial(asyncio.sleep, 0, True)),
            # Small sizes, so that windows, snapshots and generations all turn over many times.
            (kernel, "WINDOW_EVENTS", 64),
            (writer, "_LEAST_GENERATION_BYTES", 15_000),
            (writer, "_PART_BYTES", 3000),
        ]
        with ExitStack() as stack:
            for stand_in in stand_ins:
                stack.enter_context(mock.patch.object(*stand_in))
            runner = stack.enter_context(asyncio.Runner(loop_factory=SimulatedLoop))
            runner.get_loop().set_exception_handler(lambda *_: None)
            runner.run(self._run())
            self.events = check_output(self, TOPICS, PARTITIONS, SOURCE)
        return self

    def _wall_time(self):
        return 1.7e9 + self._days_passed * DAY + asyncio.get_running_loop().time()

    @property
    def _is_stormy(self):
        return self.faults.total() < self.wanted

    async def _step(self, name):
        """Returns True if the broker is to skip markers."""
        worker, rng, now = _worker.get(), self.rng, asyncio.get_running_loop().time
        await asyncio.sleep(max(rng.random() / 100, worker.thaws_at - now()))
        if worker.is_dead:
            raise ConnectionError
        if not self._is_stormy or rng.random() > CHANCES.get(name, CHANCE_WHILE_WRITING):
            return False
        may_skip = name == "before the commit" and now() > self._stale_fence_until
        fault = rng.choice(AT_ANY_STEP + ("skipped markers",) * 3 * may_skip)
        self.faults[fault, name] += 1
        if (
            fault == "zombie"
        ):  # It is frozen, replaced, and then goes on as if nothing had happened.
            worker.thaws_at = now() + rng.uniform(0.5, 9)
            # A known limit: a zombie's fence can wipe out an outcome that nobody has yet noted.
            if name in ("offsets", "describe", "note", "before the fence"):
                self._stale_fence_until = max(self._stale_fence_until, worker.thaws_at + 1)
            worker.replaced.set()
            await asyncio.sleep(worker.thaws_at - now())
        elif fault == "lost answer":
            await asyncio.sleep(11)
            raise TimeoutError
        elif fault != "skipped markers":
            worker.is_dead = fault == "crash"
            raise ConnectionError
        return fault == "skipped markers"

    def _spawn(self, work):
        def ended(task):
            self._tasks.discard(task)
            if not task.cancelled() and task.exception():
                self._failure = self._failure or task.exception()

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(ended)
        return task

    async def _run(self):
        self.kafka.logs.update({TopicPartition(SOURCE, number): Log() for number in range(2)})
        for number in range(PARTITIONS):
            self._spawn(self._own(number))
        await self._send()
        for _ in range(300):
            await asyncio.sleep(1)
            if self._failure:
                raise self._failure
            if self._is_caught_up():
                return
        raise AssertionError("The workers did not catch up.")

    async def _send(self):
        rng, kafka, events = self.rng, self.kafka, traffic(self.seed, DESKS)
        while self._is_stormy and not self._failure:
            for _ in range(rng.choice([1, 3, 30])):
                event = next(events)
                desk = event.get("_desk") if isinstance(event, dict) else "default"
                number = (home_partition(desk, PARTITIONS) + (rng.random() < 0.1)) % PARTITIONS
                kafka.append(TopicPartition(TOPICS.events, number), None, as_bytes(event))
                if isinstance(event, dict) and "at" in event and rng.random() < 0.3:
                    value = as_bytes(payment(f"s{event['id']}", event["at"]))
                    value = rng.choice([value] * 20 + [None, b"{oops"])
                    kafka.append(TopicPartition(SOURCE, rng.randrange(2)), None, value)
            await asyncio.sleep(rng.expovariate(1))
            if (luck := rng.random()) < 0.03:
                state = kafka.logs[TopicPartition(TOPICS.state, rng.randrange(PARTITIONS))]
                if state.compact(rng.randint(0, state.end)):
                    self.faults["compaction", ""] += 1
            elif luck < 0.04:
                self._days_passed += rng.choice([1, 2, 8, 30])
                self.faults["days of silence", ""] += 1
                for each in kafka.transactions.values():  # Transactional ids expire.
                    each.epoch += each.state != "Ongoing"
        for desk in DESKS:  # This ends all waiting, and so the ticks.
            tick = as_bytes({"_event": "clock", "_desk": desk, "time": 1e8})
            kafka.append(
                TopicPartition(TOPICS.events, home_partition(desk, PARTITIONS)), None, tick
            )

    async def _own(self, number):
        while True:
            worker = Worker()
            self._spawn(self._live(worker, number))
            await worker.replaced.wait()
            await asyncio.sleep(self.rng.random())

    async def _live(self, worker, number):
        _worker.set(worker)
        source = Source(SOURCE)
        setup = Setup(
            Connection("none:1"), TOPICS, PARTITIONS, self.store, self.rule,
            source=source, wall_time=self._wall_time,
        )  # fmt: skip
        setup.batch_sizes[number].most_bytes = self.rng.choice([20_000, 500_000])
        partition = Partition(setup, number, _NO_METRICS, lambda: None)
        fetching = self._spawn(self._fetch(partition))
        try:
            await partition.run()
        except* (ConnectionError, TimeoutError, KafkaError, UnavailableError):
            pass
        finally:
            fetching.cancel()
            worker.is_dead = True
            worker.replaced.set()

    async def _fetch(self, partition):
        """Faust's part."""
        log = self.kafka.logs[TopicPartition(TOPICS.events, partition.number)]
        while True:
            if (start := partition.cursor) is not None:
                records, end = log.read(start, self.rng.choice([5, 100, 1000]))
                if end > start:
                    partition.cursor = end
                    events = batch_of(records)
                    partition.deliver(Fetch(partition, events, start, end, log.stable_end, 0.0))
            await asyncio.sleep(self.rng.random() / 4)

    def saved(self, number):
        records = self.kafka.committed(TOPICS.state, number)
        return rebuild([(each.key, each.value) for each in records], "the simulated state")

    def _is_caught_up(self):
        if any(log.undecided for log in self.kafka.logs.values()):
            return False
        for number in range(PARTITIONS):
            heads = [r for r in self.kafka.committed(TOPICS.state, number) if r.key == HEAD_KEY]
            head = json.loads(heads[-1].value) if heads else {}
            reached = {(TOPICS.events, number): head.get("next_offset", 0)}
            if number == home_partition("default", PARTITIONS):
                offsets = (head.get("source") or {}).get("next_offsets", {})
                reached |= {(SOURCE, at): offsets.get(str(at), 0) for at in range(2)}
            for place, offset in reached.items():
                if self.kafka.logs[TopicPartition(*place)].read(offset, 10**9)[0]:
                    return False
        return True


async def _without_a_thread(work, *arguments):
    await asyncio.sleep(0.01)
    return work(*arguments)


_NO_METRICS = SimpleNamespace(count=id, restore_seconds=SimpleNamespace(set=id))
