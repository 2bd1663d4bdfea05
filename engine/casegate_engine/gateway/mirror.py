"""What the gateway knows of its desk. A link keeps it current, and the routes only read it."""

import asyncio
import time
from collections.abc import Sequence

from casegate_engine.decoding.formats import Format
from casegate_engine.desk.state import DeskState
from casegate_engine.gateway.answers import Answers, answers_needed
from casegate_engine.gateway.card_history import CardHistory, cards_in
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.pipeline.refusals import MAX_SECONDS_AHEAD

# While the worker is away its clock stands still, and transactions wait for it. An event that was
# dated far ahead of them could make them all stale.
_MOST_SECONDS_AHEAD = 60


class Mirror:
    def __init__(self, desk: str, bundle: Bundle) -> None:
        self.desk, self.bundle = desk, bundle
        self.state = DeskState(desk, bundle.id, bundle.id)
        self.answers = Answers(desk, answers_needed(bundle.config))
        self.card_history = CardHistory()
        #: How the worker reads the input, and whether it takes reports of completions.
        self.event_format: Format | None = None
        self.takes_completions = True
        #: Set once it holds every answer from before the gateway started.
        self.is_caught_up = asyncio.Event()
        #: Set once an analyst has signed on. Until then, nobody needs the card history.
        self.is_reviewed = asyncio.Event()
        #: Why it is not current, in words.
        self.trouble: str | None = "The gateway is reading the desk's latest records."
        self._clock, self._clock_moved_at = 0.0, time.monotonic()

    def take_state(self, state: DeskState, bundle: Bundle) -> None:
        self.state, self.bundle = state, bundle
        self.answers.most, self.answers.open_cases = answers_needed(bundle.config), state.cases
        if state.clock != self._clock:
            self._clock, self._clock_moved_at = state.clock, time.monotonic()

    async def take_events(self, events: Sequence[bytes]) -> None:
        self.card_history.add(await self.cards_in(events), self.bundle.config.desk.remembered_ids)

    async def cards_in(self, events: Sequence[bytes]) -> dict[str, int]:
        return await asyncio.to_thread(cards_in, events, self.desk, self.bundle, self.event_format)

    def now(self) -> float:
        """The time on the desk's clock, which need not be a calendar's."""
        since = min(time.monotonic() - self._clock_moved_at, _MOST_SECONDS_AHEAD)
        return round(min(self._clock + since, time.time() + MAX_SECONDS_AHEAD - 1), 3)
