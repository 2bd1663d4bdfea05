"""Notices when most of the recent records are dead letters, which one by one make no noise."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from casegate_engine.schema.records import DeadLetter

_RECENT, _LEAST = 100, 5


class _Batch(NamedTuple):
    records: int
    reasons: Counter[str]
    #: The latest detail of each reason.
    details: dict[str, str]


class LetterWatch:
    """It looks back over whole batches, until it has seen enough records."""

    def __init__(self) -> None:
        self._batches = deque[_Batch]()
        self._records, self._reasons = 0, Counter[str]()

    def see(self, letters: Sequence[DeadLetter], records: int) -> None:
        """`records` counts the letters too."""
        if not records:
            return
        reasons = Counter[str](each.reason for each in letters)
        self._batches.append(_Batch(records, reasons, {e.reason: e.detail for e in letters}))
        self._records += records
        self._reasons.update(reasons)
        while self._records - self._batches[0].records >= _RECENT:
            oldest = self._batches.popleft()
            self._records -= oldest.records
            self._reasons.subtract(oldest.reasons)

    @property
    def cause(self) -> str | None:
        """The commonest reason, if most recent records are dead letters."""
        letters = self._reasons.total()
        is_most = letters >= _LEAST and 2 * letters > self._records
        return self._reasons.most_common(1)[0][0] if is_most else None

    def warning(self, where: str) -> str | None:
        if not (cause := self.cause):
            return None
        detail = next(e.details[cause] for e in reversed(self._batches) if cause in e.details)
        return (
            f"Most recent records of {where} are dead letters: {self._reasons.total():,} of the "
            f"last {self._records:,}. The commonest cause is {cause}: {detail}."
        )

    def notices(self, where: str) -> dict[str, str]:
        warning = self.warning(where)
        return {f"dead letters {where} {self.cause}": warning} if warning else {}


class LetterWatches:
    """One watch for each topic that a worker reads: its input, and any source."""

    def __init__(self) -> None:
        self._by_topic = defaultdict[str, LetterWatch](LetterWatch)

    def see(self, topic: str, letters: Sequence[DeadLetter], records: int) -> dict[str, str]:
        """Return the notices that follow."""
        self._by_topic[topic].see(letters, records)
        return self._by_topic[topic].notices(topic)

    @property
    def causes(self) -> dict[str, str]:
        """Of the topics whose recent records are mostly dead letters."""
        return {topic: each.cause for topic, each in self._by_topic.items() if each.cause}

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(filter(None, (each.warning(topic) for topic, each in self._by_topic.items())))
