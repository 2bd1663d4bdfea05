"""Works out what each Kafka transaction writes to the state topic. `format` gives the scheme."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import msgspec
from msgspec.structs import replace
from numpy.typing import NDArray

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.seen_ids import SeenIds
from casegate_engine.model.profiles.entity import ENTITY
from casegate_engine.model.profiles.id_window import IdWindow
from casegate_engine.streaming.changelog.format import (
    CHECKPOINT_PREFIX,
    HEAD_KEY,
    DeskPiece,
    EntitiesPiece,
    Head,
    IdsPiece,
    ListsPiece,
    Part,
    Piece,
    Snapshot,
    TableName,
    WaitingPiece,
    part_key,
)
from casegate_engine.values.daytime import DAY

_PART_BYTES = 500_000
_IDS_A_PIECE = 500  # An id has up to 1,024 bytes.
_HASHES_A_PIECE = 20_000
_ENTITIES_A_PIECE = 1000
_ENTRIES_A_PIECE = 100
_ID_BYTES, _WAITING_BYTES, _LISTING_BYTES = 10, 400, 60
# A new generation starts once the changes written equal the state's size, or this if that is more.
_LEAST_GENERATION_BYTES = 2_000_000
# A snapshot copies so many bytes for each byte of changes, and so takes half of its generation.
_SNAPSHOT_SPEED = 2
# Reading a transaction back takes time however small it is, so each counts as at least this
# share of a generation. That bounds the number of transactions that a restore reads.
_LEAST_SHARE = 1 / 10_000
_LEAST_BYTES = 1000
# One more than the days for which Kafka keeps a topic by default.
_CHECKPOINT_DAYS = 8

_encode = msgspec.msgpack.Encoder().encode


class Changelog:
    """Writes the state of one partition's desks."""

    def __init__(self, head: Head, desks: Mapping[str, Desk]) -> None:
        """`desks` must be as `head` left them. Later changes to the mapping are followed."""
        self.head, self._desks = head, desks
        #: By desk and profile, how many ids had been added when it was last written.
        self._written = {
            (name, number): table.window.stop
            for name, desk in desks.items()
            for number, table in _id_tables(desk).items()
        }

    def entry(
        self, changed: Iterable[str], next_offset: int, wall_time: float = 0.0
    ) -> list[tuple[bytes, bytes]]:
        """The keys and values for one transaction. `wall_time` says when a checkpoint is due."""
        head, names = replace(self.head.upgraded(), next_offset=next_offset), set(changed)
        state_bytes, day = sum(map(_state_bytes, self._desks.values())), int(wall_time // DAY)
        is_due = head.bytes_left <= 0 or day > head.checkpoint_day
        if self.head.format == 1 or (head.snapshot is None and is_due):
            head = _next_generation(head, max(state_bytes, _LEAST_GENERATION_BYTES), day)
        pieces = [_encode(piece) for name in sorted(names) for piece in self._changes(name)]
        cost = sum(map(len, pieces)) + max(_LEAST_BYTES, int(state_bytes * _LEAST_SHARE))
        was_copying = head.snapshot is not None
        if head.snapshot:
            copies, snapshot = self._snapshot(head.snapshot, int(_SNAPSHOT_SPEED * cost), names)
            head = replace(
                head, snapshot=snapshot, earlier_parts=head.earlier_parts if snapshot else 0
            )
            pieces += copies
        states = self._states(names)
        head = replace(head, bytes_left=head.bytes_left - cost - sum(map(len, states)))
        checkpoint = was_copying and not head.snapshot and head.slot.startswith("day")
        return self._records(head, pieces + states, checkpoint=checkpoint)

    def whole_state(self, generation: int, wall_time: float) -> list[tuple[bytes, bytes]]:
        """All of the desks, as a generation that needs no other. Nothing counts before its head."""
        head = _next_generation(
            self.head.upgraded(), _LEAST_GENERATION_BYTES, int(wall_time // DAY)
        )
        head, self._written = (
            replace(head, generation=generation, snapshot=None, earlier_parts=0),
            {},
        )
        for desk in self._desks.values():
            desk.room.changes = {each.number: each for each in desk.state.waiting.values()}
            desk.lists.changes = dict(desk.lists.by_key)
        pieces = [_encode(piece) for name in sorted(self._desks) for piece in self._changes(name)]
        return self._records(head, pieces + self._states(self._desks), checkpoint=True)

    def _states(self, names: Iterable[str]) -> list[bytes]:
        """A desk that took no event has changes only if it is still in an earlier format."""
        pieces: list[Piece] = []
        for name in sorted(names):
            desk = self._desks[name]
            pieces += _keyed_pieces(WaitingPiece, name, desk.room.take_changes())
            counts = desk.seen.total, len(desk.seen.window), len(desk.lists.by_key)
            pieces.append(DeskPiece(replace(desk.state, waiting={}), *counts))
        return list(map(_encode, pieces))

    def _records(
        self, head: Head, pieces: list[bytes], *, checkpoint: bool
    ) -> list[tuple[bytes, bytes]]:
        parts = [_encode(Part(head.generation, each)) for each in _in_parts(pieces)]
        keys = [part_key(head.slot, head.parts + number) for number in range(len(parts))]
        self.head = replace(head, parts=head.parts + len(parts), desks=len(self._desks))
        closing = [CHECKPOINT_PREFIX + head.slot.encode()] * checkpoint + [HEAD_KEY]
        value = msgspec.json.encode(self.head)
        return [*zip(keys, parts, strict=True), *((key, value) for key in closing)]

    def _changes(self, name: str) -> Iterator[Piece]:
        profiles = self._desks[name].profile_store.profiles
        yield from _keyed_pieces(WaitingPiece, name, self._desks[name].room.take_changes())
        yield from _keyed_pieces(ListsPiece, name, self._desks[name].lists.take_changes())
        for number, table in _id_tables(self._desks[name]).items():
            written = self._written.get((name, number), 0)
            self._written[name, number] = table.window.stop
            start = max(written, table.window.start)
            yield from _id_pieces(name, number, table, start, table.window.stop)
            if profile := profiles.get(number):
                yield from _entity_pieces(name, number, profile.entities_changed_since(written))

    def _snapshot(
        self, snapshot: Snapshot, budget: int, names: set[str]
    ) -> tuple[list[bytes], Snapshot | None]:
        """Copy about `budget` bytes of state, and add the desks that they are of to `names`."""
        copies: list[bytes] = []
        for table in sorted(each for each in self._table_names() if each >= snapshot.table):
            position = snapshot.position if table == snapshot.table else None
            if budget <= 0:
                return copies, Snapshot(table, position)
            pieces, position = self._copy(table, position, budget)
            names.add(table[0])
            copies += (encoded := list(map(_encode, pieces)))
            if position is not None:
                return copies, Snapshot(table, position)
            budget -= sum(map(len, encoded)) + _LEAST_BYTES
        return copies, None

    def _table_names(self) -> Iterator[TableName]:
        for name, desk in self._desks.items():
            yield name, 0, "waiting"
            if desk.lists.by_key:
                yield name, 0, "lists"
            yield from ((name, number, "ids") for number in _id_tables(desk))
            yield from ((name, number, "entities") for number in desk.profile_store.profiles)

    def _copy(
        self, table: TableName, position: int | None, budget: int
    ) -> tuple[Iterator[Piece], int | None]:
        """The next pieces of a table, and the position after them, or None at its end."""
        name, number, kind = table
        if kind == "waiting":
            rest = self._desks[name].room.numbered_from(position or 0)
            some = {each.number: each for each in islice(rest, budget // _WAITING_BYTES + 1)}
            return _keyed_pieces(WaitingPiece, name, some), next((e.number for e in rest), None)
        if kind == "lists":
            lists = self._desks[name].lists
            keys = lists.keys_from(position or 0)
            listed = {key: lists.by_key[key] for key in islice(keys, budget // _LISTING_BYTES + 1)}
            return _keyed_pieces(ListsPiece, name, listed), next(keys, None)
        if kind == "entities":
            profile = self._desks[name].profile_store.profiles[number]
            entities, more = profile.entities_from(position or 0, budget // ENTITY.itemsize + 1)
            following = int(entities["key"].max()) + 1 if more else None
            return _entity_pieces(name, number, entities), following
        # From the latest back, since the oldest are meanwhile leaving the window.
        ids = _id_tables(self._desks[name])[number]
        end = ids.window.stop if position is None else position
        start = max(ids.window.start, end - budget // _ID_BYTES - 1)
        following = start if start > ids.window.start else None
        return _id_pieces(name, number, ids, start, end), following


def _next_generation(head: Head, bytes_left: int, day: int) -> Head:
    slot, days_slot = "b" if head.slot == "a" else "a", f"day{day % _CHECKPOINT_DAYS}"
    # After a long silence, the day's slot may be that of the generation which is still needed.
    if day > head.checkpoint_day and days_slot != head.slot:
        slot, head = days_slot, replace(head, checkpoint_day=day)
    return replace(
        head,
        generation=head.generation + 1,
        parts=0,
        slot=slot,
        snapshot=Snapshot(),
        earlier_parts=head.parts,
        earlier_slot=head.slot,
        bytes_left=bytes_left,
    )


def _id_tables(desk: Desk) -> dict[int, SeenIds | IdWindow]:
    """By the numbers that `IdsPiece` gives them."""
    tables: dict[int, SeenIds | IdWindow] = {0: desk.seen}
    for number, profile in desk.profile_store.profiles.items():
        tables[number] = profile.event_ids
        if profile.state.verdicts:
            tables[-number] = profile.verdict_ids
    return tables


def _state_bytes(desk: Desk) -> int:
    ids = sum(len(table.window) for table in _id_tables(desk).values())
    entities = sum(each.entities for each in desk.state.profiles)
    keyed = len(desk.state.waiting) * _WAITING_BYTES + len(desk.lists.by_key) * _LISTING_BYTES
    return ids * _ID_BYTES + entities * ENTITY.itemsize + keyed


def _id_pieces(
    desk: str, number: int, table: SeenIds | IdWindow, start: int, end: int
) -> Iterator[Piece]:
    size = _IDS_A_PIECE if isinstance(table, SeenIds) else _HASHES_A_PIECE
    for first in range(start, end, size):
        if isinstance(table, SeenIds):
            yield IdsPiece(desk, number, first, table.ids(first, min(end, first + size)))
        else:
            hashes = table.ids(first, min(end, first + size)).astype("<u8")
            yield IdsPiece(desk, number, first, hashes.tobytes())


def _keyed_pieces(
    kind: type[WaitingPiece | ListsPiece], desk: str, table: Mapping[int, Any]
) -> Iterator[Piece]:
    entries = iter(table.items())
    while some := dict(islice(entries, _ENTRIES_A_PIECE)):
        yield kind(desk, some)


def _entity_pieces(desk: str, profile: int, entities: NDArray[Any]) -> Iterator[Piece]:
    for first in range(0, len(entities), _ENTITIES_A_PIECE):
        yield EntitiesPiece(desk, profile, entities[first : first + _ENTITIES_A_PIECE].tobytes())


def _in_parts(pieces: list[bytes]) -> list[list[msgspec.Raw]]:
    parts: list[list[msgspec.Raw]] = []
    size = 0
    for piece in pieces:
        if not parts or size + len(piece) > _PART_BYTES:
            parts.append([])
            size = 0
        parts[-1].append(msgspec.Raw(piece))
        size += len(piece)
    return parts
