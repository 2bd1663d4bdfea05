"""What the state topic holds.

Each Kafka transaction writes some *parts* and then the *head*, which holds the next input offset.
A part is a list of *pieces*: a desk's state, a run of ids, some entities, some listings, or some
of the transactions that wait.

A transaction writes what it changed. So that a restore need not read the topic from its start,
parts are grouped in *generations*, and each begins with an *incremental snapshot*: for a while,
every transaction also copies a little of the unchanged state. When the snapshot is complete, the
generation before is no longer needed. No transaction ever rewrites all of the state.

A part's key is its number in its generation, and that generation's *slot*. Two slots take turns, so
a generation overwrites the one before last, and compaction bounds the topic. The first generation
of each day has a slot of its own, for eight days. When its snapshot is complete, its head is also
written as a *checkpoint*, from which an audit can start after retention has cut the input.

A restore uses no offset of this topic, so a mirrored copy works as well as the original.

In format 1, parts were JSON, and a generation began with all of the state in one transaction.
It is migrated in place, by treating it as the generation before the first snapshot. Format 2 kept
the waiting transactions inside the desk's state, and they move to pieces when that is next written.
It opens with the defaults of the fields that format 3 adds.
"""

from typing import Literal, TypeVar

import msgspec
from msgspec import Struct, field, structs

from casegate_engine.decoding.format_names import FormatName
from casegate_engine.desk.lists import Listing
from casegate_engine.desk.state import CompletionRule, DeskState, Undecided
from casegate_engine.values.errors import CasegateError, LostStateError

STATE_FORMAT = 3
HEAD_KEY = b"head"
CHECKPOINT_PREFIX = b"checkpoint-"
ENDING_KEY = b"ending"

#: One of a desk's tables: the desk's name, a number as in `IdsPiece`, and which table.
TableName = tuple[str, int, Literal["entities", "ids", "lists", "waiting"]]
Stored = TypeVar("Stored")


class Snapshot(Struct, frozen=True):
    """How far a snapshot has come. Tables are copied in the order of their names."""

    table: TableName = ("", 0, "ids")
    #: The least key or number, or one past the latest id, that is still to copy. None at the
    #: table's start.
    position: int | None = None


class SourceProgress(Struct, frozen=True):
    """How far the user's own topic has been taken in. The dictionaries are by its partitions."""

    topic: str
    desk: str
    #: Where reading began, and where it goes on.
    first_offsets: dict[int, int]
    next_offsets: dict[int, int]
    #: For the audit: how many records between the two were dead letters, and their format.
    dead_letters: dict[int, int] = {}
    format_name: FormatName = field(default="json", name="event_format")


class Moved(Struct, frozen=True):
    """The desks were carried to another prefix, and must not be served here again."""

    prefix: str
    #: In partition 0: how far each partition's unread events have been carried there too.
    carried_offsets: dict[int, int] = {}


class Ending(Struct, frozen=True):
    """How a partition's last Kafka transaction ended, noted while its markers may be missing."""

    committed: bool
    #: Where this partition of the state ended then. A later record makes the note out of date.
    state_end: int


