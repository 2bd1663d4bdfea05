"""The one compiled pass that keeps a profile, for training, replay, the worker and the audit.

1. Events are taken in order. A transaction first reads its entity, and then changes it.
2. An event counts once. A profile knows the last `WINDOW_EVENTS` that it counted by their ids.
3. Once ids have left that window, a past event is also skipped if its time lies in a span that
   the profile has already covered. So a second warm-up counts nothing twice. Labels have spans of
   their own, since a desk may have seen months of payments and no label.
4. An event with an empty key changes nothing, and its statistics are missing.
5. A full profile forgets the entity that has gone longest without an event.
6. A jump in time is undone by a live payment from well before it, and not by a label, since those
   come late. An entity that took the wrong time has lost its recent counts, and goes on from now.
7. A verdict of fraud counts as that label. The payment's other labels are then skipped, which may
   come months later, so verdicts have a window of their own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casegate_engine.model.profiles.entity import add_label, add_payment, read_statistics, turn_back
from casegate_engine.model.profiles.index import (
    Index,
    Recency,
    assign,
    find,
    link_as_newest,
    unlink,
)
from casegate_engine.model.profiles.keys import Hashes, mix
from casegate_engine.values.arrays import Flags, Floats, Integers, compiled, inlined
from casegate_engine.values.daytime import DAY, HOUR, MONTH

WINDOW_EVENTS = 200_000
_JUMP_SECONDS = 12 * HOUR
#: The kinds of event.
PAYMENT, FRAUD_LABEL, CLEAN_LABEL, FRAUD_VERDICT = range(4)

PROGRESS = np.dtype(
    [
        ("entities", "i8"),
        # How many events were counted, which is also the serial number of the latest.
        ("counted", "i8"),
        # The span of time since the profile began to be kept, and the span before that which
        # warm-ups have filled in since. All are 0 until there is such an event.
        ("began_at", "f8"),
        ("latest_at", "f8"),
        ("filled_from", "f8"),
        ("filled_until", "f8"),
        # How much history it has seen. A gap between events adds its length, up to a day. A gap of
        # two days adds nothing, and one of five days takes away three.
        ("warm_seconds", "f8"),
        ("labels", "i8"),
        # Where time last jumped to, until the jump is undone, and the warmth before it.
        ("jumped_to", "f8"),
        ("warm_before_jump", "f8"),
        # The span of the labels that came live, and that of those which came in warm-ups.
        ("labels_began_at", "f8"),
        ("labels_latest_at", "f8"),
        ("labels_filled_from", "f8"),
        ("labels_filled_until", "f8"),
        ("verdicts", "i8"),
    ]
)


class Tables(NamedTuple):
    """All of one profile's memory."""

    #: (1,) of `PROGRESS`.
    progress: NDArray[Any]
    #: (slots + 1,) of `entity.ENTITY`. Slot 0 stays blank, and is what a new entity sees.
    entities: NDArray[Any]
    index: Index  # type: ignore[assignment]
    recency: Recency
    #: The ids of the latest events. Serial numbers go round its slots, from slot 1.
    window: Index
    #: Likewise, the ids of the latest payments with a verdict of fraud.
    verdicts: Index


class Events(NamedTuple):
    """Events in order, with an entry for each in every array."""

    kinds: Integers
    #: The hash of each transaction's id.
    ids: Hashes
    #: When each transaction was made, and when the event happened: for a label, that is later.
    paid_at: Floats
    times: Floats
    amounts: Floats
    #: Whether it was sent to warm the profiles.
    past: Flags
    #: Its row in the matrix of statistics, or -1 if it needs none.
    rows: Integers


@compiled(calls=[find, add_payment, mix], allocates=False)
def advance(
    tables: Tables, events: Events, keys: Hashes, partners: Hashes, statistics: Floats
) -> int:
    """Take events, and write the statistics of those that want them into (rows, statistics).

    Return how many past events were skipped by their time alone.
    """
    progress, skipped = tables.progress[0], 0
    for at, key in enumerate(keys):
        time, row = events.times[at], events.rows[at]
        if not key:
            if row >= 0:
                statistics[row] = np.nan
            continue
        slot, partner = find(tables.index, key), int(np.int64(partners[at] & np.uint64(0xFFFF)))
        if row >= 0:
            entity = tables.entities[slot]
            read_statistics(entity, time, events.amounts[at], partner, statistics[row])
        is_verdict = events.kinds[at] == FRAUD_VERDICT
        kind = FRAUD_LABEL if is_verdict else events.kinds[at]
        # A transaction, a report of its fraud and a report that it is clean each count once.
        event_id = mix(events.ids[at], np.uint64(kind))
        if find(tables.window, event_id):
            continue
        if kind != PAYMENT and find(tables.verdicts, events.ids[at]):
            continue
        if events.past[at] and _covered(tables, time, kind != PAYMENT):
            skipped += 1
            continue
        progress.counted += 1
        _remember(tables.window, progress.counted, event_id)
        _follow_jumps(progress, time, kind == PAYMENT and not events.past[at])
        _cover(progress, time)
        entity = tables.entities[_touch(tables, slot, key)]
        if max(entity.paid_at, entity.labelled_at) > progress.latest_at:
            turn_back(entity, progress.latest_at)
        entity.serial = progress.counted
        if kind == PAYMENT:
            add_payment(entity, time, events.amounts[at], partner)
            continue
        add_label(entity, time, events.paid_at[at], kind == FRAUD_LABEL)
        if is_verdict:
            progress.verdicts += 1
            _remember(tables.verdicts, progress.verdicts, events.ids[at])
        else:
            _cover_label(progress, time, events.past[at])
    return skipped


