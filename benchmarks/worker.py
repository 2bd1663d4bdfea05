"""The worker beside a plain Faust agent and Quix Streams: throughput, latency, memory, restore."""

import asyncio
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
from aiokafka import TopicPartition
from confluent_kafka import Consumer, Producer
from confluent_kafka import TopicPartition as Place

from benchmarks.real_days import RealDays, arguments, report
from casegate._broker import LocalBroker
from casegate_engine.bundle.store import Store
from casegate_engine.worker.transaction import Committer
from tests.support.rig import Rig, RunningWorker, wait_until

STAGES = ("fetch", "parse", "score", "desk", "explain", "encode", "commit")
#: Each peer's module and its arguments.
PEERS = {
    "Quix counter": ("quix_counter",),
    "Quix": ("quix_app", "1"),
    "lossy Quix": ("quix_app", "1", "lossy"),
    "lossy Quix, 100 ms": ("quix_app", "0.1", "lossy"),
    "Faust": ("faust_agent",),
}


class Bench:
    def __init__(self, address: str, store: Store, events: Iterator[bytes], folder: Path) -> None:
        self._address, self._store, self.events, self._folder = address, store, events, folder

    @contextmanager
    def rig(self, backlog: int = 0) -> Iterator[Rig]:
        rig = Rig(self._address, self._store, self._folder, reviews=["--completions", "simulated"])
        with closing(rig):
            self.fill(rig, backlog)
            yield rig

    def fill(self, rig: Rig, count: int) -> None:
        async def send() -> None:
            committer, events = Committer(rig.connection, "filler"), islice(self.events, count)
            await committer.fence()
            while chunk := [(b"default", event, None, None) for event in islice(events, 20_000)]:
                await committer.commit({TopicPartition(rig.topics.events, 0): chunk})
            await committer.close()

        asyncio.run(send())

    @contextmanager
    def running(self, engine: str, rig: Rig) -> Iterator[RunningWorker | None]:
        """`engine` is casegate, or one of `PEERS`."""
        if engine == "casegate":
            yield rig.start()
            return
        module, *tuning = PEERS[engine]
        settings = [rig.address, rig.topics.prefix, str(self._store.path), *tuning]
        with subprocess.Popen([sys.executable, "-m", f"benchmarks.peers.{module}", *settings]) as peer:
            try:
                yield None
            finally:
                peer.kill()

    def reader(self) -> closing[Consumer]:
        settings = {"isolation.level": "read_committed", "fetch.wait.max.ms": 50}
        return closing(Consumer({"bootstrap.servers": self._address, "group.id": "-"} | settings))

    def throughput(self, engine: str, count: int) -> float:
        """Decisions a second from a backlog, between a tenth and nine tenths of it."""
        with self.rig(count) as rig, self.running(engine, rig) as worker, self.reader() as reader:

            def passing(share: float) -> tuple[int, float]:
                def committed() -> int:
                    end = reader.get_watermark_offsets(Place(rig.topics.decisions, 0))[1]
                    return int(end) if end >= share * count else 0

                return wait_until(committed, f"{engine} to get through", 600), time.monotonic()

            (first, started), (last, ended) = passing(0.1), passing(0.9)
            if worker:
                seconds = {
                    s: worker.metric("casegate_stage_seconds_total", stage=s) for s in STAGES
                }
                handled = worker.events
                report(
                    "microseconds an event", **{s: 1e6 * t / handled for s, t in seconds.items()}
                )
        return (last - first) / (ended - started)

    def latency(self, engine: str) -> tuple[float, float]:
        with self.rig() as rig, self.running(engine, rig):
            return self.delays(rig)

    def delays(self, rig: Rig, seconds: int = 25, warm_up: int = 5) -> tuple[float, float]:
        """p50 and p99 in ms, from send to a read_committed consumer, at 1,000 a second."""
        with self.reader() as reader:
            producer = Producer({"bootstrap.servers": self._address, "linger.ms": 1})
            end = reader.get_watermark_offsets(Place(rig.topics.decisions, 0))[1]
            reader.assign([Place(rig.topics.decisions, 0, end)])
            while reader.poll(0.5) is None:  # Until the engine is up.
                producer.produce(rig.topics.events, next(self.events), b"default")
            while reader.poll(1) is not None:
                continue
            events, sent = list(islice(self.events, 1000 * (seconds + 1))), dict[bytes, float]()

            def send() -> None:
                started = time.monotonic()
                for number, event in enumerate(events):
                    time.sleep(max(0, started + number / 1000 - time.monotonic()))
                    sent[event[len('{"TransactionID":') : event.index(b",")]] = time.monotonic()
                    producer.produce(rig.topics.events, event, b"default")
                producer.flush()

            sender, delays = threading.Thread(target=send), list[float]()
            sender.start()
            while len(delays) < 1000 * seconds:
                if (key := reader.poll(30).key()) in sent:
                    delays.append(time.monotonic() - sent[key])
            sender.join()
        middle, high = 1000 * np.percentile(delays[1000 * warm_up :], [50, 99])
        return middle, high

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


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["throughput", "latency", "backlog"], action="append")
    parser.add_argument("--broker", help="in place of a broker of its own")
    options = parser.parse_args()
    days = RealDays(options.data, options.work)
    parts = options.only or ["throughput", "latency", "backlog"]
    with bench_on(days.store(), days.events(), options.broker) as bench:
        if "throughput" in parts:
            bench.throughput("casegate", 200_000)  # Warms the broker's JIT, for all alike.
            sizes = {"casegate": 600_000, "quix:1": 100_000, "quix:1:lossy": 150_000, "faust": 5000}
            rates = {engine: bench.throughput(engine, size) for engine, size in sizes.items()}
            for engine, rate in rates.items():
                report("throughput", engine=engine, per_second=rate, ours=rates["casegate"] / rate)
        for engine in ("casegate", "quix:0.1:lossy") if "latency" in parts else ():
            middle, high = bench.latency(engine)
            report("latency", engine=engine, p50_ms=middle, p99_ms=high)
        for count in (500_000, 5_000_000) if "backlog" in parts else ():
            bench.backlog(count)


if __name__ == "__main__":
    main()
