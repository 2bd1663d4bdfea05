"""The formats that `--format` names. Each record is unwrapped from the outside in.

1. A registry's framing, around Avro or JSON.
2. Kafka Connect's `schema` and `payload`, whose schema says how to read decimals and times.
3. Debezium's change event, of which only a new row is a transaction.

A layer that a record lacks is skipped, so plain events can be sent among wrapped ones.
"""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, cast

import msgspec

from casegate_engine.decoding import debezium
from casegate_engine.decoding.format_names import FormatName
from casegate_engine.decoding.formats import TOMBSTONES, Format, PassedOver
from casegate_engine.decoding.framing import Framing, frame_of, require_fastavro
from casegate_engine.decoding.json_object import (
    MAX_EVENT_BYTES,
    Row,
    framing_of,
    loads,
    parse_nested,
)
from casegate_engine.decoding.logical_types import Converter
from casegate_engine.decoding.registry import Registry
from casegate_engine.decoding.schemas import SchemaWalk
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.errors import CasegateError, quoted

_TOMBSTONE = PassedOver("tombstone")
_NO_SCHEMA = b"null"

_encode = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


class _WithSchema(msgspec.Struct):
    """The schema is most of the record and hardly ever changes, so it is not parsed each time."""

    schema: msgspec.Raw
    payload: Any


_decode_with_schema = msgspec.json.Decoder(_WithSchema).decode


def format_named(name: FormatName, registry: Registry | None) -> Format | None:
    """None for plain JSON, which needs no unwrapping."""
    if name == "avro":
        if registry is None:
            raise CasegateError("Avro needs a schema registry. Give --schema-registry URL.")
        require_fastavro()
    return None if name == "json" and registry is None else Envelopes(name, registry)


def is_envelope(row: Row) -> bool:
    """Whether some format would take another event out of this one."""
    is_connect = "payload" in row and ("schema" in row or len(row) == 1)
    return is_connect or debezium.is_change(row)


class Envelopes:
    def __init__(self, name: FormatName, registry: Registry | None) -> None:
        self._name = name
        self._framing = registry and Framing(registry, debezium=name == "debezium")
        self.lacks_schemas = False

    def unprepared(self, values: Sequence[bytes]) -> bool:
        return bool(self._framing and self._framing.missing(values))

    def prepare(self, values: Sequence[bytes]) -> None:
        if self._framing:
            self._framing.prepare(values)

    def as_json(self, raw: bytes) -> bytes | ValidationError | PassedOver:
        if raw in TOMBSTONES:
            return _TOMBSTONE
        if len(raw) > MAX_EVENT_BYTES:
            return raw  # It is refused by its size, as a plain event is.
        frame = frame_of(raw) if self._framing else b""
        if self._name == "avro" and not frame and b"{" not in raw.lstrip()[:4]:
            return _unframed(raw)
        try:
            inner = self._framing.read(frame, raw) if self._framing and frame else raw
            found = self._unwrap(inner, has_schema=bool(frame))
            if self._name == "avro" and isinstance(found, dict) and "_event" not in found:
                # Avro gives every field of its schema, and a null is read as a missing field is.
                found = {name: value for name, value in found.items() if value is not None}
            return _as_json(found) if isinstance(found, dict) else found
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            detail = f"a value does not fit its schema ({quoted(error, 100)}); mend the sender"
            return ValidationError("bad_format", detail)

    def _unwrap(
        self, inner: bytes | Row | ValidationError, *, has_schema: bool
    ) -> bytes | Row | ValidationError | PassedOver:
        if self._name not in ("connect", "debezium") or isinstance(inner, ValidationError):
            return inner
        is_debezium = self._name == "debezium"
        row: Any = inner
        if isinstance(inner, bytes):
            schema, payload = _schema_and_payload(inner)
            row = _row_of(payload, _converter(schema, debezium=is_debezium))
            row = debezium.without_mongo_types(row) if b'"$' in inner else row
            has_schema |= schema != _NO_SCHEMA or type(payload) is str
        if not isinstance(row, dict):
            return cast(Row | ValidationError | PassedOver, row)
        found = debezium.new_row(row) if is_debezium else row
        if isinstance(found, dict) and not has_schema and type(row.get("after")) is not str:
            self.lacks_schemas |= is_debezium and "_event" not in found
            return debezium.without_base64(found)
        return found


def _unframed(raw: bytes) -> ValidationError:
    if framing := framing_of(raw):
        return ValidationError("not_json", framing)
    return ValidationError(
        "not_json",
        "it is not JSON, and no schema's id comes before it; have the sender put the id there, "
        "or in Confluent's header, which only --source reads",
    )


def _schema_and_payload(raw: bytes) -> tuple[bytes, Any]:
    try:
        wrapped = _decode_with_schema(raw)
        return bytes(wrapped.schema), wrapped.payload
    except (ValueError, RecursionError):
        row = loads(raw) if raw[:1] == b'"' else parse_nested(raw)
    if isinstance(row, dict) and "payload" in row and row.keys() <= {"schema", "payload"}:
        return _as_json(row.get("schema")), row["payload"]
    return _NO_SCHEMA, row


def _row_of(payload: Any, converter: Converter | None) -> Any:
    if payload is None:
        return _TOMBSTONE
    if type(payload) is str:
        return debezium.document(payload)
    if isinstance(payload, dict | ValidationError):
        return converter(payload) if converter else payload
    return ValidationError("bad_format", f"its payload is {quoted(payload)}; send an object")


@lru_cache(maxsize=32)
def _converter(schema: bytes, *, debezium: bool) -> Converter | None:
    return SchemaWalk(debezium=debezium).connect(loads(schema) or {})


def _as_json(value: object) -> bytes:
    try:
        return _encode(value)
    except UnicodeError:  # Half of a surrogate pair, which only an escape can write.
        return json.dumps(value, default=str).encode()
