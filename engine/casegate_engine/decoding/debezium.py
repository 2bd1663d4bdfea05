"""Debezium's change events, of which only a new row is a transaction."""

import re
from typing import Any

from casegate_engine.decoding.formats import PassedOver
from casegate_engine.decoding.json_object import Row, parse_nested
from casegate_engine.decoding.logical_types import UNREADABLE, avro_converter
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.spelling import currency_of, read_finite

# A row that the first snapshot reads is as new to casegate as an insert. An incremental snapshot
# reads rows again that may have been decided long ago.
_NEW_ROWS, _READ_AGAIN = ("c", "r"), PassedOver("snapshot")
_OTHER = PassedOver("other")
_CHANGES = {"u": PassedOver("update"), "d": PassedOver("delete"), "t": _OTHER, "m": _OTHER}
_HEARTBEAT = {"ts_ms", "ts_us", "ts_ns"}
# The keys that mark the edge of a transaction, and a change of a table's definition.
_NOTICES = {"status", "event_count", "data_collections"}, {"ddl", "tableChanges"}
# MongoDB writes a value of its own types as an object with one of these keys.
_MONGO_TYPES = {"$date", "$numberLong", "$numberInt", "$numberDouble", "$numberDecimal", "$oid"}
_mongo_date = avro_converter({"type": "long", "logicalType": "timestamp-millis"})

# Three bytes in Base64 that would be read as a currency and a digit, as 821.69 is `AUD5`.
_MISLEADING_BASE64 = re.compile(r"[A-Z]{3}[0-9]")


def new_row(record: Row) -> Row | ValidationError | PassedOver:
    if not is_change(record):
        if (record and record.keys() <= _HEARTBEAT) or any(e <= record.keys() for e in _NOTICES):
            return _OTHER
        # ExtractNewRecordState flattens a change, and may say in the row what it was.
        if record.get("__source_snapshot") == "incremental":
            return _READ_AGAIN
        operation = "d" if record.get("__deleted") in (True, "true") else record.get("__op")
        return _CHANGES.get(operation, record) if isinstance(operation, str) else record
    if record["op"] not in _NEW_ROWS:
        return _CHANGES[record["op"]]
    if type(source := record.get("source")) is dict and source.get("snapshot") == "incremental":
        return _READ_AGAIN
    row = record.get("after")
    if isinstance(row, str):  # MongoDB's connector sends the document as text.
        return document(row)
    if isinstance(row, dict):
        return row
    return ValidationError(
        "bad_format", "it is an insert with no row in `after`; check the connector"
    )


def is_change(record: Row) -> bool:
    """A table may have columns of its own that are called `op` and `source`."""
    if (operation := record.get("op")) not in (*_NEW_ROWS, *_CHANGES):
        return False
    has_no_row = operation in ("t", "m") and type(record.get("source")) is dict
    return has_no_row or "after" in record or "before" in record


def document(text: str) -> Row | ValidationError:
    """An object that came as text, from MongoDB or from an outbox table."""
    row = parse_nested(text.encode(errors="surrogatepass"))
    return without_mongo_types(row) if '"$' in text else row


def without_mongo_types(value: Any) -> Any:
    """A field also keeps its longer name, such as `created.$date`, which an export gives it."""
    if type(value) is list:
        return list(map(without_mongo_types, value))
    if type(value) is not dict:
        return value
    if _is_mongo_value(value):
        [(kind, inner)] = value.items()
        if kind == "$date" and _mongo_date:
            is_long = type(inner) is dict and "$numberLong" in inner
            ticks = read_finite(inner["$numberLong"]) if is_long else None
            return _mongo_date(inner if ticks is None else int(ticks))
        return inner
    longer = {
        f"{name}.{kind}": inner
        for name, each in value.items()
        for kind, inner in (each.items() if _is_mongo_value(each) else ())
    }
    return {name: without_mongo_types(each) for name, each in value.items()} | longer


def _is_mongo_value(value: Any) -> bool:
    return type(value) is dict and len(value) == 1 and value.keys() <= _MONGO_TYPES


def without_base64(row: Row) -> Row:
    """With no schema, a decimal cannot be read, and must not be mistaken for another number."""
    for name, value in row.items():
        if type(value) is str and _MISLEADING_BASE64.fullmatch(value) and currency_of(value):
            row[name] = UNREADABLE
    return row
