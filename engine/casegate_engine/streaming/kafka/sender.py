"""Sends records outside any Kafka transaction, and waits until the broker has them all."""

from collections import deque
from collections.abc import Iterable
from contextlib import closing
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError

from casegate_engine.streaming.kafka.connection import REQUEST_BYTES, Connection
from casegate_engine.streaming.kafka.failures import denial
from casegate_engine.streaming.kafka.topics import Topics, home_partition
from casegate_engine.values.errors import BrokerError

_SECONDS_TO_DELIVER = 30
# kafka-python does not bound its buffer.
_MOST_IN_FLIGHT = 20_000


def send_events(
    connection: Connection, topics: Topics, partitions: int, desk: str, events: Iterable[bytes]
) -> int:
    """Send events to a desk's home partition, and return how many there were."""
    keyed = ((desk.encode(), event) for event in events)
    return send_records(connection, topics.events, home_partition(desk, partitions), keyed)


def send_records(
    connection: Connection,
    topic: str,
    partition: int,
    records: Iterable[tuple[bytes, bytes | None]],
) -> int:
    futures, sent = deque[Any](), 0
    try:
        producer = KafkaProducer(
            **connection.blocking_options,
            linger_ms=5,
            batch_size=256_000,
            max_request_size=REQUEST_BYTES,
            request_timeout_ms=_SECONDS_TO_DELIVER * 1000 // 3,
            delivery_timeout_ms=_SECONDS_TO_DELIVER * 1000,
        )
        with closing(producer):
            for key, value in records:
                futures.append(producer.send(topic, value, key, partition=partition))
                while futures and (futures[0].is_done or len(futures) > _MOST_IN_FLIGHT):
                    futures.popleft().get(2 * _SECONDS_TO_DELIVER)
                    sent += 1
            while futures:
                futures.popleft().get(2 * _SECONDS_TO_DELIVER)
                sent += 1
    except KafkaError as error:
        raise denial(error) or BrokerError(
            f"Sending to {topic} failed after {sent:,} records: {error}. Check the broker, "
            "and run the command again. A desk drops any transaction that it has seen lately."
        ) from None
    return sent
