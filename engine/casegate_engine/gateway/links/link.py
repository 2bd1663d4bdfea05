"""What the gateway needs of a desk."""

from collections.abc import Sequence
from typing import Protocol

from casegate_engine.gateway.mirror import Mirror


class Link(Protocol):
    mirror: Mirror

    async def run(self) -> None:
        """Keep the mirror current, for ever."""

    async def send(self, events: Sequence[bytes], /) -> int:
        """Return the offset of the last, once all are in the input. It waits out any outage."""

    async def event_at(self, offset: int, /) -> bytes | None:
        """An open case's transaction, or None if it is gone. It waits out any outage."""
