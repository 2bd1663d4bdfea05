"""The command that runs the gateway."""

import logging
import signal
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from casegate._cli.options import (
    DeskName,
    Host,
    OptionalBroker,
    OptionalStore,
    Port,
    Prefix,
    RegistryUrl,
    Security,
    TokensFile,
    open_catalog,
    open_registry,
    open_tokens,
    with_groups,
)
from casegate_engine.schema.defaults import DEFAULT_DEADLINE_MS, DEFAULT_DESK, DEFAULT_PREFIX
from casegate_engine.values.errors import CasegateError

if TYPE_CHECKING:
    from contextlib import AbstractAsyncContextManager

log = logging.getLogger("casegate")


@with_groups
def gateway(
    *,
    broker: OptionalBroker = None,
    store_folder: OptionalStore = None,
    prefix: Prefix = DEFAULT_PREFIX,
    desk: DeskName = DEFAULT_DESK,
    host: Host = "127.0.0.1",
    port: Port = 8060,
    deadline_ms: Annotated[
        int, Option(min=1, max=60_000, help="How long a caller waits for an answer, at most.")
    ] = DEFAULT_DEADLINE_MS,
    tokens_file: TokensFile = None,
    schema_registry: RegistryUrl = None,
    security: Security,
) -> None:
    """Answer HTTP calls for decisions, and serve the analysts' page at /review.

    With --store and no --broker, it runs the engine itself, for a trial, and keeps nothing.

    \b
    Example:
      casegate gateway --broker localhost:9092 --port 8060
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # Until the event loop takes it over.
    import asyncio

    from casegate_engine.gateway.links.in_process import InProcessLink
    from casegate_engine.gateway.links.kafka import KafkaLink
    from casegate_engine.gateway.server import Gateway
    from casegate_engine.model.bundle.store import Store
    from casegate_engine.operations.dashboard.server import page_routes
    from casegate_engine.streaming.kafka.topics import Topics
    from casegate_engine.web.login import check_exposure

    link: KafkaLink | InProcessLink
    tokens, live_page = open_tokens(tokens_file), []
    check_exposure(host, tokens, "Give --tokens")
    if broker:
        connection, topics = security.connection(broker), Topics(prefix)
        catalog = open_catalog(store_folder, connection, topics)
        registry = open_registry(schema_registry, connection)
        link = KafkaLink(connection, topics, catalog, desk, registry)
    elif store_folder:
        log.warning(
            "With no --broker, the engine runs in this process and keeps nothing. Its decisions, "
            "cases, profiles and lists are gone when it stops."
        )
        link = InProcessLink(Store(store_folder), desk)
        live_page = page_routes(link.board, None, lambda: None)
    else:
        raise CasegateError("Give --broker, or --store alone for a trial that keeps nothing.")
    serving = Gateway(link, host, port, deadline_ms / 1000).serving(tokens, live_page)
    asyncio.run(_until_stopped(serving, f"http://{host}:{port}"))


async def _until_stopped(serving: "AbstractAsyncContextManager[None]", address: str) -> None:
    import asyncio
    import gc

    stopped = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    gc.freeze()  # Or each full collection would pause all callers to go through the libraries.
    async with serving:
        log.info("Post transactions to %s/v1/decisions. Analysts open %s/review.", address, address)
        await stopped.wait()
    log.info("Stopped.")
