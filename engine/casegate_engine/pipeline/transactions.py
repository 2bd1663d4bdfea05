"""Decoded fields -> the id, time and amount of each transaction, or the reason why not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from casegate_engine.decoding.fields import Rows, as_values
from casegate_engine.decoding.formats import PassedOver
from casegate_engine.decoding.json_object import Row
from casegate_engine.desk.inputs import (
    Transaction,
)
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.pipeline.refusals import MAX_SECONDS_AHEAD, checked_time, refuse, refuse_id
from casegate_engine.schema.records import ValidationError
from casegate_engine.schema.rules import has_action
from casegate_engine.values.arrays import Cells, Flags, Floats, Integers, Table
from casegate_engine.values.cells import as_numbers, map_cells
from casegate_engine.values.daytime import LAST_TIME
from casegate_engine.values.spelling import (
    DecimalMark,
    column_key,
    read_finite,
    read_id,
)

_SKIPPED = PassedOver("skipped")


@dataclass(frozen=True)
class Transactions:
    """The values of some rows that a desk needs. Those of a refused row mean nothing."""

    ids: list[str]
    times: Floats
    amounts: Floats
    #: The user's own, or zeros.
    probabilities: Floats
    #: The place of the rule that each matches.
    matches: Integers
    #: By row, those that are refused or that a rule skips.
    errors: dict[int, ValidationError | PassedOver]


def read_transactions(rows: Rows, received_at: Floats, bundle: Bundle) -> Transactions:
    """Check the id, time and amount of each row, and its probability if the user supplies those."""
    columns = bundle.config.columns
    names = columns.id, columns.amount, columns.currency, columns.probability, *columns.times
    raw = [rows.column(name) if name else np.zeros(len(rows)) for name in names]
    ids, amounts = _read_ids(raw[0]), _read_amounts(rows, bundle)
    matches = bundle.rule_matches(rows, amounts)
    is_skipped = has_action(bundle.config.rules, matches, "skip")
    probabilities, times, plain = _read_plainly(rows, amounts, received_at, bundle)
    if not all(ids):
        plain &= np.array(list(map(bool, ids)), bool)
    errors: dict[int, ValidationError | PassedOver]
    errors = dict.fromkeys(np.flatnonzero(is_skipped).tolist(), _SKIPPED)
    others = np.flatnonzero(~plain & ~is_skipped)
    checked = zip(others.tolist(), *(as_values(cells[others]) for cells in raw), strict=True)
    for row, id_, written, currency, probability, *time in checked:
        probability = 0.0 if rows.wrapped[row] else probability
        amount = _checked_amount(amounts.item(row), written, currency, bundle)
        found = _read_numbers(time, amount, probability, received_at[row], bundle)
        if not ids[row]:
            errors[row] = refuse_id(columns.id, id_)
        elif isinstance(found, ValidationError):
            errors[row] = found
        else:
            times[row], _, probabilities[row] = found
    return Transactions(ids, times, amounts, probabilities, matches, errors)


def plain_times(rows: Rows, received_at: float, bundle: Bundle) -> Floats:
    """The time of each row that is sound at a glance. One with NaN must be read in full."""
    _, times, plain = _read_plainly(rows, _read_amounts(rows, bundle), received_at, bundle)
    ids = rows.column(bundle.config.columns.id)
    plain &= (
        _are_whole(ids) if ids.dtype != object else np.array(list(map(bool, _read_ids(ids))), bool)
    )
    return np.where(plain, times, np.nan)


def _read_plainly(
    rows: Rows, amounts: Floats, received_at: Floats | float, bundle: Bundle
) -> tuple[Floats, Floats, Flags]:
    """The probabilities and times, and the rows in which those and the amount are sound."""
    columns = bundle.config.columns
    name, times = columns.probability, _read_times(rows, bundle)
    probabilities = _plain_numbers(rows.column(name)) if name else np.zeros(len(rows))
    probabilities[rows.wrapped] = 0.0  # A label or a remembered transaction needs none.
    plain = (times >= 0) & (times <= received_at + MAX_SECONDS_AHEAD) & (times < LAST_TIME)
    plain &= np.isfinite(amounts) & (probabilities >= 0) & (probabilities <= 1)
    return probabilities, times, plain


def _read_times(rows: Rows, bundle: Bundle) -> Floats:
    """NaN for what is no time, and for every time that is spread over several columns."""
    (name, *more), time_format = bundle.config.columns.times, bundle.time_format
    if more:
        return np.full(len(rows), np.nan)

    def read(value: object) -> float:
        return math.nan if (time := time_format.read_transaction([value])) is None else time

    times = _plain_numbers(cells := rows.column(name))
    are_seconds = (times < LAST_TIME) & (time_format.unit is None)
    if not are_seconds.all():
        times[~are_seconds] = map_cells(read, cells[~are_seconds])
    return times


@dataclass(frozen=True)
class OneRow:
    """A parsed event, as a table."""

    row: Row
    prefix: str = ""

    def __len__(self) -> int:
        return 1

    def value(self, name: str | None) -> object:
        return self.row.get(column_key(self.prefix + name)) if name else None

    def column(self, name: str) -> Cells:
        if type(value := self.value(name)) is float:
            return np.array([value])
        return np.fromiter([value], object, 1)


def read_transaction(
    row: Row, received_at: float, bundle: Bundle, *, wrapped: bool = False
) -> Transaction | ValidationError | PassedOver:
    """Check one parsed event, as `read_transactions` checks many."""
    columns, rules = bundle.config.columns, bundle.config.rules
    one = OneRow(row, "transaction." * wrapped)
    written, currency = one.value(columns.amount), one.value(columns.currency)
    if columns.currency:
        money = _read_amounts(one, bundle).item()
    else:  # The same, without the cost of arrays.
        number = read_finite(written, _amount_mark(bundle))
        money = math.nan if number is None else columns.scaled(number)
    rule = [*rules, None][bundle.rule_matches(one, np.array([money]))[0]] if rules else None
    if rule and rule.action == "skip":
        return _SKIPPED
    if (id_ := read_id(one.value(columns.id))) is None:
        return refuse_id(columns.id, one.value(columns.id))
    amount = _checked_amount(money, written, currency, bundle)
    probability = one.value(columns.probability) if columns.probability and not wrapped else 0.0
    found = _read_numbers(
        [*map(one.value, columns.times)], amount, probability, received_at, bundle
    )
    return found if isinstance(found, ValidationError) else Transaction(id_, *found, rule=rule)


def _amount_mark(bundle: Bundle) -> DecimalMark | None:
    return bundle.manifest.spelling.decimals.get(column_key(bundle.config.columns.amount))


def _read_amounts(table: Table, bundle: Bundle) -> Floats:
    """In the desk's currency. One that cannot be read or converted is not finite."""
    columns = bundle.config.columns
    numbers = as_numbers(table.column(columns.amount), _amount_mark(bundle))
    with np.errstate(over="ignore"):
        return bundle.config.converted(columns.scaled(numbers), bundle.config.exchange_rates(table))


