"""Puts desks together from the state topic's records, which it takes from the latest back."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec
import numpy as np

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.lists import Listing, Lists
from casegate_engine.desk.seen_ids import SeenIds
from casegate_engine.desk.state import DeskState, Undecided
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.profiles.entity import ENTITY
from casegate_engine.model.profiles.profile import Profile
from casegate_engine.model.profiles.store import ProfileStore
from casegate_engine.streaming.changelog.format import (
    HEAD_KEY,
    DeskPiece,
    EntitiesPiece,
    FirstFormatPart,
    Head,
    IdsPiece,
    ListsPiece,
    Part,
    Piece,
    WaitingPiece,
    damaged,
    part_key,
    read_head,
    read_part,
)

_IDS_UP_TO_FORMAT_2 = 100_000

_decode_piece = msgspec.msgpack.Decoder(Piece).decode


@dataclass
class Saved:
    """A partition's last committed state."""

    head: Head
    #: These are by desk. A reader of `states_only` has no ids, profiles, lists or waiting.
    states: dict[str, DeskState] = field(default_factory=dict)
    seen: dict[str, SeenIds] = field(default_factory=dict)
    profile_stores: dict[str, ProfileStore] = field(default_factory=dict)
    listings: dict[str, dict[int, Listing]] = field(default_factory=dict)

    def desk(self, name: str, bundle: Bundle) -> Desk:
        tables = self.seen.get(name), self.profile_stores.get(name), Lists(self.listings.get(name))
        return Desk(self.states[name], bundle, self.head.completion_rule, *tables)


class _DeskSoFar:
    """A desk whose state has been read, while its ids and entities are still being gathered."""

    def __init__(self, piece: DeskPiece) -> None:
        self.total = piece.ids_seen
        self.first = max(0, self.total - (piece.ids_remembered or _IDS_UP_TO_FORMAT_2))
        self.ids = [""] * (self.total - self.first)
        self.profiles = {state.number: Profile(state) for state in piece.state.profiles}
        self._waiting: dict[int, Undecided | None] = {}
        self._listings: dict[int, Listing | None] = {}
        self._listing_count = piece.listings

    @property
    def listings(self) -> dict[int, Listing]:
        return {key: each for key, each in self._listings.items() if each}

    def take(self, piece: IdsPiece | EntitiesPiece | WaitingPiece | ListsPiece) -> None:
        if isinstance(piece, WaitingPiece):
            for number, each in piece.waiting.items():
                self._waiting.setdefault(number, each)
            return
        if isinstance(piece, ListsPiece):
            for key, listing in piece.listings.items():
                self._listings.setdefault(key, listing)
            return
        profile = self.profiles.get(abs(piece.profile))  # The desk may have dropped it since.
        if isinstance(piece, EntitiesPiece):
            if profile:
                profile.load_entities(np.frombuffer(piece.entities, ENTITY))
        elif isinstance(piece.ids, list):
            self.load_ids(piece.start, piece.ids)
        elif profile:
            window = profile.event_ids if piece.profile > 0 else profile.verdict_ids
            window.load(piece.start, np.frombuffer(piece.ids, "<u8"))

    def finish(self, state: DeskState) -> None:
        """Raise ValueError unless all that the state counts was found."""
        for profile in self.profiles.values():
            profile.finish_loading()
        if not all(self.ids):
            raise ValueError("some of its ids are missing")
        state.waiting |= {each.id: each for _, each in sorted(self._waiting.items()) if each}
        if len(state.waiting) != state.waiting_count:
            raise ValueError("some of its waiting transactions are missing")
        if len(self.listings) != self._listing_count:
            raise ValueError("some of its listings are missing")

    def load_ids(self, start: int, ids: list[str]) -> None:
        kept, place = ids[max(0, self.first - start) :], max(0, start - self.first)
        self.ids[place : place + len(kept)] = kept


