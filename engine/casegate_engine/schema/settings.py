"""The tables of a configuration file, each with the checks that need no other table."""

import re
from typing import Annotated, Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta, Struct, field, structs

from casegate_engine.schema.costs import Number, Rate
from casegate_engine.schema.defaults import DEFAULT_REMEMBERED_IDS
from casegate_engine.schema.section import Section
from casegate_engine.values.daytime import DAY, MINUTES_A_DAY, MINUTES_A_WEEK, WEEK
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import (
    Clock,
    DateOrder,
    DecimalMark,
    TimeUnit,
    column_key,
)

MAX_ANALYSTS = 1000
MAX_NAME_LENGTH = 200

Horizon = Literal["rolling", "day"]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
HeadCount = Annotated[int, Meta(ge=0, le=MAX_ANALYSTS)]
ReviewSeconds = Annotated[float, Meta(gt=0, le=30 * DAY)]
Days = Annotated[float, Meta(ge=0, le=1000)]
Maturity = Annotated[tuple[tuple[Days, Rate], ...], Meta(min_length=1, max_length=100)]


class Columns(Section, frozen=True):
    """Which of the user's columns plays which role."""

    id: Name = "TransactionID"
    #: One column, or several that make a time together.
    time: Name | Annotated[tuple[Name, ...], Meta(min_length=1, max_length=6)] = "TransactionDT"
    amount: Name = "TransactionAmt"
    label: Name = "isFraud"
    probability: Name | None = None
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    #: For a history without the id column.
    number_rows: bool = False
    amount_scale: Annotated[float, Meta(ge=1e-12, le=1e12)] = 1.0
    #: The labels that mean fraud. Any other value then means that there was none.
    fraud_values: tuple[str | int | bool, ...] = ()
    #: If given, these labels and no others mean "not known". So with none, an empty cell is good.
    unknown_values: tuple[str | int | bool, ...] | None = None
    #: The column that names each amount's currency, for `[currencies]`.
    currency: Name | None = None

    def __post_init__(self) -> None:
        names = [*self.roles.values(), *self.times[1:]]
        if len(set(map(column_key, names))) < len(names):
            raise ValueError("id, time, amount, label and probability must name different columns")

    @property
    def times(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time

    def scaled(self, amount: Number) -> Number:
        """Dividing by 100 gives the nearest float to a sum in cents, and multiplying may not."""
        return amount / (1 / self.amount_scale)

    @property
    def roles(self) -> dict[str, str]:
        """The column of each role. Of a time in several columns, it is the first."""
        roles = {"id": self.id, "time": self.times[0], "amount": self.amount, "label": self.label}
        return roles | ({"probability": self.probability} if self.probability else {})


class Spelling(Section, frozen=True):
    """How a file writes its text, numbers and times: `[spelling]`, and the flags of the same names.

    Each is worked out from the file when it is None, or asked for if that would be a guess.
    """

    encoding: Name | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    time_unit: TimeUnit | None = None

    def __post_init__(self) -> None:
        """The Python API makes one from keywords that nothing has checked."""
        choices = {"decimal": DecimalMark, "date_order": DateOrder, "time_unit": TimeUnit}
        for name, kind in choices.items():
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                allowed = ", ".join(map(repr, get_args(kind)))
                raise CasegateError(f"{name} is {quoted(value)}. Give one of {allowed}.")

    def overridden_by(self, flags: "Spelling") -> "Spelling":
        given = {name: value for name, value in structs.asdict(flags).items() if value}
        return structs.replace(self, **given)


class LearnedSpelling(Struct, frozen=True):
    """How a history wrote its numbers and times, by which live events are read too."""

    #: The decimal mark, by `column_key`, of the columns in which `1,234` or `1.234` needs one.
    decimals: dict[str, DecimalMark] = {}
    date_order: DateOrder | None = None
    time_unit: TimeUnit | None = None
    clock: Clock | None = None


class DeskSettings(Section, frozen=True):
    analysts: Annotated[int, Meta(ge=1, le=MAX_ANALYSTS)] | None = None
    auto_review: Annotated[float, Meta(gt=0, le=2)] | None = None
    horizon: Horizon = "rolling"
    timezone: str = "UTC"
    max_wait_seconds: Annotated[float, Meta(ge=0, le=WEEK)] = 0.0
    #: A transaction is dropped if its id is among the last so many.
    remembered_ids: Annotated[int, Meta(ge=1000, le=2_000_000)] = DEFAULT_REMEMBERED_IDS

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'timezone {self.timezone!r} is unknown; use a name such as "Europe/London"'
            ) from None


