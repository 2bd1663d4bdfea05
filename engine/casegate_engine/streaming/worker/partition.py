"""Serves one input partition, from taking it over until it is lost.

1. Fence the earlier owner.
2. Restore the desks and the next input offset from the state topic.
3. Step the desks through what is fetched, gathering the records in an outbox.
4. Whenever no commit is under way, commit the outbox and the desks' state together.

If the worker has a source, the partition of its desk also takes that in. Its events, and how far it
has been read, join the same commits, and come back through the input topic in a later fetch.

So a commit holds a few events when it is quiet, and thousands under a backlog. After any failure
the outcome of a commit is unknown, so all that is in memory is dropped, and it starts again.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from msgspec import structs

from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.desk import Desk
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.pipeline.input_watch import InputWatch
from casegate_engine.pipeline.letter_watch import LetterWatches
from casegate_engine.pipeline.ticker import TICK_SECONDS, Ticker
from casegate_engine.schema.records import DeadLetter
from casegate_engine.streaming.intake.intake import Source
from casegate_engine.streaming.kafka.log import Log, open_log
from casegate_engine.streaming.kafka.source_topic import open_source
from casegate_engine.streaming.kafka.topics import home_partition
from casegate_engine.streaming.worker.backlog import Backlog, memory_bytes
from casegate_engine.streaming.worker.bundle_loader import BundleLoader
from casegate_engine.streaming.worker.coordinator import keep_coordinator_awake
from casegate_engine.streaming.worker.fencing import fence
from casegate_engine.streaming.worker.messages import Message
from casegate_engine.streaming.worker.metrics import Metrics, Reading, desk_readings
from casegate_engine.streaming.worker.outbox import Outbox
from casegate_engine.streaming.worker.registry_wait import RegistryWait
from casegate_engine.streaming.worker.restore import Setup, restore
from casegate_engine.streaming.worker.source_pump import SourcePump, open_intake
from casegate_engine.streaming.worker.transaction import Committer
from casegate_engine.values.errors import BundlePendingError, CasegateError, UnavailableError

# One step takes events of at most so much memory. While a commit is under way, the desks are
# stepped only if at least so many events are waiting.
_STEP_BYTES, _LEAST_STEPPED_AHEAD = 5_000_000, 1000
# A step of this size runs in a thread, so that a commit, a fetch and the intake go on beside its
# kernels. For a smaller one, changing threads would only add to the latency.
_THREADED_BYTES = 1_000_000
# A commit takes at most so many bytes from the source, and none while the desks are more than so
# many events behind.
_TAKEN_BYTES, _MOST_TAKEN_AHEAD = 4_000_000, 30_000

log = logging.getLogger("casegate")


@dataclass(frozen=True)
class Fetch:
    """What one fetch brought from a partition. It may be nothing but a new position."""

    owner: "Partition"
    events: Batch
    start: int
    end: int
    #: Where the committed input ended at the time, if that is known.
    log_end: int | None
    #: The processor time that the consumer's thread spent on it.
    seconds: float

    @property
    def is_trickle(self) -> bool:
        """Whether it brought only a few events from senders, and left none behind."""
        is_all = self.log_end is not None and self.end >= self.log_end
        return is_all and len(self.events) < _LEAST_STEPPED_AHEAD and not self.owner.has_source

    @property
    def awaits_commit(self) -> bool:
        return self.owner.cursor is not None and self.owner.position < self.end


def _now() -> float:
    return asyncio.get_running_loop().time()


class Partition:
    """One input partition while this worker owns it, with its desks and its producer."""

    def __init__(
        self, setup: Setup, number: int, metrics: Metrics, on_room: Callable[[], None]
    ) -> None:
        """`on_room` is called whenever more can be fetched."""
        self.number = number
        self.desks: dict[str, Desk] = {}
        #: Offsets: where the next fetch starts (None until restored), how far the input is
        #: committed, and where it ends.
        self.cursor: int | None = None
        self.position = self.end = 0
        #: The memory taken by what is fetched and not yet committed.
        self.held_bytes = 0
        self._setup, self._metrics, self._on_room = setup, metrics, on_room
        self._committer = Committer(setup.connection, setup.topics.worker_id(number))
        self._batch_size = setup.batch_sizes[number]
        self._state_partition = TopicPartition(setup.topics.state, number)
        self._reader: Log | None = None
        self._committing: asyncio.Task[None] | None = None
        self._outbox = self._new_outbox()
        self._unstepped = Backlog()
        self._delivered = 0
        self._ticker = Ticker()
        self._wake = asyncio.Event()
        self._failure: Exception | None = None
        self._stopping = False
        self._registry = RegistryWait()
        self._bundles = BundleLoader(setup.catalog, self._wake.set)
        #: How many events the last step left, because it needed something from the catalog.
        self._left_over = 0
        self._pump: SourcePump | None = None
        self._watches: dict[str, InputWatch] = {}
        self._letters = LetterWatches()

    @property
    def lag(self) -> int:
        return max(0, self.end - self.position)

    @property
    def progress(self) -> tuple[int, int]:
        """How far the input is committed, and how much its restore has read."""
        return self.position, self._reader.offsets_read if self._reader else 0

    @property
    def is_waiting(self) -> bool:
        """Whether it waits for a schema or a bundle, and so need make no progress."""
        return self._registry.is_waiting or self._left_over > 0

    @property
    def has_source(self) -> bool:
        return self._pump is not None

    @property
    def open_source_transactions(self) -> dict[tuple[str, int], int]:
        return self._pump.open_transactions if self._pump else {}

    def readings(self) -> Iterator[Reading]:
        yield "lag", (self.number,), self.lag
        yield "waiting_for_registry", (self.number,), self._registry.is_waiting
        for name, desk in list(self.desks.items()):  # A step may be adding one.
            yield from desk_readings(desk, self._watches.get(name))
        for number, lag in self._pump.lags.items() if self._pump else ():
            yield "source_lag", (number,), lag
        for topic, cause in self._letters.causes.items():
            yield "mostly_dead_letters", (topic, self.number, cause), 1

    def deliver(self, fetch: Fetch) -> None:
        if fetch.start != self._delivered:
            self.fail(
                UnavailableError(f"A fetch began at offset {fetch.start}, not {self._delivered}.")
            )
            return
        self._unstepped.add(fetch.events)
        self._delivered, self.end = fetch.end, fetch.log_end or fetch.end
        self.held_bytes += memory_bytes(fetch.events)
        self._outbox.seconds["fetch"] += fetch.seconds
        self._wake.set()

    def fail(self, error: Exception) -> None:
        self._failure, self.cursor = error, None
        self._wake.set()

    def stop(self) -> None:
        """Commit what is stepped, and step no more."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        try:
            async with AsyncExitStack() as clients:
                await self._take_over(clients)
                while not self._stopping:
                    await self._work()
                await self._flush()
        finally:
            self.cursor = None
            if self._committing:
                self._committing.cancel()

    async def close(self) -> None:
        await self._committer.close()

    async def _take_over(self, clients: AsyncExitStack) -> None:
        started, setup = _now(), self._setup
        self._run_beside(keep_coordinator_awake(self._committer, self._state_partition), clients)
        async with open_log(setup.connection) as self._reader:
            await fence(self._committer, self._reader, setup.topics, setup.partitions, self.number)
            restored = await restore(self._reader, setup, self.number, self._bundles)
        self._decider, self._changelog = restored.decider, restored.changelog
        self.desks, self._watches = restored.decider.desks, restored.decider.watches
        self._delivered = self.position = restored.position
        self.end = restored.end
        source = self._setup.source
        if source and home_partition(source.desk, self._setup.partitions) == self.number:
            await self._start_intake(source, clients)
        elif saved := self._changelog.head.source:
            log.warning("This prefix took in %s, and this worker has no --source.", saved.topic)
        if restored.is_unsaved or self._has_taken_in():  # From now on, lost input is noticed.
            await self._start_commit()
        self._metrics.restore_seconds.set(_now() - started)
        log.info("Serving partition %d from offset %d.", self.number, self.position)
        self.cursor = self.position
        self._on_room()

    async def _start_intake(self, source: Source, clients: AsyncExitStack) -> None:
        setup, desks, name = self._setup, self.desks, source.desk
        first = desks[name].bundle if name in desks else None
        first = first or await asyncio.to_thread(
            setup.catalog.choose, setup.candidates.get(name), name
        )

        def bundle() -> Bundle:
            return desks[name].bundle if name in desks else first

        reading = open_source(
            setup.connection, source.topic, reads_headers=bool(source.event_format)
        )
        topic = await clients.enter_async_context(reading)
        intake = await open_intake(setup, source, topic, self._changelog.head, bundle)
        self._pump = SourcePump(setup, topic, intake, self._registry)
        self._run_beside(self._pump.run(self._wake.set), clients)

    def _run_beside(self, work: Coroutine[Any, Any, None], clients: AsyncExitStack) -> None:
        """Run an endless task, whose end is this partition's failure."""

        def ended(task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            self.fail(error if isinstance(error, Exception) else ConnectionError("a client closed"))

        task = asyncio.create_task(work)
        task.add_done_callback(ended)
        clients.callback(task.cancel)

    def _has_taken_in(self) -> bool:
        return bool(self._pump and self._pump.intake.progress != self._changelog.head.source)

    async def _work(self) -> None:
        """Do the next thing that there is to do, or wait for one."""
        self._wake.clear()
        if self._failure:
            raise self._failure
        if self._committing and self._committing.done():
            await self._committing
            self._committing = None
        idle = self._committing is None
        room = self._batch_size.most_bytes - self._outbox.load_bytes
        stepping = room > 0 and len(self._unstepped) >= (1 if idle else _LEAST_STEPPED_AHEAD)
        stepping &= not self._bundles.is_fetching
        if stepping:
            await self._step(min(room, _STEP_BYTES))
        if idle and self._stepped >= self.end and not self._setup.topics.shadow:
            self._outbox.add_events(self._ticker.due(self.desks, _now(), self._setup.wall_time()))
        if idle and self._pump and self.end - self._stepped < _MOST_TAKEN_AHEAD:
            intake, most_bytes = self._pump.intake, min(_TAKEN_BYTES, self._batch_size.most_bytes)
            taken = intake.take(most_bytes)
            self._outbox.add_taken(taken, intake.source.desk)
            self._watch(intake.source.topic, taken.letters, len(taken.letters) + len(taken.offsets))
        if idle and (
            self._stepped > self.position or self._outbox.messages or self._has_taken_in()
        ):
            self._start_commit()
        if stepping:
            await asyncio.sleep(0)
        else:
            with suppress(TimeoutError):
                async with asyncio.timeout(TICK_SECONDS / 4):
                    await self._wake.wait()

    @property
    def _stepped(self) -> int:
        """The offset that the desks have reached."""
        return self._unstepped.first_offset if self._unstepped else self._delivered

    async def _step(self, most_bytes: int) -> None:
        batch = self._unstepped.first(most_bytes)
        if self._left_over:  # Only these were here before the catalog was asked.
            batch = batch.part(0, self._left_over)
        else:
            self._bundles.forget_desks()
        if self._setup.event_format:
            await self._registry.until_readable(self._setup.event_format, batch.values)
        if memory_bytes(batch) < _THREADED_BYTES:
            result = self._decider.process(batch)
        else:  # Only this task starts a commit, so none can see the desks half way.
            result = await asyncio.to_thread(self._decider.process, batch)
        self._unstepped.take(result.handled)
        self._outbox.add(result, batch)
        self._setup.notices.show(result.notices)
        self._watch(self._setup.topics.events, result.letters, len(result.records))
        self._outbox.memory_bytes += memory_bytes(batch.part(0, result.handled))
        self._left_over = len(batch) - result.handled
        if result.fault and not isinstance(result.fault, BundlePendingError):
            await self._flush()
            where = (
                f"offset {self.position} of {self._setup.topics.events}, partition {self.number}"
            )
            raise CasegateError(f"Stopped at {where}. {result.fault}")

    def _watch(self, topic: str, letters: list[DeadLetter], records: int) -> None:
        self._setup.notices.show(self._letters.see(topic, letters, records))

    async def _flush(self) -> None:
        if self._committing:
            await self._committing
        if self._stepped > self.position:
            await self._start_commit()

    def _new_outbox(self) -> Outbox:
        return Outbox(self._setup.topics, self._setup.partitions, self.number)

    def _start_commit(self) -> asyncio.Task[None]:
        """Serialise the desks now, so that they can take more events while the commit runs."""
        outbox, self._outbox, position = self._outbox, self._new_outbox(), self._stepped
        head = self._changelog.head
        self._changelog.head = structs.replace(
            head,
            source=self._pump.intake.progress if self._pump else head.source,
            warnings=self._letters.warnings,
        )
        entry = self._changelog.entry(outbox.touched, position, self._setup.wall_time())
        state: list[Message] = [(key, value, None, None) for key, value in entry]
        messages = outbox.messages | {self._state_partition: state}

        async def commit() -> None:
            started = _now()
            try:
                await self._committer.commit(messages)
            except TimeoutError:
                self._batch_size.timed_out()
                raise
            outbox.seconds["commit"] = _now() - started
            self._batch_size.committed(outbox.load_bytes, outbox.seconds["commit"])
            self.position, self.held_bytes = position, self.held_bytes - outbox.memory_bytes
            self._metrics.count(outbox)
            self._on_room()

        self._committing = asyncio.create_task(commit())
        self._committing.add_done_callback(lambda _: self._wake.set())
        return self._committing
