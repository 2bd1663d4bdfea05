"""The messages of one Kafka transaction, and the metrics to count once it is committed."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence

from aiokafka import ConsumerRecord, TopicPartition

from casegate_engine.decider import Result
from casegate_engine.intake.intake import Taken
from casegate_engine.records import Completion, Decision, Record, encode_record
from casegate_engine.stream.topics import FORWARDED_FROM, SOURCE, Topics, home_partition
from casegate_engine.worker.transaction import Message


class Outbox:
    def __init__(self, topics: Topics, partitions: int, number: int) -> None:
        self._topics, self._partitions, self._number = topics, partitions, number
        self.messages: defaultdict[TopicPartition, list[Message]] = defaultdict(list)
        #: Roughly how much memory its events take.
        self.memory_bytes = 0
        self._taken_bytes = 0
        self.touched: set[str] = set()
        self.counts: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        #: Counts by the name of a metric, and then its labels.
        self.records: Counter[tuple[str, ...]] = Counter()

    @property
    def load_bytes(self) -> int:
        """A rough measure of its size, which is known before the desks' state is added."""
        return self.memory_bytes + self._taken_bytes

    def add(self, result: Result, events: list[ConsumerRecord]) -> None:
        started = time.thread_time()
        self._add_records(result.records)
        if not self._topics.shadow:  # A shadow reads the live worker's copies as they come.
            for index, desk in result.misrouted:
                self._forward(events[index], desk)
        self.touched |= result.touched
        self.records.update({("passed_over", kind): n for kind, n in result.passed_over.items()})
        self.records.update({("unreadable", *labels): n for labels, n in result.unreadable.items()})
        self.counts.update(result.counts, events=result.handled, forwarded=len(result.misrouted))
        for stage, seconds in result.seconds.items():
            self.seconds[stage] += seconds
        self.seconds["encode"] += time.thread_time() - started

    def add_taken(self, taken: Taken, desk: str) -> None:
        """Write what the intake took from the user's own topic."""
        if taken.events:
            key, home = desk.encode(), TopicPartition(self._topics.events, self._number)
            self.messages[home] += [
                (key, event, None, [(SOURCE, b"%d:%d" % (partition, offset))])
                for partition, offset, event in taken.events
            ]
        self._add_records(taken.letters)
        self._taken_bytes += taken.size_bytes
        self.records.update({("passed_over", kind): n for kind, n in taken.passed_over.items()})
        self.counts["source_records"] += (
            len(taken.events) + len(taken.letters) + taken.passed_over.total()
        )

    def add_events(self, by_desk: dict[str, bytes]) -> None:
        """Write to the partition's own input."""
        for desk, event in by_desk.items():
            home = TopicPartition(self._topics.events, self._number)
            self.messages[home].append((desk.encode(), event, None, None))

    def _add_records(self, records: Sequence[Record]) -> None:
        """Records go to the partition with the input's number, so a desk's stay in order."""
        now, labels = int(time.time() * 1000), list[tuple[str, ...]]()
        decisions, completions, letters = by_topic = (
            list[Message](),
            list[Message](),
            list[Message](),
        )
        for record in records:
            if isinstance(record, Decision):
                decisions.append((record.id.encode(), encode_record(record), now, None))
                labels.append(("decision", record.desk, record.decision, record.reason))
                if record.action:
                    labels.append(("action", record.desk, record.action))
            elif isinstance(record, Completion):
                completions.append((record.id.encode(), encode_record(record), now, None))
                labels.append(("completion", record.desk, record.outcome))
            else:
                letters.append((None, encode_record(record), now, None))
                labels.append(("dead_letter", record.reason))
        self.records.update(labels)
        for topic, messages in zip(self._topics.outputs, by_topic, strict=False):
            if messages:
                self.messages[TopicPartition(topic, self._number)] += messages

    def _forward(self, event: ConsumerRecord, desk: str) -> None:
        """The copy is stamped now, since a broker may refuse an old timestamp."""
        home = TopicPartition(self._topics.events, home_partition(desk, self._partitions))
        origin = [(FORWARDED_FROM, f"{self._number}:{event.offset}".encode())]
        self.messages[home].append((desk.encode(), event.value, None, origin))
