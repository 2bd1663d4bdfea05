"""Decimals, dates and times as Avro, Kafka Connect and Debezium encode them -> plain values.

Each kind of schema is turned once into a converter for its records. A value that does not fit its
type becomes `UNREADABLE`, so it spoils its record only if the desk needs it.
"""

from base64 import b64decode
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from casegate_engine.decoding.json_object import Row
from casegate_engine.values.daytime import EPOCH

#: It changes an object in place. It leaves alone any value that it is not meant for, such as null.
Converter = Callable[[Any], Any]

#: Stands for a value that cannot be converted. It is written as a JSON list, which no reader takes
#: for an id, a number, a time or a category. A dead letter quotes it.
UNREADABLE = ("a value that does not fit its schema",)

_CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_CONNECT_TIMESTAMP = "org.apache.kafka.connect.data.Timestamp"
_MIDNIGHT = datetime(1970, 1, 1)
_LONGEST_DECIMAL_BYTES, _LARGEST_SCALE = 64, 1000


def connect_converter(name: object, parameters: Row | None, *, debezium: bool) -> Converter | None:
    """For a type that Connect or Debezium names."""
    if name == _CONNECT_DECIMAL:
        return _tolerant(partial(_decimal, scale=(parameters or {}).get("scale", 0)), str, bytes)
    if name == _CONNECT_TIMESTAMP and debezium:  # It uses this only for a column with no zone.
        return _moment(10**3)
    return _CONNECT_TYPES.get(name) if isinstance(name, str) else None


def avro_converter(schema: Row) -> Converter | None:
    """An invalid logical type is ignored, but the bytes of a decimal must never pass for text."""
    logical, kind = schema.get("logicalType"), schema.get("type")
    if logical == "decimal" and kind in ("bytes", "fixed"):
        scale, precision = schema.get("scale", 0), schema.get("precision")
        is_valid = type(scale) is type(precision) is int and 0 <= scale <= precision
        return _tolerant(
            partial(_decimal, scale=scale) if is_valid else lambda _: UNREADABLE, bytes
        )
    return _AVRO_TYPES.get((logical, kind)) if type(logical) is type(kind) is str else None


def of_fields(converters: Mapping[str, Converter | None]) -> Converter | None:
    needed = [(name, each) for name, each in converters.items() if each]

    def convert(row: Any) -> Any:
        for name, converter in needed if type(row) is dict else ():
            if name in row:
                row[name] = converter(row[name])
        return row

    return convert if needed else None


def of_items(converter: Converter | None) -> Converter | None:
    """For a list, or for the values of a map."""

    def convert(items: Any) -> Any:
        assert converter
        if type(items) is dict:
            return {key: converter(value) for key, value in items.items()}
        return list(map(converter, items)) if type(items) is list else items

    return converter and convert


def of_union(converters: Iterable[Converter | None]) -> Converter | None:
    """A value is converted by the first branch that changes it."""
    needed = [each for each in converters if each]

    def convert(value: Any) -> Any:
        return next((new for each in needed if (new := each(value)) is not value), value)

    return convert if len(needed) > 1 else next(iter(needed), None)


def _tolerant(read: Converter, *kinds: type) -> Converter:
    def convert(value: Any) -> Any:
        try:
            return read(value) if type(value) in kinds else value
        except (ValueError, TypeError, LookupError, ArithmeticError):
            return UNREADABLE

    return convert


def _decimal(value: str | bytes, scale: int | str) -> Decimal:
    """Big-endian two's complement, in Base64 in JSON."""
    raw = b64decode(value, validate=True) if isinstance(value, str) else value
    if not 0 < len(raw) <= _LONGEST_DECIMAL_BYTES or abs(int(scale)) > _LARGEST_SCALE:
        raise ValueError("a decimal is out of range")
    return Decimal(f"{int.from_bytes(raw, signed=True)}E{-int(scale)}")


def _wall_clock(ticks: int, per_second: int) -> datetime:
    return _MIDNIGHT + timedelta(microseconds=ticks * 1_000_000 // per_second)


def _moment(per_second: int, zone: str = "") -> Converter:
    """With no zone, it is read in the desk's, as it is from an export."""
    return _tolerant(lambda ticks: _wall_clock(ticks, per_second).isoformat() + zone, int)


def _time_of_day(per_second: int) -> Converter:
    return _tolerant(lambda ticks: _wall_clock(ticks, per_second).time().isoformat(), int)


_date = _tolerant(lambda days: (EPOCH + timedelta(days)).isoformat(), int)
# In its mode `isostring`, Debezium puts a Z after what has no zone.
_without_zone = _tolerant(lambda text: text.removesuffix("Z"), str)
_UNITS = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}

_CONNECT_TYPES: dict[str, Converter] = {
    _CONNECT_TIMESTAMP: _tolerant(lambda milliseconds: milliseconds / 1000, int),
    "org.apache.kafka.connect.data.Date": _date,
    "org.apache.kafka.connect.data.Time": _time_of_day(10**3),
    "io.debezium.data.VariableScaleDecimal": _tolerant(
        lambda both: _decimal(both["value"], both["scale"]), dict
    ),
    "io.debezium.time.Date": _date,
    "io.debezium.time.Timestamp": _moment(10**3),
    "io.debezium.time.MicroTimestamp": _moment(10**6),
    "io.debezium.time.NanoTimestamp": _moment(10**9),
    "io.debezium.time.Time": _time_of_day(10**3),
    "io.debezium.time.MicroTime": _time_of_day(10**6),
    "io.debezium.time.NanoTime": _time_of_day(10**9),
    "io.debezium.time.IsoDate": _without_zone,
    "io.debezium.time.IsoTime": _without_zone,
    "io.debezium.time.IsoTimestamp": _without_zone,
}
#: By the logical type, and the type that it must annotate.
_AVRO_TYPES: dict[tuple[Any, Any], Converter] = {
    ("date", "int"): _date,
    ("time-millis", "int"): _time_of_day(10**3),
    ("time-micros", "long"): _time_of_day(10**6),
    **{(f"timestamp-{name}", "long"): _moment(ticks, "Z") for name, ticks in _UNITS.items()},
    **{(f"local-timestamp-{name}", "long"): _moment(ticks) for name, ticks in _UNITS.items()},
}