class ClassSettings(Section, frozen=True):
    """A class: the transactions in one range of amounts, whose reviews take about as long."""

    name: Name
    mean_review_seconds: ReviewSeconds
    below: float | None = None


class Shift(Section, frozen=True):
    start: str = field(name="from")
    end: str = field(name="to")
    analysts: HeadCount
    #: The days on which it starts.
    days: Annotated[tuple[Weekday, ...], Meta(min_length=1)] = WEEKDAYS

    def __post_init__(self) -> None:
        self.minutes()

    def minutes(self) -> list[int]:
        """The minutes of the week that it covers, from Monday. Equal ends mean a whole day."""
        start, end = _minute(self.start), _minute(self.end)
        length = (end - start) % MINUTES_A_DAY or MINUTES_A_DAY
        starts = (WEEKDAYS.index(day) * MINUTES_A_DAY + start for day in set(self.days))
        return [(first + step) % MINUTES_A_WEEK for first in starts for step in range(length)]


def _minute(text: str) -> int:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?|(24):(00)", text)
    if not match:
        raise ValueError(f'{text!r} is not a time of day; write it as "22:00"')
    hours, minutes = (int(part) for part in match.groups() if part)
    return hours * 60 + minutes


class ProfileSettings(Section, frozen=True):
    """A kind of entity to remember, such as a card or a merchant."""

    name: Annotated[str, Meta(min_length=1, max_length=40)]
    #: Together they name one entity.
    columns: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=8)]
    #: A column of days since the account began. That first day joins the key.
    age_days: Name | None = None
    #: The profile whose entities this one counts, as a device counts cards. By default it is
    #: the first of the others.
    partner: Name | None = None
    max_entities: Annotated[int, Meta(ge=1, le=20_000_000)] = 1_000_000

    @property
    def identity(self) -> tuple[str, ...]:
        """What makes two profiles the same one, whatever they are called."""
        return *sorted(map(column_key, self.columns)), column_key(self.age_days or "")


class LabelSettings(Section, frozen=True):
    """When labels become known."""

    after_days: Days | None = None
    #: A column that says when. Where it is empty, `after_days` applies, if that is given.
    time: Name | None = None
    reported: Literal["all", "fraud"] = "all"
    #: The share of frauds that are reported by each age in days. A bundle holds what was learned.
    maturity: Maturity | Literal["learned"] | None = None

    def __post_init__(self) -> None:
        if not self.are_timed and self.maturity is None:
            raise ValueError("give `after_days`, or the column of `time` at which labels are known")
        if self.maturity == "learned" and self.time is None:
            raise ValueError('maturity = "learned" needs `time`, the column of reporting times')
        if isinstance(self.maturity, tuple):
            ages, shares = zip(*self.maturity, strict=True)
            if list(ages) != sorted(set(ages)) or list(shares) != sorted(shares) or not shares[-1]:
                raise ValueError(
                    "`maturity` must list rising ages in days, with shares that never fall, such "
                    "as [[14, 0.41], [30, 0.66], [120, 1.0]]"
                )

    @property
    def are_timed(self) -> bool:
        """Whether each label has a time, without which no profile can use it."""
        return self.after_days is not None or self.time is not None


class SpotChecks(Section, frozen=True):
    """Some declines go to an analyst instead, since nothing else shows that a decline was wrong."""

    share: Annotated[float, Meta(ge=0, le=1)]
