"""Reads a TOML file into typed settings, and names the key and the remedy for a mistake."""

import difflib
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from datetime import time
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from casegate_engine.schema.config import Config
from casegate_engine.schema.section import Section
from casegate_engine.schema.settings import WEEKDAYS
from casegate_engine.values.daytime import WEEKDAY_NAMES
from casegate_engine.values.errors import CasegateError, quoted
from casegate_offline.history.files.text import UNDECODED, FileSource, read_lines

Settings = TypeVar("Settings", bound=Section)

# A table with one of these keys is a rule's condition, although only the first three are valid.
_COMPARISONS = {
    "not",
    "from",
    "below",
    "above",
    "over",
    "under",
    "min",
    "max",
    "gt",
    "gte",
    "lt",
    "lte",
    "in",
    "eq",
}
_DAY_NAMES = {
    spelled: name[:3].lower()
    for name in WEEKDAY_NAMES
    for spelled in (name.lower(), name[:3].lower())
}


def read_config(path: Path | None) -> Config:
    return read_toml(path, Config) if path else Config()


def read_toml(path: Path, kind: type[Settings]) -> Settings:
    text = unicodedata.normalize("NFC", "\n".join(read_lines(FileSource(path), None, lenient=True)))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        if UNDECODED.search(line):
            raise CasegateError(f"{path} is in a legacy code page. Save it as UTF-8.") from None
        raise CasegateError(
            f"{path} is not valid TOML: {error}. Mend {quoted(line)}: text takes straight "
            "quotes, and numbers take a decimal point and no other marks."
        ) from None
    try:
        document = _checked(document, inspect.type_info(kind), "")
        return msgspec.convert(document, kind, strict=False)
    except ValueError as error:
        raise CasegateError(f"{path}: {_explain(str(error), document)}.") from None


def _checked(value: Any, kind: inspect.Type, where: str) -> Any:
    """Find the mistakes whose remedy msgspec would not name: unknown keys and choices."""
    if value == "" and where.startswith("columns.") and "unknown_values" not in where:
        raise ValueError(f"`{where}` is empty; name the column")
    if value == "" and where.startswith("currencies."):
        raise ValueError(f"`{where}` is empty; give what one unit is worth in the desk's currency")
    if isinstance(kind, inspect.DictType) and isinstance(value, dict):
        return {k: _checked(v, kind.value_type, f"{where}.{k}") for k, v in _dotted(value)}
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, str) and UNDECODED.search(value):
        raise ValueError(f"`{where}` is in a legacy code page; save the file as UTF-8")
    if isinstance(kind, inspect.UnionType):
        kind = _meant(kind, value)
    if isinstance(kind, inspect.UnionType) and isinstance(value, dict):
        tagged = {
            str(each.tag): each for each in kind.types if isinstance(each, inspect.StructType)
        }
        if list(tagged) == ["None"]:  # An optional table, which has no tag.
            kind = tagged["None"]
        elif tagged:
            kind = tagged[_choice(value.get("kind"), list(tagged), f"`{where}.kind` is")]
    if isinstance(kind, inspect.LiteralType):
        if kind.values == tuple(sorted(WEEKDAYS)) and isinstance(value, str):
            value = _DAY_NAMES.get(value.strip().lower(), value)
        return _choice(value, list(map(str, kind.values)), f"`{where}` is")
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list):
        return [_checked(each, kind.item_type, f"{where}[{at}]") for at, each in enumerate(value)]
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        known = {each.encode_name: each.type for each in kind.fields}
        known |= {kind.tag_field: inspect.StrType()} if kind.tag_field else {}
        owner = f"`{where}`" if where else "the file"
        for key in value:
            _choice(key, list(known), f"{owner} has the unknown key")
        return {k: _checked(v, known[k], f"{where}.{k}".lstrip(".")) for k, v in value.items()}
    return value.strip() if isinstance(value, str) else value


def _meant(union: inspect.UnionType, value: object) -> inspect.Type:
    """The list or the choice of words that a value is meant as, or else the whole union."""
    as_list = next((each for each in union.types if isinstance(each, inspect.VarTupleType)), None)
    if isinstance(value, list):
        return as_list or union
    if as_list and not isinstance(value, str):  # To name only the words would hide the list.
        return union
    return next((each for each in union.types if isinstance(each, inspect.LiteralType)), union)


def _dotted(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads a column's name such as `data.type` as nested tables, unless it is quoted."""
    for key, value in table.items():
        if isinstance(value, dict) and value and not value.keys() & _COMPARISONS:
            yield from ((f"{key}.{inner}", each) for inner, each in _dotted(value))
        else:
            yield key, value


def _choice(value: object, choices: list[str], lead: str) -> str:
    if value in choices:
        return str(value)
    near = difflib.get_close_matches(str(value).lower(), choices, 1, 0.5)
    hint = f"; did you mean {near[0]!r}? The choices are" if near else "; the choices are"
    raise ValueError(f"{lead} {quoted(value)}{hint} {', '.join(map(repr, choices))}")


def _explain(message: str, document: Any) -> str:
    """Put the key and its value in front of one of msgspec's messages."""
    cause, _, where = message.partition(" - at `$.")
    if not where:
        return message
    where, value = where.rstrip("`"), document
    table, is_named, _ = where.partition("[...]")  # msgspec does not say which name of a table.
    for part in re.findall(r"\w+", table):
        value = value[int(part)] if isinstance(value, list) else value.get(part, value)
    shown = "" if isinstance(value, dict) and not is_named else f" is {quoted(value, 200)}"
    return f"`{table}`{shown}: {cause[0].lower()}{cause[1:]}"
