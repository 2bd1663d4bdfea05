"""The demo's last step: held-out days pass on the live page, and the newcomer is the analyst."""

import asyncio
import json
import logging
import tempfile
import time
from collections.abc import Awaitable, Iterator
from contextlib import suppress
from pathlib import Path

from casegate._broker import free_port
from casegate._cli.demo.local_kafka import TOPICS, audit, local_kafka
from casegate._cli.terminal import say
from casegate_engine.gateway.links.in_process import InProcessLink
from casegate_engine.gateway.links.kafka import KafkaLink
from casegate_engine.gateway.links.link import Link
from casegate_engine.gateway.server import Gateway
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.bundle.store import Store
from casegate_engine.operations.dashboard.board import Board
from casegate_engine.operations.dashboard.follower import Follower
from casegate_engine.operations.dashboard.server import page_routes
from casegate_engine.schema.defaults import DEFAULT_DEADLINE_MS
from casegate_engine.values.daytime import DAY
from casegate_engine.web.routes import Route
from casegate_offline.history.history import History
from casegate_offline.history.playback import timed_events

_STEP_SECONDS = 0.05
_EVENTS_AT_ONCE = 2000

log = logging.getLogger("casegate")


def watch(history: History, bundle: Bundle, desk: str, speed: float, *, kafka: bool) -> None:
    """Play a history on the live page and the analysts' page, which both show the desk's name."""
    with tempfile.TemporaryDirectory(prefix="casegate-") as folder:
        store = Store(Path(folder))
        store.publish(store.add(bundle).id, desk)
        if not kafka:
            link = InProcessLink(store, desk)
            with suppress(KeyboardInterrupt):
                asyncio.run(
                    _play(link, page_routes(link.board, None, lambda: None), history, speed)
                )
            return
        with local_kafka(store, "live") as connection, suppress(KeyboardInterrupt):
            follower = Follower(connection, TOPICS, board := Board(store))
            live_page = page_routes(board, TOPICS.prefix, lambda: follower.trouble)
            playing = _play(KafkaLink(connection, TOPICS, store, desk), live_page, history, speed)
            asyncio.run(_beside(follower, playing))
            audit(connection, store)


async def _beside(follower: Follower, playing: Awaitable[None]) -> None:
    following = asyncio.create_task(follower.run())
    try:
        await playing
    finally:
        following.cancel()


async def _play(link: Link, live_page: list[Route], history: History, speed: float) -> None:
    """Play the first day, and go on for as long as anyone is signed on."""
    mirror, port, start = link.mirror, free_port(), float(history.times[0])
    gateway = Gateway(link, "127.0.0.1", port, DEFAULT_DEADLINE_MS / 1000)
    events = timed_events(history, mirror.bundle.config, mirror.desk, "first")
    nobody = {"_event": "staffing", "_desk": mirror.desk, "analysts": 0, "time": start}
    async with gateway.serving(more_routes=live_page):
        await link.send([json.dumps(nobody).encode()])
        following = await _send_until(link, events, start)
        log.info("The page is at http://127.0.0.1:%d/, and shows the desk live.", port)
        say(
            f"You are this desk's only analyst. Sign on at http://127.0.0.1:{port}/review to get a "
            f"case.\nA day passes in {DAY / speed:.0f} s, but time slows down while you have a "
            "case. If nobody is signed on\nafter the first day, the demo ends. Ctrl-C ends it "
            "sooner.\n"
        )
        moment, stepped_at = start, time.monotonic()
        while following and (moment < start + DAY or gateway.review.team):
            await asyncio.sleep(_STEP_SECONDS)
            seconds, stepped_at = time.monotonic() - stepped_at, time.monotonic()
            moment += seconds * (1 if mirror.state.cases and gateway.review.team else speed)
            if following[1] <= moment:
                following = await _send_until(link, events, moment, following[0])


async def _send_until(
    link: Link, events: Iterator[tuple[bytes, float | None]], moment: float, *first: bytes
) -> tuple[bytes, float] | None:
    """Send what is due, and return the event after that with its time."""
    due, following = list(first), None
    for event, its_time in events:
        if its_time is not None and its_time > moment:
            following = event, its_time
            break
        due.append(event)
    for start in range(0, len(due), _EVENTS_AT_ONCE):
        await link.send(due[start : start + _EVENTS_AT_ONCE])
    return following
