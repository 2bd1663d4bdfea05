"""Keeps the desk's head count equal to the analysts who are signed on.

Each staffing event names its gateway, and is repeated every few seconds while anyone is signed on.
The desk's state thus shows every gateway which of them serves the page. If that one falls silent,
another may serve it, and any of them signs its analysts off.
"""

import math

from casegate_engine.desk.state import DeskState

_SIGNATURE = "the analysts' page at "
_REPEAT_SECONDS, _SILENT_SECONDS = 5, 15
# On taking over, pages get this long to claim their cases before any is given out or counted.
_CLAIM_SECONDS = 4


class HeadCount:
    def __init__(self, address: str) -> None:
        self.signature = _SIGNATURE + address
        #: The address of another gateway that serves the page.
        self.rival: str | None = None
        self._is_staffed_by_a_page = False
        self._staffing: tuple[object, ...] | None = None
        self._staffing_seen_at = self._claims_until = self._sent_at = -math.inf
        self._sent = 0

    def see(self, state: DeskState, now: float) -> None:
        by, is_first = state.staffed_by or "", self._staffing is None
        if (staffing := (by, state.staffed_at, state.analysts)) != self._staffing:
            self._staffing, self._staffing_seen_at = staffing, now
        self._is_staffed_by_a_page = by.startswith(_SIGNATURE) and bool(state.analysts)
        is_alive = self._is_staffed_by_a_page and now - self._staffing_seen_at < _SILENT_SECONDS
        self.rival = by.removeprefix(_SIGNATURE) if is_alive and by != self.signature else None
        if self.rival or (is_first and by.startswith(_SIGNATURE)):
            self._claims_until, self._sent = now + _CLAIM_SECONDS, 0

    def awaits_claims(self, now: float) -> bool:
        return now < self._claims_until

    def is_due(self, signed_on: int, now: float) -> bool:
        """Whether to send this head count now."""
        is_repeated = bool(signed_on) or self._is_staffed_by_a_page
        is_due = signed_on != self._sent or (is_repeated and now - self._sent_at >= _REPEAT_SECONDS)
        return is_due and not self.awaits_claims(now)

    def note_sent(self, signed_on: int, now: float) -> None:
        self._sent, self._sent_at = signed_on, now
