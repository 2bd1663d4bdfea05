"""The steps of the nightly job that reach Kafka, for the commands and the Python API alike."""

import json
from pathlib import Path
from typing import Literal

from casegate_engine.model.bundle.catalog import check_desk_name
from casegate_engine.model.bundle.store import Store
from casegate_engine.streaming.kafka.bundle_topic import send_bundle
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.export import export_records
from casegate_engine.streaming.kafka.sender import send_events
from casegate_engine.streaming.kafka.topics import Topics, create_bundle_topic, sending_partitions
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.replacing import replacing
from casegate_offline.progress import log

Exported = Literal["decisions", "completions"]


def publish_bundle(
    store: Store,
    bundle_id: str,
    desk: str,
    connection: Connection | None,
    topics: Topics,
    partitions: int | None = None,
) -> None:
    """Make a bundle current. With a connection, send it to Kafka and switch the desk to it."""
    check_desk_name(desk)
    if connection is None:
        return store.publish(bundle_id, desk)
    # Kafka is tried first, so that a wrong address changes nothing.
    partitions = sending_partitions(connection, topics, partitions)
    carried = create_bundle_topic(connection, topics)
    store.publish(bundle_id, desk)
    if carried:
        send_bundle(connection, topics, store, bundle_id, desk)
    else:
        log.warning("This user may not create %s, so workers need --store.", topics.bundles)
    event = json.dumps({"_event": "activate", "_desk": desk, "bundle": bundle_id}).encode()
    send_events(connection, topics, partitions, desk, [event])
    return None


def upload_bundle(store: Store, bundle_id: str, connection: Connection, topics: Topics) -> None:
    """Send a bundle to Kafka for a shadow to try, and switch no desk."""
    connection.check()
    if not create_bundle_topic(connection, topics):
        raise CasegateError(f"This user may not create {topics.bundles}. Grant that, or create it.")
    send_bundle(connection, topics, store, bundle_id, None)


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
    last_days: int | None,
) -> int:
    if path.is_dir():
        raise CasegateError(f"{path} is a folder. Name a file, such as records.jsonl.")
    names = exported_topics(topics, only)
    try:
        with replacing(path) as file:
            return export_records(connection, topics, names, last_days, file.write)
    except OSError as error:
        raise CasegateError(f"Cannot write {path}: {error.strerror}. Check the path.") from None
