"""The routes that a supervisor and Prometheus ask for. They need no login."""

from collections.abc import Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from casegate_engine.web.routes import Route


def health_routes(
    readiness: Callable[[], tuple[bool, str]], registry: CollectorRegistry
) -> list[Route]:
    """`readiness` says whether the process can do its work, and explains that in words."""

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def ready(_: web.Request) -> web.Response:
        is_ready, words = readiness()
        return web.Response(status=200 if is_ready else 503, text=f"{words}\n")

    async def metrics(_: web.Request) -> web.Response:
        body = generate_latest(registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    handlers = {"/healthz": alive, "/readyz": ready, "/metrics": metrics}
    return [Route("GET", path, handler, None) for path, handler in handlers.items()]
