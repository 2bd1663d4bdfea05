"""The gateway beside the topics: its latency, the most requests that it holds, and its memory."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from statistics import median

from confluent_kafka import TopicPartition as Place

from benchmarks.bench import (
    LOAD_SECONDS,
    WARM_UP_SECONDS,
    Bench,
    bench_on,
    id_of,
    peak_megabytes,
    percentiles,
)
from benchmarks.real_days import RealDays, arguments, report
from tests.support.rig import Rig

_RATE, _CALLERS = 500, 400
_REQUEST = b"POST /v1/decisions HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s"


class Client:
    """A bare HTTP client, which leaves the two cores to what is being measured."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        self.statuses: Counter[int] = Counter()

    async def post(self, event: bytes) -> float:
        """Return the time at which the whole answer had come."""
        reader, writer = (
            self._idle.pop()
            if self._idle
            else await asyncio.open_connection("127.0.0.1", self._port)
        )
        writer.write(_REQUEST % (len(event), event))
        head = await reader.readuntil(b"\r\n\r\n")
        await reader.readexactly(int(head.partition(b"Content-Length: ")[2].split()[0]))
        self.statuses[int(head.split()[1])] += 1
        self._idle.append((reader, writer))
        return time.monotonic()


async def steady(port: int, events: list[bytes]) -> tuple[list[float], list[float]]:
    """When each was sent and answered. No request waits for another."""
    client, started, sent, calls = Client(port), time.monotonic(), [], []
    for number, event in enumerate(events):
        await asyncio.sleep(started + number / _RATE - time.monotonic())
        sent.append(time.monotonic())
        calls.append(asyncio.create_task(client.post(event)))
    answered = await asyncio.gather(*calls)
    assert client.statuses.keys() == {200}, client.statuses
    return sent, answered


def latency(bench: Bench, rig: Rig, port: int) -> dict[str, tuple[float, float]]:
    """From the same moments of sending: to the HTTP answer, and to a consumer of the topic."""
    events = list(islice(bench.events, _RATE * LOAD_SECONDS))
    with bench.reader() as reader, ThreadPoolExecutor(1) as thread:
        end = reader.get_watermark_offsets(Place(rig.topics.decisions, 0))[1]
        reader.assign([Place(rig.topics.decisions, 0, end)])
        reading = thread.submit(lambda: {reader.poll(30).key(): time.monotonic() for _ in events})
        sent, answered = asyncio.run(steady(port, events))
        read = [reading.result()[id_of(each)] for each in events]
    return {
        name: percentiles(
            [b - a for a, b in zip(sent, ends, strict=True)][_RATE * WARM_UP_SECONDS :]
        )
        for name, ends in {"answered": answered, "read": read}.items()
    }


async def flat_out(port: int, events: Iterator[bytes]) -> None:
    """Each caller sends its next request as soon as it has an answer."""
    client, started, delays = Client(port), time.monotonic(), list[float]()

    async def call() -> None:
        for event in events:
            sent = time.monotonic()
            delays.append(await client.post(event) - sent)

    await asyncio.gather(*(call() for _ in range(_CALLERS)))
    rate = client.statuses[200] / (time.monotonic() - started)
    report("flat out", per_second=rate, statuses=client.statuses, delays_ms=percentiles(delays))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of latency")
    parser.add_argument("--requests", type=int, default=1_000_000, help="to send flat out")
    options = parser.parse_args()
    days = RealDays(options.data, options.work)
    with bench_on(days.store("ieee-cis-profiles-costs", label_delay=7), days.events()) as bench:
        bench.floor(), bench.floor()  # Warms the broker's JIT for small transactions.
        with bench.rig() as rig:
            rig.start().ready()
            ratios = []
            for _ in range(options.rounds):
                alone = bench.delays(rig, _RATE)
                gateway = rig.gateway().ready()
                found = latency(bench, rig, gateway.port)
                gateway.stop()
                ratios.append([found["answered"][1] / each[1] for each in (found["read"], alone)])
                report("latency, p50 and p99 in ms", **found, with_no_gateway=alone)
            read, without = map(median, zip(*ratios, strict=True))
            report("p99 of the answers, median", times_read=read, times_with_no_gateway=without)
            gateway = rig.gateway().ready()
            for done in range(5):
                asyncio.run(flat_out(gateway.port, islice(bench.events, options.requests // 5)))
                requests = (done + 1) * options.requests // 5
                report("memory", requests=requests, peak_mb=peak_megabytes(gateway))


if __name__ == "__main__":
    main()
