"""How people spell names, ids, numbers, categories and times.

Files and live events are both read by these rules, so a value means the same in training as
it does on the desk. Each reader returns None for a value that it cannot be sure of.
"""

import math
import re
import unicodedata
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

DecimalMark = Literal[".", ","]
DateOrder = Literal["day-first", "month-first"]

MAX_ID_LENGTH = 256
# No more of a text is read, since normalising and matching can take quadratic time.
LONGEST_TEXT = 300
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "<na>", "nat", "-"})


def column_key(name: str) -> str:
    """What is left of a name without case and separators: `id-01` is `ID_01`.

    A leading underscore stays, which keeps `_desk` apart from a column called `desk`.
    """
    return _column_key(name[:LONGEST_TEXT])


@lru_cache(maxsize=8192)
def _column_key(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).strip().casefold()
    return name[:1] + re.sub(r"[\s_-]+", "", name[1:])


_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_ROUNDED_BY_A_SPREADSHEET = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+")


def read_id(value: object) -> str | None:
    """`7`, `7.0` and `"7"` are one id; `"007"` is another."""
    if type(value) is float:
        # Beyond 2^53 a float has already lost digits.
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else None
    if type(value) is int:
        return str(value) if value.bit_length() < 800 else None
    if type(value) is not str:
        return None
    text = value.strip()
    if not 0 < len(text) <= MAX_ID_LENGTH or not text.isprintable():
        return None
    if text.isdigit():
        return text if text.isascii() else _as_typed(text)
    if text.casefold() in MISSING or _ROUNDED_BY_A_SPREADSHEET.fullmatch(text):
        return None
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def read_category(value: object) -> str | None:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, str | int | float):
        return None
    text = unicodedata.normalize("NFC", " ".join(str(value).split())[:LONGEST_TEXT])
    folded = text.casefold()
    if folded in MISSING:
        return None
    return folded if folded in ("true", "false") else text


_TRUTHS = dict.fromkeys(("1", "true", "yes", "t", "y"), True)
_TRUTHS |= dict.fromkeys(("0", "false", "no", "f", "n"), False)


def read_truth(value: object) -> bool | None:
    """Read 0 or 1, true or false, yes or no."""
    if type(value) is bool:
        return value
    return _TRUTHS.get((read_id(value) or "").casefold())


_CODES = "USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR|SGD|HKD"
_CURRENCY = re.compile(rf" ?(?:(?:US|[RCA])?\$|[€£¥₹₩₽₺]|{_CODES}|kr\.?|zł) *")
_NUMBERS = {
    mark: re.compile(
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}})"
        rf"(?:[{mark}](\d*))?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2019": "'"})


def _as_typed(text: str) -> str:
    """Turn full-width digits, no-break spaces and typographic marks into plain ones."""
    text = text.strip() if len(text) <= LONGEST_TEXT else ""
    return unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def currency_of(text: str) -> str | None:
    found = _CURRENCY.search(_as_typed(text))
    name = found[0].strip() if found else ""
    return {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}.get(name, name or None)


def read_spelled_number(text: str, mark: DecimalMark) -> float | None:
    """Read a number that may have thousands separators, a currency, or brackets for minus."""
    text = _CURRENCY.sub("", _as_typed(text), count=1).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    match = _NUMBERS[mark].fullmatch(text)
    if not match or not (match[2] or match[3]):
        return None
    sign, whole, fraction, exponent = match.groups("")
    return float(f"{sign}0{re.sub('[^0-9]', '', whole)}.{fraction}{exponent}")


def read_number(value: object) -> float | None:
    """Read one value alone, with no column around it to say what `1,234` means."""
    if not isinstance(value, str | int | float):
        return None
    try:
        return float(value)
    except OverflowError:
        return None
    except ValueError:
        readings = {read_spelled_number(str(value), mark) for mark in (".", ",")} - {None}
        return readings.pop() if len(readings) == 1 else None


def read_finite(value: object) -> float | None:
    number = value if type(value) is float else None if type(value) is bool else read_number(value)
    return number if number is not None and math.isfinite(number) else None


_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:(?:t|,? +)(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)?)?"
    r" ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)


def read_moment(text: str, zone: str, order: DateOrder | None = None) -> float | None:
    """Read a date and time as epoch seconds. One written without a zone is in `zone`."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        orders: tuple[DateOrder, ...] = (order,) if order else ("day-first", "month-first")
        readings = {found for each in orders if (found := _local_spelling(text, each))}
        if len(readings) != 1:
            return None
        moment = readings.pop()
    return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone)).timestamp()


def _local_spelling(text: str, order: DateOrder) -> datetime | None:
    match = _MOMENT.fullmatch(_as_typed(text).strip().lower())
    if not match:
        return None
    first, second, third, hour, minute, seconds, fraction, half, offset = match.groups("")
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "month-first" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if half and int(hour) > 12:
        return None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    try:
        return datetime(
            int(year) + 2000 * (len(year) == 2),
            int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
            int(day),
            hours,
            int(minute or 0),
            int(seconds or 0),
            int(fraction.ljust(6, "0")[:6]),
            _zone(offset),
        )
    except ValueError:
        return None


def _zone(text: str) -> tzinfo | None:
    digits = re.sub("[^0-9]", "", text)
    if not digits:
        return UTC if text else None
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return timezone(-offset if "-" in text else offset)
