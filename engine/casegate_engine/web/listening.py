"""Runs a few routes for as long as a block lasts."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from aiohttp import web

from casegate_engine.values.errors import CasegateError

# A burst of new connections must get answers or refusals, and not be dropped by the kernel.
_BACKLOG = 4096


@asynccontextmanager
async def listening(
    routes: Iterable[web.RouteDef], host: str, port: int | None, closing_seconds: float = 1
) -> AsyncIterator[None]:
    """With no port, nothing is opened. At the end, requests get `closing_seconds` to finish."""
    app = web.Application()
    app.add_routes(routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=closing_seconds)
    await runner.setup()
    try:
        if port is not None:
            try:
                await web.TCPSite(runner, host, port, backlog=_BACKLOG).start()
            except OSError as error:
                raise CasegateError(
                    f"Cannot listen on {host}:{port}: {error.strerror}. "
                    "Check the address, or choose another port."
                ) from None
        yield
    finally:
        await runner.cleanup()
