"""A desk's latest records by id, and the requests that wait for one. It does no I/O.

It keeps at least the ids that the desk remembers. A retry is then either answered from here, or
dropped by the desk and answered when the first decision is read. Nothing is decided twice.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import msgspec

from casegate_engine.desk.waiting.plan import WAITING_ROOM
from casegate_engine.schema.config import Config
from casegate_engine.schema.records import Completion, Decision
from casegate_engine.web.routes import Refusal

# A dead letter may be read before Kafka has told its sender the event's offset.
_LETTERS_KEPT = 4096


class Held(msgspec.Struct):
    """The transaction waits for an analyst. Its decision follows, at the latest at `until`."""

    id: str
    action: str
    until: float


class Answer(NamedTuple):
    status: int
    body: bytes | Held | Refusal


class Gist(msgspec.Struct, gc=False):
    """What is read of every record. The rest stays in its bytes."""

    event: str
    desk: str | None = None
    id: str = ""
    seq: int = 0
    time: float = 0.0
    until: float = 0.0
    #: Those of a dead letter. Only one from the user's own topic has a `topic`.
    reason: str = ""
    detail: str = ""
    offset: int | None = None
    topic: str | None = None


_decode_gist = msgspec.json.Decoder(Gist).decode


def gist_of(record: bytes | None) -> Gist:
    try:
        return _decode_gist(record or b"")
    except ValueError:  # Reporting another writer's records is the audit's job.
        return Gist("")


def answers_needed(config: Config) -> int:
    """Transactions that waited are decided out of turn, and so push later ones out sooner."""
    return config.desk.remembered_ids + WAITING_ROOM


class Answers:
    def __init__(self, desk: str, most: int) -> None:
        self._desk, self.most = desk, most
        #: The decision of an open case is kept however old it is.
        self.open_cases: Container[str] = ()
        self._decisions = OrderedDict[str, bytes]()
        self._completions = OrderedDict[str, bytes]()
        self._holds = OrderedDict[str, Held]()
        self._letters = OrderedDict[int, Refusal]()
        #: By an id or an offset, the requests that wait.
        self._waiting: dict[str | int, set[asyncio.Future[Answer]]] = {}

    def __len__(self) -> int:
        return len(self._decisions)

    def take(self, record: bytes) -> None:
        """Take a record of any kind. Each topic's must come in order."""
        gist = gist_of(record)
        if gist.event == "dead_letter" and gist.offset is not None and not gist.topic:
            _keep(self._letters, gist.offset, Refusal(gist.reason, gist.detail), _LETTERS_KEPT)
            self._wake(gist.offset)
        elif gist.desk != self._desk:
            return
        elif gist.event == "decision":
            self._holds.pop(gist.id, None)
            _keep(self._decisions, gist.id, record, self.most, self.open_cases)
            self._wake(gist.id)
        elif gist.event == "completion":
            _keep(self._completions, gist.id, record, self.most)
        elif gist.event == "hold" and gist.id not in self._decisions:
            _keep(self._holds, gist.id, Held(gist.id, "hold", gist.until), self.most)
            self._wake(gist.id)

    def find(self, key: str | int) -> Answer | None:
        """The answer for a transaction's id, or for the offset of an event that was refused."""
        if isinstance(key, int):
            return Answer(422, self._letters[key]) if key in self._letters else None
        if key in self._decisions:
            return Answer(200, self._decisions[key])
        return Answer(202, self._holds[key]) if key in self._holds else None

    async def first_of(self, *keys: str | int) -> Answer:
        """Wait until `find` has an answer for any of these."""
        for key in keys:
            if found := self.find(key):
                return found
        with self._expecting(keys) as answer:
            return await answer

    def decision(self, id_: str) -> Decision | None:
        record = self._decisions.get(id_)
        return msgspec.json.decode(record, type=Decision) if record else None

    def completion_record(self, id_: str) -> bytes | None:
        """An id may come again after the desk has forgotten it, and is then a new transaction."""
        record = self._completions.get(id_)
        is_current = record and gist_of(record).seq > gist_of(self._decisions.get(id_)).seq
        return record if is_current else None

    def completion(self, id_: str) -> Completion | None:
        record = self.completion_record(id_)
        return msgspec.json.decode(record, type=Completion) if record else None

    @contextmanager
    def _expecting(self, keys: tuple[str | int, ...]) -> Iterator[asyncio.Future[Answer]]:
        answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        for key in keys:
            self._waiting.setdefault(key, set()).add(answer)
        try:
            yield answer
        finally:
            for key in keys:
                self._waiting[key].remove(answer)
                if not self._waiting[key]:
                    del self._waiting[key]

    def _wake(self, key: str | int) -> None:
        for answer in self._waiting.get(key, ()):
            if not answer.done() and (found := self.find(key)):
                answer.set_result(found)


def _keep(
    table: OrderedDict[Any, Any], key: Any, value: Any, most: int, spared: Container[Any] = ()
) -> None:
    """Add an entry as the latest, and drop the earliest that are beyond the bound."""
    table[key] = value
    table.move_to_end(key)
    while len(table) > most:
        if (earliest := next(iter(table))) in spared:
            table.move_to_end(earliest)
        else:
            del table[earliest]
