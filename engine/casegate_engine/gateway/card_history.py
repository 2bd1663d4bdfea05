"""The latest transactions of each card, which is the entity of the bundle's first profile."""

from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from casegate_engine.decoding.fields import Rows, as_values
from casegate_engine.decoding.formats import Decoded, Format
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.profiles.keys import EMPTY, entity_keys
from casegate_engine.pipeline.events import read_desk
from casegate_engine.pipeline.transactions import read_transactions

_KEPT_FOR_A_CARD = 6


def cards_in(
    events: Sequence[bytes], desk: str, bundle: Bundle, event_format: Format | None
) -> dict[str, int]:
    """By id, the card of each of a desk's transactions. It may block, on a schema or a kernel."""
    config = bundle.config
    if not (config.profiles and events):
        return {}
    if event_format:
        event_format.prepare(events)
    fields = Decoded(events, event_format).fields
    pairs = zip(*(as_values(fields.column(name)) for name in ("_desk", "_event")), strict=True)
    is_own = fields.valid & [kind is None and read_desk(name) == desk for name, kind in pairs]
    rows = Rows(fields, np.flatnonzero(is_own), np.zeros(is_own.sum(), bool))
    found = read_transactions(rows, np.full(len(rows), np.inf), bundle)
    usable = np.ones(len(rows), bool)
    usable[list(found.errors)] = False
    keys = entity_keys(
        rows.take(usable), found.times[usable], config.profiles[0], config.desk.timezone
    )
    cards = zip(np.flatnonzero(usable).tolist(), keys.tolist(), strict=True)
    return {found.ids[row]: key for row, key in cards if key != EMPTY}


class CardHistory:
    def __init__(self) -> None:
        self._ids = OrderedDict[int, tuple[str, ...]]()

    def add(self, cards: dict[str, int], most_cards: int) -> None:
        for id_, card in cards.items():
            earlier = self._ids.pop(card, ())
            self._ids[card] = earlier if id_ in earlier else (id_, *earlier)[:_KEPT_FOR_A_CARD]
        while len(self._ids) > most_cards:
            self._ids.popitem(last=False)

    def ids(self, card: int) -> tuple[str, ...]:
        """The latest first."""
        return self._ids.get(card, ())
