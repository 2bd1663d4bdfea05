"""The worker: holds the partitions that Faust assigns it, and keeps them served or says why not."""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

from aiohttp import web
from aiokafka.errors import KafkaError

from casegate_engine.streaming.kafka.consumer_hooks import read_by_batch
from casegate_engine.streaming.kafka.failures import denial, first_cause, is_bug, is_fatal
from casegate_engine.streaming.kafka.record_batch import precompile_batches
from casegate_engine.streaming.worker.aiokafka_hooks import tune_for_worker
from casegate_engine.streaming.worker.bundle_loader import load_compiled
from casegate_engine.streaming.worker.faust_hooks import FaustApp
from casegate_engine.streaming.worker.metrics import Metrics
from casegate_engine.streaming.worker.open_transactions import OpenTransactions
from casegate_engine.streaming.worker.partition import Partition
from casegate_engine.streaming.worker.restore import Setup, partitions_changed
from casegate_engine.streaming.worker.transaction import TIMEOUT_SECONDS
from casegate_engine.streaming.worker.watchdog import Watchdog
from casegate_engine.values.errors import CasegateError
from casegate_engine.web.health import health_routes
from casegate_engine.web.listening import listening

_WATCH_SECONDS = 2
_SPARE_THREADS = 8
# Longer than a heartbeat, so that a replaced worker finds that out before it would fence its
# successor.
_RETRY_SECONDS = 1.5

log = logging.getLogger("casegate")


