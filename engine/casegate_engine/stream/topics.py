"""The topics: their names, their creation, and which partition a desk lives on."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache

from kafka import KafkaAdminClient
from kafka.errors import KafkaError, TopicAlreadyExistsError
from kafka.partitioner import murmur2

from casegate_engine.errors import BrokerError, CasegateError, quoted
from casegate_engine.stream.connection import Connection

#: The header on an event that was forwarded home: `PARTITION:OFFSET` of the original.
FORWARDED_FROM = "casegate-forwarded-from"
_MOST_REPLICAS = 3
_STATE_SETTINGS = {"cleanup.policy": "compact", "segment.bytes": str(64 << 20)}


@dataclass(frozen=True)
class Topics:
    """The names of the topics under one prefix."""

    prefix: str = "casegate"
    #: Set for a shadow, which reads the events under `prefix` and writes only under this.
    output_prefix: str | None = None

    def __post_init__(self) -> None:
        for prefix in (self.prefix, self.group):
            if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}", prefix):
                raise CasegateError(
                    f"{quoted(prefix)} cannot begin a topic's name. Use letters, digits, dots, "
                    "dashes and underscores."
                )
        if self.output_prefix == self.prefix:
            raise CasegateError("--output-prefix must differ from --prefix, the live desk's.")

    @property
    def shadow(self) -> bool:
        return self.output_prefix is not None

    @property
    def group(self) -> str:
        """The consumer group, and the prefix of all that its workers write."""
        return self.prefix if self.output_prefix is None else self.output_prefix

    @property
    def events(self) -> str:
        return f"{self.prefix}.events"

    @property
    def decisions(self) -> str:
        return f"{self.group}.decisions"

    @property
    def completions(self) -> str:
        return f"{self.group}.completions"

    @property
    def dead_letters(self) -> str:
        return f"{self.group}.dead-letters"

    @property
    def state(self) -> str:
        return f"{self.group}.state"

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.decisions, self.completions, self.dead_letters, self.state


@lru_cache(maxsize=4096)
def home_partition(desk: str, partitions: int) -> int:
    """Where Kafka's default partitioner puts a record whose key is the desk's name."""
    return int(murmur2(desk.encode()) & 0x7FFFFFFF) % partitions


@contextmanager
def _admin(connection: Connection) -> Iterator[KafkaAdminClient]:
    try:
        with closing(KafkaAdminClient(**connection.admin_options)) as admin:
            yield admin
    except KafkaError as error:
        raise BrokerError(
            f"Kafka at {connection.servers} refused: {error}. Check this user's rights, and the "
            "broker's advertised listeners."
        ) from None


def _counts(admin: KafkaAdminClient, topics: Topics) -> dict[str, int]:
    # Asking for a missing topic by name could make the broker create it, with its own defaults.
    present = sorted({topics.events, *topics.outputs} & set(admin.list_topics()))
    described = admin.describe_topics(present) if present else []
    return {topic["name"]: len(topic["partitions"]) for topic in described}


def create_topics(connection: Connection, topics: Topics, partitions: int | None = None) -> int:
    """Create what is missing, and return the number of partitions, which they all share."""
    connection.check()
    with _admin(connection) as admin:
        counts = _counts(admin, topics)
        if topics.shadow and topics.events not in counts:
            raise CasegateError(f"{topics.events} does not exist. Start the live worker first.")
        wanted = partitions or counts.get(topics.events, 1)
        names = (topics.events, *topics.outputs)
        _check_counts(counts, wanted)
        replicas = min(_MOST_REPLICAS, len(admin.describe_cluster()["brokers"]))
        for name in (name for name in names if name not in counts):
            settings = {"min.insync.replicas": str(max(1, replicas - 1))}
            settings |= _STATE_SETTINGS if name == topics.state else {}
            layout = {"num_partitions": wanted, "replication_factor": replicas, "configs": settings}
            with suppress(TopicAlreadyExistsError):  # Another worker was quicker.
                admin.create_topics({name: layout})
        admin.wait_for_topics(names)
        _check_counts(_counts(admin, topics), wanted)
    return wanted


def _check_counts(counts: dict[str, int], wanted: int) -> None:
    for name, count in counts.items():
        if count != wanted:
            raise CasegateError(
                f"The partition count of {name} is {count}, not {wanted}. It fixes where each "
                "desk lives, so it cannot change, and all the topics must share it. Check "
                "--partitions, or move to a new --prefix."
            )


def served_partitions(connection: Connection, topics: Topics) -> int:
    """The number of partitions, for readers, which never create a topic."""
    connection.check()
    with _admin(connection) as admin:
        counts = _counts(admin, topics)
    for name in (topics.events, *topics.outputs):
        if name not in counts:
            raise CasegateError(f"{name} does not exist. Check --prefix, or run `casegate serve`.")
    return counts[topics.state]
