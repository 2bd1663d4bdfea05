"""What the user decides: which column is which, who works when, and the classes of review."""

import math
import re
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from msgspec import Meta, Struct, field, structs

from casegate_engine.schema.costs import Costs, Number, Rate
from casegate_engine.schema.defaults import DEFAULT_REMEMBERED_IDS
from casegate_engine.schema.rules import Rule
from casegate_engine.schema.section import Section
from casegate_engine.values.arrays import Floats, Integers, Table
from casegate_engine.values.cells import map_cells
from casegate_engine.values.daytime import DAY, HOUR, MINUTES_A_DAY, MINUTES_A_WEEK, WEEK
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import (
    Clock,
    DateOrder,
    DecimalMark,
    TimeUnit,
    canonical,
    column_key,
)

DEFAULT_ANALYSTS = 20
DEFAULT_AUTO_REVIEW = 0.1
MAX_ANALYSTS = 1000
MAX_CLASSES = 16
MAX_PROFILES = 8
MAX_RULES = 200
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


class Config(Section, frozen=True, dict=True):
    """A configuration file. The defaults are IEEE-CIS and the fraud setting of Rigter et al."""

    columns: Columns = Columns()
    desk: DeskSettings = DeskSettings()
    classes: Annotated[tuple[ClassSettings, ...], Meta(min_length=1, max_length=MAX_CLASSES)] = (
        ClassSettings("low_val", 900.0, below=150.0),
        ClassSettings("med_val", 3600.0, below=500.0),
        ClassSettings("high_val", 10_800.0),
    )
    shifts: tuple[Shift, ...] = ()
    profiles: Annotated[tuple[ProfileSettings, ...], Meta(max_length=MAX_PROFILES)] = ()
    labels: LabelSettings | None = None
    costs: Costs | None = None
    spelling: Spelling = Spelling()
    spot_checks: SpotChecks | None = None
    rules: Annotated[tuple[Rule, ...], Meta(max_length=MAX_RULES)] = ()
    #: What one unit of each is worth in the desk's currency.
    currencies: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_profiles()
        self._check_rules()
        self._check_currencies()
        if self.spot_check_share and not self.costs:
            raise ValueError("[spot_checks] review declines, which only [costs] make; add those")
        if len(set(self.class_names)) < len(self.classes):
            raise ValueError("two classes have the same name; rename one")
        if len(self.bounds) != len(self.classes) - 1 or self.classes[-1].below is not None:
            raise ValueError("give every class a `below` except the last, which takes the rest")
        if not all(low < high for low, high in pairwise([0, *self.bounds, math.inf])):
            raise ValueError(f"`below` must be positive and rise by class, but is {self.bounds}")
        if self.shifts and self.desk.analysts is not None:
            raise ValueError("[[shifts]] take the place of `analysts`; remove one of them")
        if not 1 <= (peak := max(self.roster())) <= MAX_ANALYSTS:
            raise ValueError(f"the shifts peak at {peak} analysts; plan for 1 to {MAX_ANALYSTS}")

    def _check_profiles(self) -> None:
        names = [each.name for each in self.profiles]
        if len(set(map(column_key, names))) < len(names):
            raise ValueError("two profiles have the same name; rename one")
        if len({each.identity for each in self.profiles}) < len(names):
            raise ValueError("two profiles have the same columns; remove one")
        roles = self.columns.roles | {"label's time": self.labels and self.labels.time}
        taken = {column_key(name): role for role, name in roles.items() if name}
        for profile in self.profiles:
            if profile.partner not in (None, *set(names) - {profile.name}):
                raise ValueError(f"the partner of {profile.name!r} must name another profile")
            for key in profile.identity:
                if taken.get(key, "amount") != "amount":
                    raise ValueError(
                        f"profile {profile.name!r} uses the column of the {taken[key]}; name a "
                        "card, customer, merchant or device"
                    )
        if self.profiles and self.columns.probability:
            raise ValueError(
                "[[profiles]] feed casegate's classifier, and with `probability` none is fitted; "
                "remove one of them"
            )

    def _check_rules(self) -> None:
        later = (self.columns.label, self.labels and self.labels.time)
        for place, rule in enumerate(self.rules):
            if rule.name in (each.name for each in self.rules[:place]):
                raise ValueError(f"two rules have the name {rule.name!r}; rename one")
            on_time = rule.conditions.get(column_key(self.columns.times[0]))
            if on_time and on_time.has_range and len(self.columns.times) == 1:
                raise ValueError(
                    f"rule {rule.name!r} gives a range for the time, which a history and live "
                    "events may write differently; choose a history's days with --days"
                )
            if rule.action == "skip":
                continue
            if not self.costs:
                raise ValueError(f"rule {rule.name!r} needs [costs] to {rule.action}; add those")
            if any(name and column_key(name) in rule.conditions for name in later):
                raise ValueError(
                    f"rule {rule.name!r} can never match live, since it names a column of the "
                    "labels; name what is known when a transaction arrives"
                )

    def _check_currencies(self) -> None:
        if bool(self.columns.currency) != bool(self.currencies):
            raise ValueError(
                "`currency` under [columns] and the rates under [currencies] go together; give "
                "both or neither"
            )
        for name, rate in self.currencies.items():
            if not (0 < rate < 1e12 and canonical(name)):
                raise ValueError(f"currency {name!r} is worth {rate}; give a rate above zero")
        if len(self._rates) < len(self.currencies):
            raise ValueError("[currencies] lists a currency twice; remove one")

    @cached_property
    def _rates(self) -> dict[str, float]:
        return {canonical(name): rate for name, rate in self.currencies.items()}

    def exchange_rate(self, currency: object) -> float:
        """NaN if it has none."""
        return self._rates.get(canonical(currency), math.nan)

    def converted(self, amounts: Floats, rates: Floats | float) -> Floats:
        """It is rounded, so that 100 at a rate of 1.15 is not just under 115."""
        return np.asarray(amounts * rates).round(9) if self.currencies else amounts

    def exchange_rates(self, table: Table) -> Floats:
        """What each row's amount is multiplied by. NaN where its currency has no rate."""
        if not self.columns.currency:
            return np.ones(len(table))
        return map_cells(self.exchange_rate, table.column(self.columns.currency))

    def partner_of(self, profile: ProfileSettings) -> ProfileSettings | None:
        others = (each for each in self.profiles if each.name != profile.name)
        return next((each for each in others if profile.partner in (None, each.name)), None)

    @property
    def profiles_take_labels(self) -> bool:
        return self.labels is not None and self.labels.are_timed

    @property
    def hold_fee_per_second(self) -> float:
        return self.costs.hold_fee_per_hour / HOUR if self.costs else 0.0

    @property
    def spot_check_share(self) -> float:
        return self.spot_checks.share if self.spot_checks else 0.0

    @property
    def class_names(self) -> list[str]:
        return [each.name for each in self.classes]

    @property
    def bounds(self) -> list[float]:
        """The amounts at which each class gives way to the next."""
        return [each.below for each in self.classes if each.below is not None]

    def class_indexes(self, amounts: Floats) -> Integers:
        """An amount that equals a bound belongs to the class above it."""
        return np.searchsorted(self.bounds, amounts, side="right")

    @property
    def review_seconds(self) -> list[float]:
        return [each.mean_review_seconds for each in self.classes]

    @property
    def auto_review(self) -> float:
        """From this probability up, a transaction is `auto`. With costs, none is unless asked."""
        return self.desk.auto_review or (math.inf if self.costs else DEFAULT_AUTO_REVIEW)

    def is_auto(self, probability: Number, amount: Number) -> Any:
        """With costs, `auto` declines. So it leaves a refund or a zero amount to their own rule."""
        return (probability >= self.auto_review) & ((amount > 0) | (self.costs is None))

    def price(self, probability: Number, amount: Number) -> Number:
        """What a review saves by the costs. Without any, it is the expected fraud."""
        return self.costs.price(probability, amount) if self.costs else probability * amount

    def roster(self) -> tuple[int, ...]:
        """The planned head count in each minute of the local day, or of the week if days differ."""
        return self._roster

    @cached_property
    def _roster(self) -> tuple[int, ...]:
        if not self.shifts:
            return (self.desk.analysts or DEFAULT_ANALYSTS,) * MINUTES_A_DAY
        week = [0] * MINUTES_A_WEEK
        for shift in self.shifts:
            for minute in shift.minutes():
                week[minute] += shift.analysts
        monday = week[:MINUTES_A_DAY]
        return tuple(monday if week == monday * len(WEEKDAYS) else week)
