"""Times the worker and its peers on a real broker. The commands beside this file use it."""

import asyncio
import io
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import fastavro
import numpy as np
from aiokafka import TopicPartition
from confluent_kafka import Consumer, Producer
from confluent_kafka import TopicPartition as Place

from benchmarks.real_days import report
from casegate._broker import LocalBroker
from casegate_engine.model.bundle.store import Store
from casegate_engine.streaming.worker.transaction import Committer
from tests.support.registry import StandInRegistry
from tests.support.released import running
from tests.support.rig import Rig, RunningWorker

STAGES = ("fetch", "parse", "score", "desk", "explain", "encode", "commit")
LOAD_SECONDS, WARM_UP_SECONDS = 25, 5
#: Each peer's module and its arguments.
PEERS = {
    "Quix counter": ("quix_counter",),
    "Quix": ("quix_app", "1"),
    "lossy Quix": ("quix_app", "1", "lossy"),
    "lossy Quix, 100 ms": ("quix_app", "0.1", "lossy"),
    "Faust": ("faust_agent",),
}


@dataclass
class Bench:
    address: str
    store: Store
    events: Iterator[bytes]
    folder: Path
    #: `json` or `avro`, to send the events through a topic of the user's own.
    source: str | None = None
    completions: str = "simulated"
    #: A folder with the code of another version, to run as the worker.
    release: Path | None = None
    #: The time of the first event in the latest backlog.
    first_time: float = 0.0

    @contextmanager
    def rig(self, backlog: int = 0) -> Iterator[Rig]:
        rig = Rig(
            self.address, self.store, self.folder, reviews=["--completions", self.completions]
        )
        with closing(rig), StandInRegistry() as registry:
            events: Iterator[bytes] = islice(self.events, backlog)
            if self.source:
                rig.create_source(1)
                rig.reviews += ["--source", rig.source]
            if self.source == "avro":
                events = as_avro(list(events), registry)
                rig.reviews += ["--format", "avro", "--schema-registry", registry.url]
            self._fill(rig, events)
            yield rig
        rig.delete_topics()  # Or they fill the page cache, which slows what follows.

    def _input(self, rig: Rig) -> str:
        return rig.source if self.source else rig.topics.events

    def _fill(self, rig: Rig, events: Iterator[bytes]) -> None:
        async def send() -> None:
            where = TopicPartition(self._input(rig), 0)
            async with Committer(rig.connection, "filler") as committer:
                await committer.fence()
                while some := list(islice(events, 20_000)):
                    await committer.commit({where: [(b"default", v, None, None) for v in some]})

        asyncio.run(send())

    @contextmanager
    def running(self, engine: str, rig: Rig) -> Iterator[RunningWorker | None]:
        """`engine` is casegate, or one of `PEERS`."""
        if engine == "casegate":
            yield rig.start(**running(self.release))
            return
        module, *tuning = PEERS[engine]
        settings = [rig.address, rig.topics.prefix, str(self.store.path), *tuning]
        with subprocess.Popen(
            [sys.executable, "-m", f"benchmarks.peers.{module}", *settings]
        ) as peer:
            try:
                yield None
            finally:
                peer.kill()

    def reader(self) -> closing[Consumer]:
        settings = {"isolation.level": "read_committed", "fetch.wait.max.ms": 50}
        return closing(Consumer({"bootstrap.servers": self.address, "group.id": "-"} | settings))

    def throughput(self, count: int, engine: str = "casegate") -> float:
        self.events = chain([first := next(self.events)], self.events)
        self.first_time = json.loads(first)["TransactionDT"]
        with self.rig(count) as rig, self.running(engine, rig) as worker:
            return self._rate(rig, count, worker)

    def _rate(self, rig: Rig, count: int, worker: RunningWorker | None) -> float:
        """Decisions a second from a backlog, between a tenth and nine tenths of it."""
        with self.reader() as reader:

            def passing(share: float) -> tuple[int, float]:
                """The end of the decisions when it is first seen past a share, and the time."""
                deadline, where = time.monotonic() + 600, Place(rig.topics.decisions, 0)
                while (end := reader.get_watermark_offsets(where)[1]) < share * count:
                    assert time.monotonic() < deadline
                    time.sleep(0.05)
                return end, time.monotonic()

            (first, started), (last, ended) = passing(0.1), passing(0.9)
        if worker:
            seconds = {s: worker.metric("casegate_stage_seconds_total", stage=s) for s in STAGES}
            handled = worker.events
            if held := worker.metric("casegate_held_seconds_total"):
                elapsed = worker.metric("casegate_clock_seconds") - self.first_time
                report("waiting on average", transactions=held / elapsed)
            report("microseconds an event", **{s: 1e6 * t / handled for s, t in seconds.items()})
        return (last - first) / (ended - started)

    def latency(self, engine: str = "casegate") -> tuple[float, float]:
        with self.rig() as rig, self.running(engine, rig):
            return self.delays(rig)

    def delays(self, rig: Rig, rate: int = 1000) -> tuple[float, float]:
        """p50 and p99 in ms, from send to a read_committed consumer, at so many a second."""
        topic = self._input(rig)
        with self.reader() as reader:
            producer = Producer({"bootstrap.servers": self.address, "linger.ms": 1})
            end = reader.get_watermark_offsets(Place(rig.topics.decisions, 0))[1]
            reader.assign([Place(rig.topics.decisions, 0, end)])
            deadline = time.monotonic() + 120
            while reader.poll(0.5) is None:
                assert time.monotonic() < deadline, "the engine did not start"
                producer.produce(topic, next(self.events), b"default")
            while reader.poll(1) is not None:
                continue
            events, sent = (
                list(islice(self.events, rate * (LOAD_SECONDS + 1))),
                dict[bytes, float](),
            )

            def send() -> None:
                started = time.monotonic()
                for number, event in enumerate(events):
                    time.sleep(max(0, started + number / rate - time.monotonic()))
                    sent[id_of(event)] = time.monotonic()
                    producer.produce(topic, event, b"default")
                producer.flush()

            sender, delays = threading.Thread(target=send), list[float]()
            sender.start()
            while len(delays) < rate * LOAD_SECONDS:
                if (key := reader.poll(30).key()) in sent:
                    delays.append(time.monotonic() - sent[key])
            sender.join()
        return percentiles(delays[rate * WARM_UP_SECONDS :])

    def floor(self, transactions: int = 1500) -> tuple[float, float]:
        """p50 and p99 in ms for a bare transaction, from its start to a read_committed consumer.

        It has a decision and a state record, is written by Confluent's client, and has the broker
        to itself.
        """
        settings = {"bootstrap.servers": self.address, "transactional.id": "floor", "linger.ms": 0}
        with self.rig() as rig, self.reader() as reader:
            producer, delays = Producer(settings | {"socket.nagle.disable": True}), list[float]()
            producer.init_transactions()
            reader.assign([Place(rig.topics.decisions, 0, 0)])
            for event in islice(self.events, transactions):
                started = time.monotonic()
                producer.begin_transaction()
                for topic in (rig.topics.decisions, rig.topics.state):
                    producer.produce(topic, event, b"key")
                producer.commit_transaction()
                assert reader.poll(30).value() == event
                delays.append(time.monotonic() - started)
                time.sleep(0.005)  # Or it waits for the markers of the one before.
        return percentiles(delays[transactions // 5 :])

    def drained(self, rig: Rig, count: int) -> RunningWorker:
        """Start a worker, and wait until it has handled so many events."""
        worker = rig.start()
        while worker.until(lambda: True, "it").events < count:
            time.sleep(1)
        return worker

    def backlog(self, count: int) -> None:
        """Peak memory under a backlog, and then the time to restore."""
        with self.rig(count) as rig:
            worker = self.drained(rig, count)
            peak = peak_megabytes(worker)
            restores = []
            for _ in range(3):
                worker.stop()
                worker = rig.start().ready()
                restores.append(worker.metric("casegate_restore_seconds"))
        report("backlog", events=count, peak_mb=peak, restore_seconds=float(np.median(restores)))


def id_of(event: bytes) -> bytes:
    """Of a payment. Any other event gives something that is no id."""
    return event[len('{"TransactionID":') : event.index(b",")]


def percentiles(seconds: list[float]) -> tuple[float, float]:
    middle, high = (1000 * np.percentile(seconds, [50, 99])).round(1).tolist()
    return middle, high


def as_avro(events: list[bytes], registry: StandInRegistry) -> Iterator[bytes]:
    """In Confluent's framing, with a schema in which every field may be null."""
    rows, types = list(map(json.loads, events)), {int: "long", float: "double", str: "string"}
    found = {name: types[type(value)] for row in rows for name, value in row.items()}
    fields = [{"name": n, "type": ["null", kind], "default": None} for n, kind in found.items()]
    schema = {"type": "record", "name": "Payment", "fields": fields}
    frame = registry.register("payments", {"schema": json.dumps(schema)}).to_bytes(5)
    parsed = fastavro.parse_schema(schema)
    for row in rows:
        fastavro.schemaless_writer(written := io.BytesIO(), parsed, row)
        yield frame + written.getvalue()


def peak_megabytes(worker: RunningWorker) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


@contextmanager
def bench_on(store: Store, events: Iterator[bytes], address: str | None = None) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory() as scratch:
        if address:
            yield Bench(address, store, events, Path(scratch))
            return
        with LocalBroker(Path(scratch, "kafka"), short_lived=False) as broker:
            yield Bench(broker.address, store, events, Path(scratch))
