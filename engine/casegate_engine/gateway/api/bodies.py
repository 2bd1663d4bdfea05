"""Reads a request's body as one event, within the bounds on what the gateway holds at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from casegate_engine.decoding.envelopes import is_envelope
from casegate_engine.decoding.json_object import MAX_EVENT_BYTES, Row, parse_nested
from casegate_engine.pipeline.events import read_desk
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.errors import quoted
from casegate_engine.values.spelling import column_key
from casegate_engine.web.routes import RefusedError

MAX_IN_FLIGHT, MAX_BYTES_IN_FLIGHT = 2000, 64_000_000


class InFlight:
    """The requests that have no answer yet."""

    def __init__(self) -> None:
        self.requests = self._bytes = 0

    @contextmanager
    def holding(self, request: web.Request) -> Iterator[None]:
        """Refuse at once, before any of the body is read, if there is no room for it."""
        is_declared = (
            request.content_length is not None and "Content-Encoding" not in request.headers
        )
        size = (request.content_length or 0) if is_declared else MAX_EVENT_BYTES
        if size > MAX_EVENT_BYTES:
            raise _too_large()
        if self.requests >= MAX_IN_FLIGHT or self._bytes + size > MAX_BYTES_IN_FLIGHT:
            raise RefusedError(
                503,
                "overloaded",
                f"A gateway holds {MAX_IN_FLIGHT:,} requests or {MAX_BYTES_IN_FLIGHT // 10**6} MB "
                "at once, and this one is full. Nothing was sent. Try again, or run more gateways.",
            )
        self.requests, self._bytes = self.requests + 1, self._bytes + size
        try:
            yield
        finally:
            self.requests, self._bytes = self.requests - 1, self._bytes - size


async def read_event(request: web.Request, desk: str) -> tuple[bytes, Row]:
    """The body, and its object. It is refused if it could reach any desk but this one."""
    raw = bytearray()
    try:
        while chunk := await request.content.readany():
            raw += chunk
            if len(raw) > MAX_EVENT_BYTES:
                raise _too_large()
    except (web.RequestPayloadError, ConnectionError):
        raise RefusedError(422, "not_json", "the body is cut short or badly encoded") from None
    if isinstance(row := parse_nested(event := bytes(raw)), ValidationError):
        raise refused(row)
    if is_envelope(row):
        detail = "it is wrapped as Kafka Connect or Debezium would; send the row itself"
        raise RefusedError(422, "bad_format", detail)
    for named in own_fields(row, "_desk"):
        if read_desk(named) != desk:
            detail = f"_desk is {quoted(named)}, and this gateway serves {desk!r}; leave it out"
            raise RefusedError(422, "unknown_desk", detail)
    return event, row


def own_fields(row: Row, key: str) -> list[object]:
    """The values of one of the event's outer fields, under every spelling of its name."""
    return [value for name, value in row.items() if column_key(name) == key]


def refused(error: ValidationError) -> RefusedError:
    return RefusedError(422, error.reason, error.detail)


def _too_large() -> RefusedError:
    return RefusedError(413, "too_large", f"an event has at most {MAX_EVENT_BYTES:,} bytes")
