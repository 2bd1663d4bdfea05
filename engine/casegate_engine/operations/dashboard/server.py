"""Serves the live page."""

import asyncio
from collections.abc import Callable, Sequence

from aiohttp import web

from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.operations.dashboard.board import Board
from casegate_engine.operations.dashboard.follower import Follower, log
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.topics import Topics
from casegate_engine.web.listening import listening
from casegate_engine.web.login import Login
from casegate_engine.web.routes import Role, Route, file_route, json_response
from casegate_engine.web.tokens import Token

_VIEWERS: tuple[Role, ...] = ("analyst", "lead")


def page_routes(board: Board, prefix: str | None, trouble: Callable[[], str | None]) -> list[Route]:
    """`prefix` is that of the topics, if any. `trouble` says why the figures may be out of date."""

    async def view(_: web.Request) -> web.Response:
        await asyncio.to_thread(board.load_bundles, board.bundle_ids)
        return json_response(board.view() | {"trouble": trouble(), "topics": prefix})

    return [
        file_route("/", __package__, "page.html", _VIEWERS),
        file_route("/page.js", __package__, "page.js"),
        file_route("/page.css", __package__, "page.css"),
        Route("GET", "/view.json", view, _VIEWERS),
    ]


async def serve_dashboard(
    connection: Connection,
    topics: Topics,
    catalog: Catalog,
    host: str,
    port: int,
    tokens: Sequence[Token],
) -> None:
    board = Board(catalog)
    follower = Follower(connection, topics, board)
    routes = page_routes(board, topics.group, lambda: follower.trouble)
    async with listening(Login(tokens, "live", "/").guarded(routes), host, port):
        log.info("The page is at http://%s:%d/", host, port)
        await follower.run()