class Worker:
    """One `casegate serve` process."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.serving: dict[int, Partition] = {}
        self.room = asyncio.Event()
        self._open_transactions = OpenTransactions()
        self._metrics = Metrics(
            lambda: chain(
                self._open_transactions.readings(), *(each.readings() for each in self._ready)
            )
        )
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._in_group = False
        self._broker_away = False
        self._last_failure = "none"
        self._ended: asyncio.Future[BaseException | None] = asyncio.Future()
        self._app = FaustApp(self)

    async def run(self, http_host: str, http_port: int | None) -> None:
        """Serve until SIGTERM or SIGINT. Raise the cause if it cannot go on."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._end, None)
        # Each partition may wait for a bundle in a thread, while the others need one to fence.
        threads = ThreadPoolExecutor(self.setup.partitions + _SPARE_THREADS)
        asyncio.get_running_loop().set_default_executor(threads)
        tune_for_worker()
        read_by_batch()
        self._warm_up()
        await self.setup.connection.answers()  # Faust starts from the servers that answer now.
        health = health_routes(self._readiness, self._metrics.registry)
        async with listening([web.get(e.path, e.handler) for e in health], http_host, http_port):
            tasks = [self._spawn(self._app.start()), self._spawn(self._watch())]
            cause = await self._ended
            for task in tasks:
                task.cancel()
            await self.release()
            await self._app.leave()
        if crash := self._app.failure:
            if is_bug(crash):
                raise crash
            raise denial(crash, "serve") or CasegateError(
                f"Faust stopped: {crash!r}. Start the worker again."
            )
        if cause:
            raise cause
        log.info("Stopped.")

    async def assign(self, numbers: set[int]) -> None:
        await self.release()
        if max(numbers, default=0) >= self.setup.partitions:
            self._end(partitions_changed(self.setup.topics, self.setup.partitions))
        if not self._ended.done():
            self._in_group = True
            self._tasks = {number: self._spawn(self._serve(number)) for number in numbers}

    async def release(self) -> None:
        """Let each partition finish the batch in hand."""
        self._in_group = False
        tasks, self._tasks = self._tasks, {}
        serving, self.serving = self.serving, {}
        for number, task in tasks.items():
            if number in serving and serving[number].cursor is not None:
                serving[number].stop()
            else:
                task.cancel()
        if tasks:
            await asyncio.wait(tasks.values(), timeout=TIMEOUT_SECONDS + 3)

    @property
    def _ready(self) -> list[Partition]:
        return [each for each in self.serving.values() if each.cursor is not None]

    def _end(self, cause: BaseException | None) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run a task whose failure is the worker's."""

        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and task.exception():
                self._end(task.exception())
            elif task.cancelled() and not task.cancelling():
                self._end(CasegateError(f"A library cancelled {work!r}. Start the worker again."))

        task = asyncio.create_task(work)
        task.add_done_callback(check)
        return task

    def _warm_up(self) -> None:
        """Compile the kernels before joining the group, and spare the garbage collector."""
        catalog = self.setup.catalog
        self._bundles = [
            load_compiled(catalog, each)
            for each in {**catalog.desks(), **self.setup.candidates}.values()
        ]
        precompile_batches()
        gc.freeze()
        gc.set_threshold(200_000)  # A batch makes many objects, but hardly any cycles.

    async def _serve(self, number: int) -> None:
        while self._tasks.get(number) is asyncio.current_task():
            partition = Partition(self.setup, number, self._metrics, self.room.set)
            self.serving[number] = partition
            try:
                await partition.run()
            except (Exception, asyncio.CancelledError) as error:
                if is_fatal(error):
                    raise
                # aiokafka also reports some failures by cancelling what we wait for.
                ours = self._tasks.get(number) is asyncio.current_task()
                if ours or isinstance(error, Exception):
                    self._note_failure(f"Partition {number}", error)
            finally:
                retry_at = time.monotonic() + _RETRY_SECONDS
                await asyncio.shield(partition.close())
            if self._tasks.get(number) is asyncio.current_task():
                await asyncio.sleep(retry_at - time.monotonic())

    def _note_failure(self, what: str, error: BaseException) -> None:
        error = first_cause(error)
        if denied := denial(error, "serve"):
            raise denied
        self._metrics.recoveries.inc()
        log.debug("%s failed.", what, exc_info=error)
        if not self._broker_away and repr(error) != self._last_failure:
            log.warning("%s failed with %r, and will be tried again.", what, error)
        self._last_failure = repr(error)

    async def _watch(self) -> None:
        """Say when the broker goes and returns, and end the worker rather than let it hang."""
        watchdog = Watchdog()
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            if self._app.failure:
                return self._end(None)
            if not await self._broker_answers():
                # The consumer knows only the brokers that it last saw, and others may be up.
                if await self.setup.connection.answers():
                    watchdog.see({"reaching the brokers": (0, 0)}, set(), self._last_failure)
                else:
                    watchdog = Watchdog()
                continue
            if error := await self._app.group_error():
                self._note_failure("Joining the group", error)
            work = {f"partition {n}": each.progress for n, each in self.serving.items()}
            idle = [each for each in self._ready if not each.lag or each.is_waiting]
            watchdog.see(
                work if self._in_group else {"joining the group": (0, 0)},
                {f"partition {each.number}" for each in idle},
                self._last_failure,
            )
            if self._ready:
                await self._app.note_offsets({each.number: each.position for each in self._ready})

    async def _broker_answers(self) -> bool:
        setup = self.setup
        try:
            count = await self._app.partition_count()
        except (KafkaError, TimeoutError):
            if not self._broker_away:
                log.warning("Lost Kafka at %s. Waiting for it.", setup.connection.servers)
            self._broker_away = True
            for each in self._ready:  # Even an idle one, whose last commit may be left hanging.
                each.fail(ConnectionError())
            return False
        if self._broker_away:
            log.info("Kafka is back.")
        self._broker_away = False
        if count > setup.partitions:
            raise partitions_changed(setup.topics, setup.partitions)
        ends = await self._app.input_ends([each.number for each in self._ready])
        for each in self._ready:
            each.end = ends.get(each.number, each.end)
        held_up = self._app.open_transactions([each.number for each in self._ready])
        for each in self._ready:
            held_up |= each.open_source_transactions
        self._open_transactions.see(held_up, time.monotonic())
        return True

    def _readiness(self) -> tuple[bool, str]:
        if self._broker_away:
            return False, "Kafka is away"
        if not self._in_group or len(self._ready) < len(self._tasks):
            return False, "joining the group, or restoring"
        lasting = self._open_transactions.lasting
        held_up = [f"{topic}, partition {number} is held up" for topic, number in lasting]
        return True, "\n".join([f"serving partitions {sorted(self._tasks)}", *held_up])
