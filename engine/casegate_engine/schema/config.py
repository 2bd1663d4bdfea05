"""A whole configuration: the checks between its tables, and what follows from them together."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, field

from casegate_engine.schema.costs import Costs, Number
from casegate_engine.schema.rules import Rule
from casegate_engine.schema.section import Section
from casegate_engine.schema.settings import (
    MAX_ANALYSTS,
    WEEKDAYS,
    ClassSettings,
    Columns,
    DeskSettings,
    LabelSettings,
    ProfileSettings,
    Shift,
    Spelling,
    SpotChecks,
)
from casegate_engine.values.arrays import Floats, Integers, Table
from casegate_engine.values.cells import map_cells
from casegate_engine.values.daytime import HOUR, MINUTES_A_DAY, MINUTES_A_WEEK
from casegate_engine.values.spelling import (
    canonical,
    column_key,
)

DEFAULT_ANALYSTS = 20
DEFAULT_AUTO_REVIEW = 0.1
MAX_CLASSES = 16
MAX_PROFILES = 8
MAX_RULES = 200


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
