"""Finds the desk of each event in a batch, and reads the events that hold no transaction."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from casegate_engine.decoding.batch import Batch
from casegate_engine.decoding.fields import Fields, as_values
from casegate_engine.decoding.formats import Decoded, PassedOver
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.inputs import Activate, Event, Label, Remember, ReviewEnded
from casegate_engine.desk.lists import ListChange
from casegate_engine.pipeline.events import (
    PROFILE_EVENT_FIELDS,
    PROFILE_EVENTS,
    read_control,
    read_desk,
    read_profile_event,
)
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.errors import BundleError, quoted


class Stretch(NamedTuple):
    """Consecutive events for one desk: transactions, or a single event of another kind."""

    #: Their places in the batch.
    places: range
    desk: Desk | None
    #: None where they hold transactions, which are read when they are assessed.
    event: Event | ValidationError | None


@dataclass
class Routed:
    """Events and their desks, up to one that changes how the rest are read or scored."""

    #: The place after its last event. Those that are skipped or misrouted are in no stretch.
    end: int = 0
    stretches: list[Stretch] = field(default_factory=list)
    #: By desk, the places of the events that hold a transaction, including `profile_events`.
    to_assess: defaultdict[Desk, list[int]] = field(default_factory=lambda: defaultdict(list))
    #: By place, the labels and remembered transactions. They update profiles, and get no decision.
    profile_events: dict[int, Label | Remember] = field(default_factory=dict)
    #: The place and desk of each event whose desk lives on another partition.
    misrouted: list[tuple[int, str]] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)
    #: The next event would open a desk whose bundle cannot be read.
    fault: BundleError | None = None


def route(
    batch: Batch,
    decoded: Decoded,
    serves: Callable[[str], bool],
    desk_named: Callable[[str, int], Desk | None],
) -> Iterator[Routed]:
    """Give each event its desk, and stop at a bundle that cannot be read.

    The desks must be stepped through what is yielded, before more is asked for.

    `desk_named` takes a desk's name and the event's offset or line. It returns None if the desk
    has no bundle.
    """
    routed, fields, unknown = Routed(), decoded.fields, set[str]()
    addresses, kinds = (as_values(fields.column(name)) for name in ("_desk", "_event"))
    outer_names = PROFILE_EVENT_FIELDS if any(kinds) else ()
    outer_columns = {name: as_values(fields.column(name)) for name in outer_names}

    def read(places: range, desk: Desk) -> Event | ValidationError | None:
        first, kind = places[0], kinds[places[0]]
        if kind is not None:
            received_at = batch.received_at[first]
            if kind not in PROFILE_EVENTS:
                return read_control(decoded.values[first], received_at, desk.bundle)
            outer_fields = {name: values[first] for name, values in outer_columns.items()}
            found = read_profile_event(outer_fields, received_at, desk.bundle)
            if isinstance(found, ValidationError):
                return found
            routed.profile_events[first] = found
        routed.to_assess[desk] += places
        return None

    for places in _cut(fields, addresses, kinds):
        first, desk, event = places[0], None, None
        name = read_desk(addresses[first]) if fields.valid[first] else decoded.error(first)
        if isinstance(name, ValidationError):
            routed.stretches.append(Stretch(places, None, name))
        elif isinstance(name, PassedOver):
            routed.passed_over[name.kind] += 1
        elif not serves(name):
            routed.misrouted += [(place, name) for place in places]
        else:
            try:
                desk = None if name in unknown else desk_named(name, batch.positions[first])
            except BundleError as error:
                routed.fault = error
                break
            if desk:
                event = read(places, desk)
            else:
                unknown.add(name)
                event = _unknown_desk(name)
            routed.stretches.append(Stretch(places, desk, event))
        routed.end = places.stop
        if desk and _changes_assessments(event, desk):
            yield routed
            routed = Routed(places.stop)
    yield routed


def _changes_assessments(event: Event | ValidationError | None, desk: Desk) -> bool:
    if type(event) is ReviewEnded and event.verdict == "fraud":
        return bool(desk.profile_store.profiles)
    return type(event) in (Activate, ListChange)


def _unknown_desk(name: str) -> ValidationError:
    detail = f"desk {quoted(name, 70)} has no bundle; publish one for it"
    return ValidationError("unknown_desk", detail, desk=name)


def _cut(fields: Fields, addresses: list[object], kinds: list[object]) -> Iterator[range]:
    """Cut a batch so that only consecutive transactions for one desk stay together."""
    starts = ~fields.valid
    if fields.has("_event"):
        starts |= [kind is not None for kind in kinds]
    starts[1:] |= starts[:-1].copy()
    if fields.has("_desk") and len(starts) > 1:
        # Only texts are compared. Python takes 1 and true for equal, and their dead letters differ.
        starts[1:] |= [
            this is not last and (type(this) is not str or this != last)
            for last, this in pairwise(addresses)
        ]
    starts[0] = True
    return starmap(range, pairwise([*np.flatnonzero(starts).tolist(), len(starts)]))
