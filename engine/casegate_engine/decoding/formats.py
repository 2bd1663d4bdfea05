"""The one place where raw events become fields, whatever format they were sent in."""

from collections.abc import Sequence
from typing import Protocol

from casegate_engine.decoding.fields import Fields
from casegate_engine.decoding.json_object import parse
from casegate_engine.records import Refusal


class Format(Protocol):
    """A way of wrapping or encoding events. All that follows it reads plain JSON only."""

    def as_json(self, raw: bytes, /) -> bytes | Refusal:
        """The event as one plain JSON object, or why it cannot be read."""


class Decoded:
    """A batch of events as plain JSON, and the fields in them."""

    def __init__(self, values: Sequence[bytes], event_format: Format | None = None) -> None:
        """Without a format, the values are taken to be plain JSON already."""
        self._refusals: dict[int, Refusal] = {}
        if event_format:
            plain = list(map(event_format.as_json, values))
            self._refusals = {at: it for at, it in enumerate(plain) if isinstance(it, Refusal)}
            values = [each if isinstance(each, bytes) else b"" for each in plain]
        self.values = values
        self.fields = Fields(values)

    def refusal(self, index: int) -> Refusal:
        """Say what is wrong with an event that `fields.valid` marks as invalid."""
        found = self._refusals.get(index) or parse(self.values[index])
        return found if isinstance(found, Refusal) else Refusal("not_json", "send one JSON object")