def _checked_amount(
    amount: float, written: object, currency: object, bundle: Bundle
) -> float | ValidationError:
    if math.isfinite(amount):
        return amount
    config = bundle.config
    if config.columns.currency and math.isnan(config.exchange_rate(currency)):
        wanted = "a currency that has a rate under [currencies], or add its rate and train again"
        return refuse("bad_currency", config.columns.currency, currency, wanted)
    return refuse("bad_amount", config.columns.amount, written, "a number such as 1234.5")


def _read_ids(cells: Cells) -> list[str]:
    """One that cannot be read is empty."""
    if len(cells) and cells.dtype != object and _are_whole(cells).all():
        # Writing them as one JSON list takes half as long as calling `str` on each.
        return msgspec.json.encode(cells.astype(np.int64).tolist()).decode()[1:-1].split(",")
    return [read_id(value) or "" for value in cells.tolist()]


def _are_whole(numbers: Floats) -> Flags:
    return np.asarray((abs(numbers) < 2**53) & (numbers == np.floor(numbers)))


def _plain_numbers(cells: Cells) -> Floats:
    """A copy, with NaN for whatever is not a float already."""
    if cells.dtype != object:
        return cells.copy()
    return np.array([each if type(each) is float else np.nan for each in cells.tolist()], float)


def _read_numbers(
    time: Sequence[object],
    amount: float | ValidationError,
    probability: object,
    received_at: float,
    bundle: Bundle,
) -> tuple[float, float, float] | ValidationError:
    columns, decimals = bundle.config.columns, bundle.manifest.spelling.decimals
    name, shown = " and ".join(columns.times), time if len(time) > 1 else time[0]
    seconds = checked_time(name, shown, bundle.time_format.read_transaction(time), received_at)
    if isinstance(seconds, ValidationError):
        return seconds
    if isinstance(amount, ValidationError):
        return amount
    name = columns.probability or ""
    chance = read_finite(probability, decimals.get(column_key(name)))
    if chance is None or not 0 <= chance <= 1:
        return refuse("bad_probability", name, probability, "a number from 0 to 1")
    return seconds, amount, chance
