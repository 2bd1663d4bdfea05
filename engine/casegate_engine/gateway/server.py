"""Puts the gateway together: a link to one desk, and the routes that use it."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager

from aiohttp import web

from casegate_engine.gateway.api.openapi import openapi_document
from casegate_engine.gateway.api.routes import Api
from casegate_engine.gateway.links.link import Link
from casegate_engine.gateway.metrics import Metrics
from casegate_engine.gateway.review.routes import Review
from casegate_engine.streaming.kafka.failures import first_cause
from casegate_engine.web.health import health_routes
from casegate_engine.web.listening import listening
from casegate_engine.web.login import Login
from casegate_engine.web.routes import Route, json_response
from casegate_engine.web.tokens import Token


class Gateway:
    def __init__(self, link: Link, host: str, port: int, deadline_seconds: float) -> None:
        self._link, self._host, self._port = link, host, port
        self._deadline_seconds = deadline_seconds
        self._api = api = Api(link, deadline_seconds)
        self.review = review = Review(link, f"{socket.gethostname()}:{port}")
        self._metrics = Metrics(
            {
                ("in_flight", "Requests that have no answer yet."): lambda: api.in_flight.requests,
                ("answers", "Decisions kept for retries."): lambda: len(link.mirror.answers),
                ("analysts", "Analysts signed on to this gateway."): lambda: len(review.team),
            }
        )

    def routes(self) -> list[Route]:
        mirror, document = self._link.mirror, openapi_document(self._api.routes())

        async def openapi(_: web.Request) -> web.Response:
            return json_response(document)

        def readiness() -> tuple[bool, str]:
            return not mirror.trouble, mirror.trouble or f"serving desk {mirror.desk}"

        return [
            *self._api.routes(),
            *self.review.routes(),
            *health_routes(readiness, self._metrics.registry),
            Route("GET", "/openapi.json", openapi, None),
        ]

    @asynccontextmanager
    async def serving(
        self, tokens: Sequence[Token] = (), more_routes: Iterable[Route] = ()
    ) -> AsyncIterator[None]:
        """At the end of the block, requests in flight are answered and verdicts are sent."""
        guarded = Login(tokens, "review", "/review").guarded([*self.routes(), *more_routes])
        routes = map(self._metrics.counted, guarded)
        try:
            async with asyncio.TaskGroup() as group:
                linking, tending = (group.create_task(e.run()) for e in (self._link, self.review))
                async with listening(routes, self._host, self._port, self._deadline_seconds + 1):
                    yield
                tending.cancel()
                await self.review.close()
                linking.cancel()
        except ExceptionGroup as failure:
            raise first_cause(failure) from None
