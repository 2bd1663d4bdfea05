"""A route, with the roles that may use it, and the routes of the files that pages are made of."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, Literal

import msgspec
from aiohttp import web

Role = Literal["sender", "analyst", "lead"]
Handler = Callable[[web.Request], Awaitable[web.Response]]

_KINDS = {"html": "text/html", "js": "text/javascript", "css": "text/css"}


@dataclass(frozen=True)
class Route:
    method: Literal["GET", "POST"]
    path: str
    handler: Handler
    #: None if it needs no login.
    roles: tuple[Role, ...] | None
    #: For the OpenAPI document: the type of its body, and each status with its meaning and type.
    body: Any = None
    answers: Mapping[int, tuple[str, Any]] = field(default_factory=dict)


class Refusal(msgspec.Struct):
    """Why a request was not carried out: one word for programs, and a sentence for people."""

    reason: str
    detail: str


class RefusedError(Exception):
    """A handler raises it to answer with a `Refusal`."""

    def __init__(self, status: int, reason: str, detail: str) -> None:
        self.status, self.refusal = status, Refusal(reason, detail)


def json_response(value: object, status: int = 200) -> web.Response:
    """Bytes are taken to be JSON already."""
    body = value if isinstance(value, bytes) else msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


def file_response(package: str, name: str, status: int = 200) -> web.Response:
    body, kind = files(package).joinpath(name).read_bytes(), _KINDS[name.rpartition(".")[2]]
    return web.Response(body=body, status=status, content_type=kind, charset="utf-8")


def file_route(path: str, package: str, name: str, roles: tuple[Role, ...] | None = None) -> Route:
    async def answer(_: web.Request) -> web.Response:
        return file_response(package, name)

    return Route("GET", path, answer, roles)


SHARED_FILES = [file_route(f"/{name}", __package__, name) for name in ("base.css", "base.js")]
