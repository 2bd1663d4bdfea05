"""How far a desk's arrivals are running above the forecast. It is part of the desk's state."""

from msgspec import Struct

from casegate_engine.values.daytime import DAY, HOUR

# The forecast counts as so many arrivals that came just as expected.
_PRIOR_ARRIVALS = 30.0
_LEAST_FACTOR, _MOST_FACTOR = 0.5, 100.0
_SHORTEST_MEMORY_SECONDS = 4 * HOUR


class Surge(Struct, gc=False):
    #: When the present stretch of counting began, and how many have come in it.
    since: float | None = None
    count: int = 0
    #: Totals over the earlier stretches, which fade.
    seen: float = 0.0
    expected: float = 0.0

    @property
    def factor(self) -> float:
        ratio = (self.seen + _PRIOR_ARRIVALS) / (self.expected + _PRIOR_ARRIVALS)
        return min(max(ratio, _LEAST_FACTOR), _MOST_FACTOR)

    def close_stretch(self, expected: float, seconds: float, wait_seconds: float) -> None:
        """Add a stretch to the totals. They fade over the longest wait, from 4 hours to a day."""
        if self.count or expected < 3:  # Otherwise the stream was down.
            fading = 1 - seconds / min(max(wait_seconds, _SHORTEST_MEMORY_SECONDS), DAY)
            self.seen = self.seen * fading + self.count
            self.expected = self.expected * fading + expected
        self.count = 0