@inlined
def _remember(window: Index, serial: int, id_: np.uint64) -> None:
    assign(window, (serial - 1) % len(window.buckets) + 1, id_)


@inlined
def _covered(tables: Tables, time: float, is_label: bool) -> bool:
    """Whether a time is in a span that was counted. In a span's last hour, the ids decide."""
    progress = tables.progress[0]
    if progress.counted < len(tables.window.keys):
        return False
    if is_label:
        live = progress.labels_began_at <= time < progress.labels_latest_at - HOUR
        filled = progress.labels_filled_from <= time < progress.labels_filled_until - HOUR
    else:
        live = progress.began_at <= time < progress.latest_at - HOUR
        filled = progress.filled_from <= time < progress.filled_until - HOUR
    return bool(live or filled)


@inlined
def _follow_jumps(progress: Any, time: float, is_live_payment: bool) -> None:
    if time > progress.latest_at + _JUMP_SECONDS:
        progress.jumped_to, progress.warm_before_jump = time, progress.warm_seconds
    elif is_live_payment and time < progress.jumped_to - _JUMP_SECONDS / 2:
        progress.began_at, progress.latest_at = min(progress.began_at, time), time
        progress.jumped_to, progress.warm_seconds = 0.0, progress.warm_before_jump
        progress.labels_latest_at = min(progress.labels_latest_at, time)


@inlined
def _cover(progress: Any, time: float) -> None:
    if progress.counted == 1:
        progress.began_at = progress.latest_at = time
    if time >= progress.began_at - HOUR:
        gap, progress.latest_at = time - progress.latest_at, max(progress.latest_at, time)
    else:
        if not progress.filled_until:
            progress.filled_from = progress.filled_until = time
        gap, progress.filled_until = time - progress.filled_until, max(progress.filled_until, time)
        progress.filled_from = min(progress.filled_from, time)
    if gap > 0:
        warm_seconds = progress.warm_seconds + min(gap, 2 * DAY - gap)
        progress.warm_seconds = min(max(warm_seconds, 0.0), 12 * MONTH)


@inlined
def _cover_label(progress: Any, time: float, past: bool) -> None:
    progress.labels += 1
    if past:
        if not progress.labels_filled_until or time < progress.labels_filled_from:
            progress.labels_filled_from = time
        progress.labels_filled_until = max(progress.labels_filled_until, time)
    else:
        if not progress.labels_latest_at:
            progress.labels_began_at = time
        progress.labels_latest_at = max(progress.labels_latest_at, time)


@inlined
def _touch(tables: Tables, slot: int, key: np.uint64) -> int:
    """Make an entity the most recently used, and return its slot. A new one gets a blank slot."""
    progress = tables.progress[0]
    if slot:
        unlink(tables.recency, slot)
    else:
        if progress.entities < len(tables.entities) - 1:
            progress.entities += 1
            slot = progress.entities
        else:
            slot = tables.recency.newer[0]
            unlink(tables.recency, slot)
        assign(tables.index, slot, key)
        tables.entities[slot] = tables.entities[0]
        tables.entities[slot].key = key
    link_as_newest(tables.recency, slot)
    return slot


@compiled()
def changed_since(tables: Tables, serial: int) -> Integers:
    """The slots of the entities that changed after this serial number."""
    found, slot = [], tables.recency.older[0]
    while slot and tables.entities[slot].serial > serial:
        found.append(slot)
        slot = tables.recency.older[slot]
    return np.array(found, np.int32)


@compiled(calls=[find])
def merge(tables: Tables, entities: NDArray[Any], oldest_serial: int) -> None:
    """Take stored entities in any order, keeping the latest version of each.

    One that last changed before `oldest_serial` has been forgotten, or has a later version.
    """
    progress = tables.progress[0]
    for entity in entities:
        if entity.serial < oldest_serial:
            continue
        slot = find(tables.index, entity.key)
        if not slot and progress.entities < len(tables.entities) - 1:
            progress.entities += 1
            slot = progress.entities
            assign(tables.index, slot, entity.key)
        if slot and entity.serial > tables.entities[slot].serial:
            tables.entities[slot] = entity
