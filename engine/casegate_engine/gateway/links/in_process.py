"""Runs the engine in the gateway's own process, for trials. Nothing outlasts the process."""

import asyncio
import time
from collections.abc import Sequence

from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.state import DeskState
from casegate_engine.gateway.mirror import Mirror
from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.operations.dashboard.board import Board
from casegate_engine.pipeline.decider import Decider
from casegate_engine.pipeline.notices import NoticeLog
from casegate_engine.pipeline.ticker import TICK_SECONDS, Ticker
from casegate_engine.schema.records import Hold, encode_record
from casegate_engine.streaming.precompile import precompile


class InProcessLink:
    def __init__(self, catalog: Catalog, desk: str) -> None:
        self.mirror = Mirror(desk, catalog.choose(None, desk))
        #: For the live page, which has no topics to read.
        self.board = Board(catalog)
        self._decider = Decider(catalog, partition=0, holds=True)
        self._notices, self._next_offset = NoticeLog(), 0
        #: By offset, the transactions that are open cases or wait, and a few that were.
        self._events: dict[int, bytes] = {}
        precompile(self.mirror.bundle)

    async def run(self) -> None:
        self.mirror.trouble, ticker = None, Ticker()
        self.mirror.is_caught_up.set()
        while True:
            await asyncio.sleep(TICK_SECONDS / 4)
            if ticks := ticker.due(self._decider.desks, time.monotonic(), time.time()):
                await self.send(list(ticks.values()))

    async def send(self, events: Sequence[bytes]) -> int:
        offsets = range(self._next_offset, self._next_offset + len(events))
        self._next_offset = offsets.stop
        result = self._decider.process(Batch(events, [time.time()] * len(events), offsets))
        if result.fault:
            raise result.fault
        self._notices.show(result.notices)
        if desk := self._decider.desks.get(self.mirror.desk):
            self.mirror.take_state(desk.state, desk.bundle)
            self.board.states[desk.state.name] = desk.state
            self._keep(dict(zip(offsets, events, strict=True)), desk.state)
        for record in result.records:
            self.mirror.answers.take(encode_record(record))
            if not isinstance(record, Hold):
                self.board.take(record)
        await self.mirror.take_events(events)
        return offsets[-1]

    async def event_at(self, offset: int) -> bytes | None:
        return self._events.get(offset)

    def _keep(self, events: dict[int, bytes], state: DeskState) -> None:
        self._events |= events
        if len(self._events) > 2 * (len(state.cases) + len(state.waiting)):
            needed = {e.position for e in state.cases.values()}
            needed |= {e.position for e in state.waiting.values()}
            self._events = {at: event for at, event in self._events.items() if at in needed}
