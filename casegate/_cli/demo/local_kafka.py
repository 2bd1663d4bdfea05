"""A broker and a worker of the demo's own, which are gone when it ends."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casegate._broker import LocalBroker
from casegate._cli.terminal import say
from casegate_engine.desk.state import CompletionMode
from casegate_engine.model.bundle.store import Store
from casegate_engine.operations.audit.reading import audit_topics
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.topics import Topics, create_topics
from casegate_engine.values.errors import CasegateError

TOPICS = Topics("demo")


@contextmanager
def local_kafka(store: Store, completions: CompletionMode) -> Iterator[Connection]:
    with (
        tempfile.TemporaryDirectory(prefix="casegate-") as folder,
        LocalBroker(Path(folder)) as broker,
    ):
        create_topics(connection := Connection(broker.address), TOPICS)
        where = "--broker", broker.address, "--prefix", TOPICS.prefix, "--store", str(store.path)
        with running("casegate", "serve", *where, "--completions", completions):
            yield connection


def audit(connection: Connection, store: Store) -> None:
    found = audit_topics(connection, TOPICS, store, wait_seconds=60)
    if not found.ok:
        raise CasegateError(f"The audit failed: {found.findings[0].detail}.")
    say(f"The audit of {found.events:,} events found nothing lost, doubled or contradicted.\n")


@contextmanager
def running(module: str, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    # The user's own CASEGATE_* settings are meant for their real broker.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("CASEGATE_")}
    with subprocess.Popen([sys.executable, "-m", module, *arguments], env=plain) as process:
        try:
            yield process
        finally:
            process.terminate()