class Reader:
    """Give it records, the latest first, until it is `done`. Then ask for the `result`."""

    def __init__(self, where: str, *, states_only: bool = False) -> None:
        """`where` names the topic and the partition in messages."""
        self._where, self._states_only = where, states_only
        self._saved: Saved | None = None
        #: The generation of each part that is still to be found, by its key.
        self._wanted: dict[bytes, int] = {}
        self._desks: dict[str, _DeskSoFar] = {}
        self._first_format: dict[int, FirstFormatPart] = {}

    @property
    def done(self) -> bool:
        if self._saved is None:
            return False
        all_states = 0 < self._saved.head.desks == len(self._saved.states)
        return not self._wanted or (self._states_only and all_states)

    def take(self, key: bytes | None, value: bytes | None) -> None:
        if self._saved is None:
            # A mirror may end in parts whose head it has not copied yet.
            if key == HEAD_KEY:
                self.start(read_head(value, self._where))
        elif key in self._wanted:
            part = read_part(key, value, self._where)
            if part and part.generation == self._wanted[key]:
                del self._wanted[key]
                if isinstance(part, Part):
                    self._take_pieces(self._saved, part)
                else:
                    self._first_format[int(key.removeprefix(b"part-"))] = part

    def start(self, head: Head) -> None:
        """Read the state that this head closes. Without this call, it is the latest head's."""
        self._saved = Saved(head)
        for generation, parts, slot in (
            (head.generation, head.parts, head.slot),
            (head.generation - 1, head.earlier_parts, head.earlier_slot),
        ):
            keys = (part_key(slot, number) for number in range(parts))
            self._wanted |= dict.fromkeys(keys, generation)

    def _take_pieces(self, saved: Saved, part: Part) -> None:
        try:
            for piece in map(_decode_piece, reversed(part.pieces)):
                if isinstance(piece, DeskPiece):
                    self._take_desk(saved, piece)
                elif not self._states_only:
                    self._desks[piece.desk].take(piece)
        except (ValueError, KeyError) as error:
            raise damaged(self._where, f"a part cannot be read ({error})") from None

    def _take_desk(self, saved: Saved, piece: DeskPiece) -> None:
        if (name := piece.state.name) not in saved.states:
            saved.states[name] = piece.state
            if not self._states_only:
                self._desks[name] = _DeskSoFar(piece)

    def result(self) -> Saved | None:
        """None if there was no head."""
        saved = self._saved
        if saved is None:
            return None
        if not self.done:
            total = saved.head.parts + saved.head.earlier_parts
            raise damaged(
                self._where, f"{total - len(self._wanted)} of its {total} parts are there"
            )
        self._take_first_format(saved)
        for name, desk in self._desks.items():
            try:
                desk.finish(saved.states[name])
            except ValueError as error:
                raise damaged(self._where, f"in desk {name!r}, {error}") from None
            saved.seen[name] = SeenIds(desk.ids, desk.total)
            saved.profile_stores[name] = ProfileStore(desk.profiles.values())
            saved.listings[name] = desk.listings
        return saved

    def _take_first_format(self, saved: Saved) -> None:
        """Its ids have no numbers, so they are counted from the start of its generation."""
        states, seen = dict[str, DeskState](), dict[str, list[str]]()
        for _, part in sorted(self._first_format.items()):
            seen.setdefault(part.desk, []).extend(part.seen)
            states |= {part.desk: part.state} if part.state else {}
        for name, state in states.items():
            self._take_desk(saved, DeskPiece(state, len(seen[name])))
            if not self._states_only:
                self._desks[name].load_ids(0, seen[name])


def rebuild(records: Iterable[tuple[bytes, bytes]], where: str) -> Saved | None:
    """Read keys and values that are in the order in which they were written."""
    reader = Reader(where)
    for key, value in reversed(list(records)):
        reader.take(key, value)
    return reader.result()


def states_in(key: bytes | None, value: bytes | None, where: str) -> list[DeskState]:
    """The desks' states in one record, for readers that only follow along."""
    part = read_part(key, value, where)
    if not isinstance(part, Part):
        return [part.state] if part and part.state else []
    pieces = map(_decode_piece, part.pieces)
    return [piece.state for piece in pieces if isinstance(piece, DeskPiece)]
