"""One profile: its tables in memory, and the pieces of them that the changelog stores."""

from typing import Any

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from casegate_engine.model.profiles import index, kernel
from casegate_engine.model.profiles.entity import ENTITY
from casegate_engine.model.profiles.id_window import IdWindow
from casegate_engine.model.profiles.keys import Hashes
from casegate_engine.model.profiles.statistics import STATISTICS
from casegate_engine.schema.settings import ProfileSettings
from casegate_engine.values.arrays import Floats


class ProfileState(Struct):
    """All of a profile but its entities and its windows of ids. It is part of a desk's state."""

    #: Unique among all the profiles that its desk has ever had.
    number: int
    settings: ProfileSettings
    #: The zone whose days `age_days` counts in.
    timezone: str
    #: The `identity` of the profile whose entities it counts, if there is one.
    partner: tuple[str, ...] = ()
    #: The desk's clock when its bundle stopped using this profile, or None while it does.
    unused_since: float | None = None
    #: The serial number of the entity that has gone longest without an event.
    oldest_serial: int = 0
    # The fields of `kernel.PROGRESS`.
    entities: int = 0
    counted: int = 0
    began_at: float = 0.0
    latest_at: float = 0.0
    filled_from: float = 0.0
    filled_until: float = 0.0
    warm_seconds: float = 0.0
    labels: int = 0
    jumped_to: float = field(default=0.0, name="leapt_to")
    warm_before_jump: float = field(default=0.0, name="warm_before_leap")
    labels_began_at: float = 0.0
    labels_latest_at: float = 0.0
    labels_filled_from: float = 0.0
    labels_filled_until: float = 0.0
    verdicts: int = 0

    def __post_init__(self) -> None:
        if self.labels and not (self.labels_latest_at or self.labels_filled_until):
            # State format 2 kept the same spans for payments and labels.
            self.labels_began_at, self.labels_latest_at = self.began_at, self.latest_at
            self.labels_filled_from, self.labels_filled_until = self.filled_from, self.filled_until


class Profile:
    """The entities of one kind. To restore one: make it, load its pieces, and `finish_loading`."""

    def __init__(self, state: ProfileState) -> None:
        self.state = state
        self.event_ids = IdWindow(kernel.WINDOW_EVENTS, lambda: state.counted)
        self.verdict_ids = IdWindow(kernel.WINDOW_EVENTS, lambda: state.verdicts)
        self._tables = self._blank_tables()
        #: How many past events the last `advance` skipped, as their time was covered.
        self.skipped = 0

    def advance(self, events: kernel.Events, keys: Hashes, partners: Hashes, rows: int) -> Floats:
        """Take events, and return the (rows, statistics) matrix of those that want one."""
        statistics = np.empty((rows, len(STATISTICS)), np.float32)
        self.skipped = kernel.advance(self._tables, events, keys, partners, statistics)
        self._note_progress()
        return statistics

    def resize(self) -> None:
        """Follow a change of `max_entities`, keeping the most recently used."""
        old, size = self._tables, self.state.settings.max_entities
        if size != len(old.entities) - 1:
            kept = old.entities[kernel.changed_since(old, 0)[:size]]
            self._tables = self._blank_tables()
            kernel.merge(self._tables, kept, 0)
            self.state.entities = len(kept)
            self._link()
            self._note_progress()

    def _note_progress(self) -> None:
        tables = self._tables
        for name, value in zip(kernel.PROGRESS.names or (), tables.progress.item(), strict=True):
            setattr(self.state, name, value)
        self.state.oldest_serial = int(tables.entities["serial"][tables.recency.newer[0]])

    def entities_changed_since(self, serial: int) -> NDArray[Any]:
        return self._tables.entities.take(kernel.changed_since(self._tables, serial))

    def entities_from(self, least_key: int, count: int) -> tuple[NDArray[Any], bool]:
        """About `count` entities with the lowest keys from `least_key` up, and if more follow."""
        slots, more = index.slots_from(self._tables.index, np.uint64(least_key), count)
        return self._tables.entities.take(slots), more

    def load_entities(self, entities: NDArray[Any]) -> None:
        kernel.merge(self._tables, entities.copy(), self.state.oldest_serial)

    def finish_loading(self) -> None:
        """Raise ValueError unless all that the state counts was loaded."""
        has_ids = self.event_ids.finish_loading() and self.verdict_ids.finish_loading()
        if self._tables.progress["entities"][0] != self.state.entities or not has_ids:
            raise ValueError(f"part of profile {self.state.settings.name!r} is missing")
        self._link()

    def _link(self) -> None:
        """Put freshly merged entities in their order of use, and take up the state's progress."""
        tables = self._tables
        serials = tables.entities["serial"][1 : self.state.entities + 1]
        index.link_in_order(tables.recency, np.argsort(serials) + 1)
        tables.progress[0] = tuple(getattr(self.state, n) for n in kernel.PROGRESS.names or ())

    def _blank_tables(self) -> kernel.Tables:
        size = self.state.settings.max_entities
        return kernel.Tables(
            np.zeros(1, kernel.PROGRESS),
            np.zeros(size + 1, ENTITY),
            index.new_index(size),
            index.new_recency(size),
            self.event_ids.index,
            self.verdict_ids.index,
        )
