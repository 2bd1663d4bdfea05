"""An event loop on a simulated clock, which jumps to the next timer instead of waiting."""

import asyncio
import selectors


class _Jumping(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "Every task waits for another, and none for time."
        self.now += timeout
        return []


class SimulatedLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.clock = _Jumping()
        super().__init__(self.clock)
        self._clock_resolution = 1e-6  # A float that counts months has no nanoseconds.

    def time(self):
        return self.clock.now