class Head(Struct, frozen=True):
    """The last record of each transaction. It is JSON, so that any release can read its format."""

    format: int
    #: These stay as they were when the partition was first served.
    events_topic: str
    partitions: int
    completion_rule: CompletionRule = field(name="reviews")
    first_offset: int
    next_offset: int
    desks: int = 0
    generation: int = 0
    #: How many parts this generation has, and its slot. Format 1 had none.
    parts: int = 0
    slot: str = ""
    #: None once the snapshot is done. Until then, the generation before is needed too.
    snapshot: Snapshot | None = field(default=None, name="sweep")
    earlier_parts: int = 0
    earlier_slot: str = ""
    #: The day, since the epoch, of the latest generation that leaves a checkpoint.
    checkpoint_day: int = 0
    #: The next generation starts after about so many more bytes of changes.
    bytes_left: int = 0
    #: How the events are wrapped, for the audit.
    format_name: FormatName = field(default="json", name="event_format")
    source: SourceProgress | None = None
    #: Set if the desks did not begin here, but were carried in or rebuilt, in words for the audit.
    origin: str | None = None
    moved: Moved | None = None
    #: What the worker warned of at the time, for the live page.
    warnings: tuple[str, ...] = ()
    #: The prefix from which desks are being carried in, until that is done.
    awaited_from: str | None = None
    #: The input before this offset was decided by an earlier release, whose rules differed.
    upgraded_at: int = 0

    def upgraded(self) -> "Head":
        """This head in the present format."""
        if self.format == STATE_FORMAT:
            return self
        return structs.replace(self, format=STATE_FORMAT, upgraded_at=self.next_offset)


class DeskPiece(Struct, tag="desk", array_like=True):
    """Follows all other pieces of its desk in a transaction, so is met first when reading back."""

    state: DeskState
    ids_seen: int
    #: How many of them it remembers. Up to format 2, that was the last 100,000.
    ids_remembered: int | None = None
    listings: int = 0


class IdsPiece(Struct, tag="ids", array_like=True):
    """Consecutive ids: a desk's own as texts, or a profile's as little-endian 64-bit hashes."""

    desk: str
    #: 0 for the desk's own, a profile's number for its events, or minus that for its verdicts.
    profile: int
    #: The number of the first.
    start: int
    ids: list[str] | bytes


class EntitiesPiece(Struct, tag="entities", array_like=True):
    """An array of `profiles.entity.ENTITY`."""

    desk: str
    profile: int
    entities: bytes


class WaitingPiece(Struct, tag="waiting", array_like=True):
    """By their numbers, transactions that wait, or None for those that no longer do."""

    desk: str
    waiting: dict[int, Undecided | None]


class ListsPiece(Struct, tag="lists", array_like=True):
    """By their keys, listings, or None for values that were taken off."""

    desk: str
    listings: dict[int, Listing | None]


Piece = DeskPiece | IdsPiece | EntitiesPiece | WaitingPiece | ListsPiece


class Part(Struct, array_like=True):
    """One record, in MessagePack. Its pieces are decoded only if its generation is needed."""

    generation: int
    pieces: list[msgspec.Raw]


class FirstFormatPart(Struct):
    generation: int
    desk: str
    seen: list[str] = []
    state: DeskState | None = None


class _Versioned(Struct):
    format: int


def part_key(slot: str, number: int) -> bytes:
    return f"part-{slot}-{number}".encode() if slot else b"part-%d" % number


def read_part(key: bytes | None, value: bytes | None, where: str) -> Part | FirstFormatPart | None:
    """None for a record that is no part."""
    if not (key and key.startswith(b"part-")):
        return None
    return (
        decode(value, FirstFormatPart, where)
        if key.count(b"-") == 1
        else decode(value, Part, where)
    )


def read_head(value: bytes | None, where: str) -> Head:
    if (version := decode(value, _Versioned, where).format) > STATE_FORMAT:
        raise CasegateError(
            f"The state in {where} has the newer format {version}. Upgrade casegate."
        )
    return decode(value, Head, where)


def decode(value: bytes | None, kind: type[Stored], where: str) -> Stored:
    """Decode a value as JSON if it is an object, and otherwise as MessagePack."""
    value = value or b""
    try:
        if value.startswith(b"{"):
            return msgspec.json.decode(value, type=kind)
        return msgspec.msgpack.decode(value, type=kind)
    except ValueError as error:
        raise damaged(where, str(error)) from None


def damaged(where: str, cause: str) -> LostStateError:
    return LostStateError(
        f"The state in {where} is damaged: {cause}. The topic needs cleanup.policy=compact, and no "
        "other writer. Restore it from a mirror, or run `casegate migrate --rebuild`."
    )
