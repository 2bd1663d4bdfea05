"""A quick way to read the usual Avro record, whose fields are plain values that may be null.

A kernel rewrites the record as MessagePack, which msgspec reads many times faster than fastavro
reads Avro. fastavro is the definition, and reads whatever this declines.
"""

from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from casegate_engine.decoding.json_object import Row
from casegate_engine.decoding.varints import copy_bytes, read_varint
from casegate_engine.values.arrays import Integers, compiled, inlined

# Each type goes by the byte that introduces it in MessagePack.
_NULL, _BOOLEAN, _BYTES, _FLOAT, _DOUBLE, _LONG, _STRING = b"\xc0\xc2\xc6\xca\xcb\xd3\xdb"
_MAP = 0xDF
_TYPES = {"null": _NULL, "boolean": _BOOLEAN, "bytes": _BYTES, "string": _STRING}
_TYPES |= {"int": _LONG, "long": _LONG, "float": _FLOAT, "double": _DOUBLE}
# The columns of the table of fields. The types of a union's branches follow the last.
_NAME_END, _BRANCHES, _FIRST_TYPE = range(3)
_MOST_BYTES_ADDED_TO_A_VALUE = 9


class FlatAvro(NamedTuple):
    #: The fields' names in MessagePack, end to end.
    names: bytes
    #: A row for each field. One that is no union has no branches, and one type.
    fields: Integers

    @classmethod
    def of(cls, schema: Any) -> Self | None:
        """None unless the schema is a record of plain values, and of unions of those."""
        if not isinstance(schema, dict) or not schema.get("fields"):
            return None
        names, rows = b"", []
        for field in schema["fields"]:
            is_union = isinstance(field["type"], list)
            branches = field["type"] if is_union else [field["type"]]
            kinds = [each["type"] if isinstance(each, dict) else each for each in branches]
            if not kinds or not all(isinstance(each, str) and each in _TYPES for each in kinds):
                return None
            names += msgspec.msgpack.encode(field["name"])
            rows.append([len(names), len(kinds) * is_union, *(_TYPES[each] for each in kinds)])
        width = max(map(len, rows))
        return cls(names, np.array([row + [_NULL] * (width - len(row)) for row in rows]))

    def read(self, payload: bytes) -> Row | None:
        """None if the bytes are not exactly one such record."""
        added = len(self.names) + _MOST_BYTES_ADDED_TO_A_VALUE * (len(self.fields) + 1)
        size = _rewrite(payload, self.names, self.fields, out := bytearray(len(payload) + added))
        try:
            row: Row = msgspec.msgpack.decode(out[:size])
        except ValueError:  # It is empty, or a text is not UTF-8.
            return None
        return row


@inlined
def _put_number(out: Any, at: int, kind: int, number: int, size: int) -> int:
    """MessagePack puts the highest byte first."""
    out[at] = kind
    for place in range(size):
        out[at + size - place] = number >> 8 * place & 0xFF
    return at + size + 1


@compiled(calls=[read_varint], allocates=False)
def _rewrite(avro: Any, names: Any, fields: Integers, out: Any) -> int:
    """Return how many bytes were written, or 0 if the record does not fit."""
    at, end, name_start = 0, len(avro), 0
    written = _put_number(out, 0, _MAP, len(fields), 4)
    for field in fields:
        written = copy_bytes(names, name_start, out, written, field[_NAME_END] - name_start)
        name_start, branch = field[_NAME_END], 0
        if field[_BRANCHES]:
            branch, at = read_varint(avro, at, end)
            if not 0 <= branch < field[_BRANCHES]:
                return 0
        kind, size = field[_FIRST_TYPE + branch], 0
        if kind in (_LONG, _BYTES, _STRING):
            number, at = read_varint(avro, at, end)
            written = _put_number(out, written, kind, number, 8 if kind == _LONG else 4)
            size = 0 if kind == _LONG else number
        else:
            written = _put_number(out, written, kind, 0, 0)
            size = 0 if kind == _NULL else 1 if kind == _BOOLEAN else 4 if kind == _FLOAT else 8
        if not 0 <= size <= end - at:
            return 0
        if kind == _BOOLEAN:
            out[written - 1] = _BOOLEAN + (avro[at] != 0)
        elif kind in (_FLOAT, _DOUBLE):  # Avro puts the lowest byte first.
            for place in range(size):
                out[written + place] = avro[at + size - 1 - place]
            written += size
        else:
            written = copy_bytes(avro, at, out, written, size)
        at += size
    return written if at == end else 0
