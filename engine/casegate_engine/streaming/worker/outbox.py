"""The messages of one Kafka transaction, and the metrics to count once it is committed."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from aiokafka import TopicPartition

from casegate_engine.decoding.batch import Batch
from casegate_engine.pipeline.decider import Result
from casegate_engine.schema.records import (
    Completion,
    DeadLetter,
    Decision,
    DeskRecord,
    Hold,
    Record,
    encode_record,
)
from casegate_engine.streaming.intake.intake import Taken
from casegate_engine.streaming.kafka.record_batch import Texts
from casegate_engine.streaming.kafka.topics import FORWARDED_FROM, SOURCE, Topics, home_partition
from casegate_engine.streaming.worker.messages import Message, Messages, RecordBatches


class Outbox:
    """What one commit writes, but for the desks' state."""

    def __init__(self, topics: Topics, partitions: int, number: int) -> None:
        self._topics, self._partitions, self._number = topics, partitions, number
        self._messages: defaultdict[TopicPartition, list[Message]] = defaultdict(list)
        self._batches: defaultdict[TopicPartition, RecordBatches] = defaultdict(RecordBatches)
        #: Roughly how much memory its events take.
        self.memory_bytes = 0
        self._taken_bytes = 0
        self.touched: set[str] = set()
        self.counts: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        #: Counts by the name of a metric, and then its labels.
        self.records: Counter[tuple[str, ...]] = Counter()

    @property
    def messages(self) -> dict[TopicPartition, Messages]:
        return {**self._messages, **self._batches}

    @property
    def load_bytes(self) -> int:
        """A rough measure of its size, which is known before the desks' state is added."""
        return self.memory_bytes + self._taken_bytes

    def add(self, result: Result, events: Batch) -> None:
        started = time.thread_time()
        self.touched |= result.touched
        self._add_records(result.records)
        if not self._topics.shadow:  # A shadow reads the live worker's copies as they come.
            for index, desk in result.misrouted:
                self._forward(events.values[index], events.positions[index], desk)
        self.records.update({("passed_over", kind): n for kind, n in result.passed_over.items()})
        self.records.update({("unreadable", *labels): n for labels, n in result.unreadable.items()})
        self.counts.update(result.counts, events=result.handled, forwarded=len(result.misrouted))
        for stage, seconds in result.seconds.items():
            self.seconds[stage] += seconds
        self.seconds["encode"] += time.thread_time() - started

    def add_taken(self, taken: Taken, desk: str) -> None:
        """Write what the intake took from the user's own topic."""
        if count := len(taken.offsets):
            places = np.column_stack([taken.partitions, taken.offsets]).ravel().tolist()
            origins = Texts.of_lines(b"%d:%d\n" * count % tuple(places))
            keys = Texts.of([desk.encode()]).take(np.zeros(count, int))
            self._own_input.add(keys, Texts.of(taken.values).take(taken.order), (SOURCE, origins))
        self._add_records(taken.letters)
        self._taken_bytes += taken.size_bytes
        self.records.update({("passed_over", kind): n for kind, n in taken.passed_over.items()})
        self.counts["source_records"] += count + len(taken.letters) + taken.passed_over.total()

    def add_events(self, by_desk: dict[str, bytes]) -> None:
        """Write to the partition's own input."""
        if by_desk:
            keys = [desk.encode() for desk in by_desk]
            self._own_input.add(Texts.of(keys), Texts.of(list(by_desk.values())))

    @property
    def _own_input(self) -> RecordBatches:
        return self._batches[TopicPartition(self._topics.events, self._number)]

    def _add_records(self, records: Sequence[Record | Hold]) -> None:
        """Records go to the partition with the input's number, so a desk's stay in order."""
        decisions = [each for each in records if type(each) is Decision]
        others = [each for each in records if type(each) is not Decision]
        completions = [each for each in others if type(each) is Completion]
        letters = [each for each in others if type(each) is DeadLetter]
        holds, topics = [each for each in others if type(each) is Hold], self._topics
        keyed: dict[str, Sequence[DeskRecord | Hold]] = {
            topics.decisions: decisions,
            topics.completions: completions,
            topics.holds: holds,
        }
        for topic, own in keyed.items():
            if own:
                self._batches[TopicPartition(topic, self._number)].add_by_id(own)
        for letter in letters:
            where = TopicPartition(topics.dead_letters, self._number)
            self._messages[where].append((None, encode_record(letter), None, None))
        self._count(decisions, completions)
        self.records.update([("dead_letter", each.reason) for each in letters])

    def _count(self, decisions: list[Decision], completions: list[Completion]) -> None:
        decided = Counter([(e.desk, e.decision, e.reason, e.action, e.rule) for e in decisions])
        for (desk, kind, reason, action, rule), count in decided.items():
            self.records["decision", desk, kind, reason] += count
            self._count_words(desk, count, action=action, rule=rule)
        ended = Counter([(e.desk, e.outcome, e.verdict, e.action) for e in completions])
        for (desk, outcome, verdict, action), count in ended.items():
            self._count_words(desk, count, completion=outcome, verdict=verdict, final_action=action)

    def _count_words(self, desk: str, count: int, **by_metric: str | None) -> None:
        self.records.update({(name, desk, word): count for name, word in by_metric.items() if word})

    def _forward(self, event: bytes, offset: int, desk: str) -> None:
        """The copy is stamped now, since a broker may refuse an old timestamp."""
        home = TopicPartition(self._topics.events, home_partition(desk, self._partitions))
        origin = [(FORWARDED_FROM, f"{self._number}:{offset}".encode())]
        self._messages[home].append((desk.encode(), event, None, origin))
