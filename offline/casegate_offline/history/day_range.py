"""The days that the user asks for with `--days`."""

from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from casegate_engine.values.arrays import Flags, Floats
from casegate_engine.values.daytime import EPOCH
from casegate_engine.values.errors import CasegateError, quoted
from casegate_offline.history.history import local_days


@dataclass(frozen=True)
class DayRange:
    """Both ends are included. Dates are local; day numbers are `time // 86400`."""

    first: float
    last: float
    local: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        start, dots, end = (part.strip() for part in text.partition(".."))
        end = end if dots else start
        local = "-" in text

        def day(part: str, default: float) -> float:
            if not part:
                return default
            return (date.fromisoformat(part) - EPOCH).days if local else int(part)

        try:
            days = cls(day(start, -np.inf), day(end, np.inf), local)
            if days.first <= days.last:
                return days
        except ValueError:
            pass
        raise CasegateError(
            f"--days is {quoted(text)}. Write the first and the last day, as 1..14 or "
            "2018-04-01..2018-04-14."
        )

    def holds(self, times: Floats, zone: str) -> Flags:
        days = local_days(times, zone if self.local else "UTC")
        return (days >= self.first) & (days <= self.last)
