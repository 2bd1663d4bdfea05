"""The steps of the nightly job that reach Kafka, for the commands and the Python API alike."""

import json
import os
from pathlib import Path
from typing import Literal

from casegate_engine.bundle.store import Store
from casegate_engine.errors import CasegateError
from casegate_engine.stream.connection import Connection
from casegate_engine.stream.export import export_records
from casegate_engine.stream.sender import send_events
from casegate_engine.stream.topics import Topics, served_partitions

Exported = Literal["decisions", "completions"]


def publish_bundle(
    store: Store, bundle_id: str, desk: str, connection: Connection | None, topics: Topics
) -> None:
    """Make a bundle current and, with a connection, switch the running desk to it."""
    # Kafka is tried first, so that a wrong address changes nothing.
    partitions = served_partitions(connection, topics) if connection else 0
    store.publish(bundle_id, desk)
    if connection:
        event = json.dumps({"_event": "activate", "_desk": desk, "bundle": bundle_id}).encode()
        send_events(connection, topics, partitions, desk, [event])


def exported_topics(topics: Topics, only: Exported | None) -> list[str]:
    names = {"decisions": topics.decisions, "completions": topics.completions}
    if only not in (None, *names):
        raise CasegateError(f"only is {only!r}. Give 'decisions' or 'completions'.")
    return [names[only]] if only else list(names.values())


def export_to_file(
    connection: Connection,
    topics: Topics,
    path: Path,
    only: Exported | None,
    last_days: float | None,
) -> int:
    """The file is replaced only once all is read, so a failure leaves the last export whole."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with unfinished.open("wb") as file:
            names = exported_topics(topics, only)
            count = export_records(connection, topics, names, last_days, file.write)
        unfinished.replace(path)
    except OSError as error:
        raise CasegateError(f"Cannot write {path}: {error.strerror}. Check the path.") from None
    finally:
        unfinished.unlink(missing_ok=True)
    return count
