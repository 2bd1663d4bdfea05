"""Confluent's wire format: a frame that names a schema, and then Avro or JSON.

A frame is a zero byte and an id in four bytes, or a one and a GUID in sixteen.
"""

import io
import json
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from uuid import UUID

from casegate_engine.decoding.flat_avro import FlatAvro
from casegate_engine.decoding.json_object import Row, parse_nested
from casegate_engine.decoding.registry import Registry, Schema
from casegate_engine.decoding.schemas import SchemaWalk, avro_layout
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.errors import CasegateError, UnavailableError, quoted

_FRAME_BYTES = {b"\0": 5, b"\1": 17}
# No schema has the id 0. Apicurio's ids of eight bytes begin like this.
_NO_SCHEMA = bytes(5)
# Confluent's newer clients can put the frame in this header, and leave it out of the value.
_FRAME_HEADER = "__value_schema_id"
_MOST_SCHEMAS = 1000
# A schema that the registry does not have is asked for again after this long.
_UNKNOWN_SECONDS = 10

#: Turns what follows the frame into JSON, or into a row.
PayloadReader = Callable[[bytes], bytes | Row | ValidationError]


def frame_of(raw: bytes) -> bytes:
    """Empty if the record has none."""
    size = _FRAME_BYTES.get(raw[:1], 0)
    return raw[:size] if len(raw) >= size and raw[:size] != _NO_SCHEMA else b""


def with_frame(value: bytes | None, headers: Iterable[tuple[str, bytes | None]]) -> bytes | None:
    """A record's value, after the frame from its header if it has one there."""
    for name, frame in headers:
        if name == _FRAME_HEADER and frame and value:
            return frame + value
    return value


class Framing:
    """Reads each record with its own schema, so schemas may change in mid-stream."""

    def __init__(self, registry: Registry, *, debezium: bool) -> None:
        self._registry, self._debezium = registry, debezium
        #: By frame, its reader and until when that holds.
        self._readers: dict[bytes, tuple[PayloadReader, float]] = {}
        self._has_found_any = False

    def missing(self, values: Sequence[bytes]) -> set[bytes]:
        """The frames whose schema must be fetched."""
        frames, now = set(map(frame_of, values)) - {b""}, time.monotonic()
        return {each for each in frames if self._readers.get(each, (None, 0))[1] <= now}

    def prepare(self, values: Sequence[bytes]) -> None:
        """Fetch the schemas that are missing.

        A registry also answers "not found" if the login lacks rights. So that answer counts as an
        outage until the registry has returned one schema.
        """
        if len(self._readers) > _MOST_SCHEMAS:
            wanted = set(map(frame_of, values))
            self._readers = {f: each for f, each in self._readers.items() if f in wanted}
        schemas = {frame: self._fetch(frame) for frame in self.missing(values)}
        if schemas and not self._has_found_any:
            raise UnavailableError(
                f"The schema registry at {self._registry.address} shows no schema that the records "
                f"name, such as {_schema_id(min(schemas))}. Check that its login has the right to "
                "read their subject, and that --schema-registry names the senders' registry and "
                "context."
            )
        for frame, schema in schemas.items():
            self._keep(frame, schema)

    def read(self, frame: bytes, raw: bytes) -> bytes | Row | ValidationError:
        if frame not in self._readers:
            self._keep(frame, self._fetch(frame))
        return self._readers[frame][0](raw[len(frame) :])

    def _fetch(self, frame: bytes) -> Schema | None:
        schema = self._registry.schema(_schema_id(frame))
        self._has_found_any |= schema is not None
        return schema

    def _keep(self, frame: bytes, schema: Schema | None) -> None:
        reader = _reader_for(_schema_id(frame), schema, SchemaWalk(debezium=self._debezium))
        self._readers[frame] = reader, time.monotonic() + (math.inf if schema else _UNKNOWN_SECONDS)


def _schema_id(frame: bytes) -> int | UUID:
    return UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame[1:], signed=True)


def _reader_for(schema_id: int | UUID, schema: Schema | None, walk: SchemaWalk) -> PayloadReader:
    cause = "is not in the registry; check --schema-registry"
    if schema and schema.kind not in ("AVRO", "JSON"):
        cause = f"is {quoted(schema.kind)}; send Avro or JSON"
    elif schema:
        try:
            if schema.kind == "JSON":
                return _json_reader(schema, walk)
            return _avro_reader(require_fastavro(), schema_id, schema, walk)
        except CasegateError:
            raise
        except Exception as error:  # fastavro fails in more ways than it lists.
            cause = f"is not valid {schema.kind} ({quoted(error, 200)}); mend it"
    return lambda _: ValidationError("bad_format", f"its schema, {schema_id}, {cause}")


def _json_reader(schema: Schema, walk: SchemaWalk) -> PayloadReader:
    document = json.loads(schema.texts[-1])
    converter = walk.json_schema(document, document)
    return lambda payload: converter(parse_nested(payload)) if converter else payload


def _avro_reader(
    fastavro: Any, schema_id: int | UUID, schema: Schema, walk: SchemaWalk
) -> PayloadReader:
    named: dict[str, Any] = {}
    for document in map(json.loads, schema.texts):
        converter = walk.avro(document)
        parsed = fastavro.parse_schema(avro_layout(document), named)
    if flat := FlatAvro.of(document):
        flat.read(b"")  # This compiles its kernel, in the thread that fetches schemas.

    def read(payload: bytes) -> bytes | Row | ValidationError:
        if flat and (plain := flat.read(payload)):
            return converter(plain) if converter else plain
        stream = io.BytesIO(payload)
        try:
            row = fastavro.schemaless_reader(stream, parsed)
            if stream.tell() == len(payload) and type(row) is dict:
                return converter(row) if converter else row
            if stream.tell() == len(payload) and type(row) is str:  # From an outbox table.
                return row.encode()
            cause = "it is no record, or has bytes left over"
        except Exception as error:  # As above.
            cause = type(error).__name__
        return ValidationError(
            "bad_format", f"it does not fit Avro schema {schema_id} ({cause}); mend the sender"
        )

    return read


def require_fastavro() -> Any:
    try:
        import fastavro
    except ImportError:
        raise CasegateError(
            "Reading Avro needs fastavro. Install casegate with its extra: pip install '.[avro]'"
        ) from None
    return fastavro
