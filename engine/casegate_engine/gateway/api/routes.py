"""The routes under /v1. Each writes at most one event, and none decides anything."""

import asyncio
import json
import time
from collections.abc import Callable, Coroutine
from typing import Any

from aiohttp import web

from casegate_engine.decoding.formats import PassedOver
from casegate_engine.decoding.json_object import Row, by_key, parse
from casegate_engine.gateway.answers import Held
from casegate_engine.gateway.api.bodies import InFlight, own_fields, read_event, refused
from casegate_engine.gateway.api.shapes import Accepted, DecisionSoFar, PostedEvent, Transaction
from casegate_engine.gateway.links.link import Link
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.pipeline.events import addressed, read_alone
from casegate_engine.pipeline.transactions import read_transaction
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.records import Decision, ValidationError
from casegate_engine.values.errors import quoted
from casegate_engine.values.spelling import column_key, read_id
from casegate_engine.web.login import holder_of
from casegate_engine.web.routes import Refusal, RefusedError, Role, Route, json_response

_CALLERS: tuple[Role, ...] = ("sender", "lead")
#: The events that can be posted. Only a lead may send one that changes what is decided.
_POSTED_BY: dict[str, tuple[Role, ...]] = {
    "completion": ("lead",),
    "label": _CALLERS,
    "list": ("lead",),
    "staffing": ("lead",),
}
_HELD = {202: ("It waits for an analyst. Ask again for its decision.", Held)}
_REFUSED = {
    413: ("The body is too large.", Refusal),
    422: ("The body cannot be used, and took no effect.", Refusal),
    503: ("The gateway is full. Nothing was sent.", Refusal),
    504: ("The deadline passed. It may still take effect, and it is safe to retry.", Refusal),
}


class Api:
    def __init__(self, link: Link, deadline_seconds: float) -> None:
        self._link, self._mirror, self._deadline_seconds = link, link.mirror, deadline_seconds
        self.in_flight = InFlight()

    def routes(self) -> list[Route]:
        decided = {200: ("Its decision record.", Decision)} | _HELD | _REFUSED
        known = {
            200: ("Its decision record, with its completion once there is one.", DecisionSoFar),
            404: ("The id is not among those that the desk remembers.", Refusal),
            503: ("The gateway is not in touch with the desk.", Refusal),
        }
        sent = {202: ("It is in the desk's input.", Accepted)} | _REFUSED
        return [
            Route("POST", "/v1/decisions", self.decide, _CALLERS, Transaction, decided),
            Route("GET", "/v1/decisions/{id:.+}", self.look_up, _CALLERS, None, known | _HELD),
            Route("POST", "/v1/events", self.post_event, _CALLERS, PostedEvent, sent),
        ]

    async def decide(self, request: web.Request) -> web.Response:
        """Decide a transaction. An id that is sent again gets its first answer."""
        return await self._by_the_deadline(request, self._decide)

    async def post_event(self, request: web.Request) -> web.Response:
        """Send a completion, label, list or staffing event. A sender may send only labels."""
        return await self._by_the_deadline(request, self._post_event)

    async def look_up(self, request: web.Request) -> web.Response:
        """Find what became of a transaction."""
        mirror, id_ = self._mirror, read_id(request.match_info["id"]) or ""
        answer = mirror.answers.find(id_) if mirror.is_caught_up.is_set() else None
        if answer is None and mirror.trouble:
            raise RefusedError(503, "not_ready", mirror.trouble)
        if answer is None:
            raise RefusedError(404, "unknown_id", "No recent transaction of this desk has that id.")
        completion = mirror.answers.completion_record(id_)
        if completion and isinstance(answer.body, bytes):
            return json_response(b'%s,"completion":%s}' % (answer.body[:-1], completion))
        return json_response(answer.body, answer.status)

    async def _by_the_deadline(
        self,
        request: web.Request,
        handle: Callable[[web.Request, bytes, Row], Coroutine[Any, Any, web.Response]],
    ) -> web.Response:
        with self.in_flight.holding(request):
            try:
                async with asyncio.timeout(self._deadline_seconds):
                    event, row = await read_event(request, self._mirror.desk)
                    await self._mirror.is_caught_up.wait()
                    return await handle(request, event, row)
            except TimeoutError:
                cause = self._mirror.trouble or "The worker may be away or behind."
                raise RefusedError(
                    504,
                    "deadline",
                    f"No answer came in {1000 * self._deadline_seconds:.0f} ms. {cause} Apply your "
                    "fallback, or send it again.",
                ) from None

    async def _decide(self, _: web.Request, event: bytes, nested: Row) -> web.Response:
        mirror, row = self._mirror, by_key(nested)
        if "_event" in row:
            detail = "a transaction has no _event; send other events to /v1/events"
            raise RefusedError(422, "unknown_event", detail)
        if _is_skipped(row, mirror.bundle):
            raise RefusedError(422, "skipped", "a rule skips it, so it gets no decision")
        id_ = read_id(row.get(column_key(mirror.bundle.config.columns.id))) or ""
        if not (answer := mirror.answers.find(id_)):
            is_addressed = mirror.desk == DEFAULT_DESK or "_desk" in row
            offset = await self._link.send(
                [event if is_addressed else addressed(event, mirror.desk)]
            )
            answer = await mirror.answers.first_of(id_, offset)
        return json_response(answer.body, answer.status)

    async def _post_event(self, request: web.Request, _: bytes, row: Row) -> web.Response:
        """It is checked here as the desk will check it, so that its sender hears of a mistake."""
        mirror, holder = self._mirror, holder_of(request)
        kinds = own_fields(row, "_event")
        if len(kinds) != 1 or not isinstance(kinds[0], str) or kinds[0] not in _POSTED_BY:
            found = quoted(kinds[0]) if kinds else "missing"
            detail = f"_event is {found}; send one of {', '.join(_POSTED_BY)}"
            raise RefusedError(422, "unknown_event", detail)
        if holder and holder.role not in _POSTED_BY[kinds[0]]:
            raise RefusedError(403, "wrong_role", f"A {kinds[0]} event needs the role lead.")
        stamps: Row = {"_desk": mirror.desk} | ({"by": holder.name} if holder else {})
        stamps |= {} if own_fields(row, "time") else {"time": mirror.now()}
        own = {name: value for name, value in row.items() if column_key(name) not in stamps}
        event = json.dumps(own | stamps).encode()
        if isinstance(fields := parse(event), ValidationError):
            raise refused(fields)
        if isinstance(
            error := read_alone(event, fields, time.time(), mirror.bundle), ValidationError
        ):
            raise refused(error)
        await self._link.send([event])
        return json_response(Accepted(), 202)


def _is_skipped(row: Row, bundle: Bundle) -> bool:
    """The desk writes no record of such an event, so a caller would wait in vain."""
    may_be = any(each.action == "skip" for each in bundle.config.rules)
    return may_be and isinstance(read_transaction(row, time.time(), bundle), PassedOver)
