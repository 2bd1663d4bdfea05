"""Moves the clock of a quiet desk on which transactions wait.

It does so by writing ticks to the input topic, so that a replay of that topic decides the same.
"""

from collections.abc import Mapping

import msgspec

from casegate_engine.desk.desk import Desk
from casegate_engine.pipeline.refusals import MAX_SECONDS_AHEAD

TICK_SECONDS = 1.0


class Ticker:
    def __init__(self) -> None:
        #: By desk: its clock, and since when it has stood there without a tick.
        self._standing: dict[str, tuple[float, float]] = {}

    def due(self, desks: Mapping[str, Desk], steady: float, wall: float) -> dict[str, bytes]:
        """The ticks to write now, by desk. `steady` is monotonic time, and `wall` the epoch's."""
        before, self._standing, ticks = self._standing, {}, {}
        for name, desk in desks.items():
            if not desk.state.waiting:
                continue
            clock, since = before.get(name, (None, steady))
            if clock != desk.state.clock:
                since = steady
            elif steady - since >= TICK_SECONDS:
                until = min(desk.state.clock + steady - since, wall + MAX_SECONDS_AHEAD - 1)
                ticks[name] = msgspec.json.encode({"_event": "tick", "_desk": name, "time": until})
                since = steady
            self._standing[name] = desk.state.clock, since
        return ticks
