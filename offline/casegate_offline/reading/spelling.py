"""How a file spells its text, numbers and times, where the user has had to say."""

from dataclasses import dataclass

from casegate_engine.spelling import DateOrder, DecimalMark, TimeUnit


@dataclass(frozen=True)
class Spelling:
    """Each is worked out from the file when it is None, or asked for if that would be a guess."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    time_unit: TimeUnit | None = None
