"""A history: one usable row for each id, in time order. `loading` makes one from files."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from casegate_engine.model.profiles.keys import Hashes
from casegate_engine.schema.config import Config
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.settings import LearnedSpelling, Maturity, Spelling
from casegate_engine.values.arrays import Cells, Flags, Floats, Integers
from casegate_engine.values.daytime import DAY, local_times
from casegate_engine.values.spelling import column_key
from casegate_offline.history.evidence import Evidence
from casegate_offline.history.files.pieces import Stored, as_slice, by_pieces, constant
from casegate_offline.history.matches import rule_matches


@dataclass(frozen=True)
class HistoryFile:
    """Where a history is, which days of it are wanted, and how it is written."""

    path: Path
    identity: Path | None = None
    days: str | None = None
    spelling: Spelling = Spelling()  # noqa: RUF009 (it is frozen)
    labels: Path | None = None
    #: The saved records of the live desk, and its name.
    decisions: Path | None = None
    desk: str = DEFAULT_DESK


class Fate(IntEnum):
    """What a live desk did with a payment."""

    UNDECIDED = 0
    #: It went through, and no analyst gave a verdict.
    PASSED = 1
    #: An analyst found it good, or found it to be fraud.
    CLEARED = 2
    CAUGHT = 3
    DECLINED = 4


@dataclass(frozen=True)
class Column:
    """All of a file's values in one column, whichever rows were taken."""

    name: str
    cells: Stored
    #: From the identity file, whose rows are its own.
    joined: bool
    #: False for a column that events carry but the classifier must not use, such as a profile's
    #: key or a part of the time.
    is_feature: bool = True


@dataclass(frozen=True)
class History:
    """Past transactions in time order, by column.

    Its numbers take 48 to 80 bytes a row, and an array with one value throughout takes none. Its
    ids and other columns may be on disk, so a long history must be asked for those in pieces.
    """

    #: The ids of all the file's rows, and the hashes of those of its own.
    id_cells: Stored
    id_hashes: Hashes
    times: Floats
    amounts: Floats
    #: 1 for fraud, 0 for none, NaN where it is not known.
    labels: Floats
    #: The fraud probabilities from the user's own model, or NaN.
    probabilities: Floats
    #: When the files say that each label was reported, and when it reached the profiles. Or NaN.
    reported_at: Floats
    labelled_at: Floats
    #: The `Fate` of each row.
    fates: Integers
    #: For a declined payment, whose label is NaN: its probability when it was declined. Else NaN.
    assumed: Floats
    #: The chance that the row would be labelled fraud by now, if it were fraud.
    completeness: Floats
    #: Each row's place in the transaction file, and in the identity file or -1.
    places: Integers
    joined_places: Integers
    columns: dict[str, Column]
    #: How many rows of the file could not be used.
    unusable: int
    spelling: LearnedSpelling
    #: When the labels were saved, and the curve from which completeness comes.
    as_of: float = 0.0
    maturity: Maturity | None = None
    #: How many rows of the file each `skip` rule left out, by its name.
    skipped: dict[str, int] = field(default_factory=dict)
    #: Every usable row of the file, and the index there of each row of this history. Profiles are
    #: built from the whole file, so a row's statistics do not depend on which days are chosen.
    whole: "History | None" = None
    places_in_whole: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def ids(self) -> Cells:
        return self.id_cells[self.places]

    @property
    def evidence(self) -> Evidence:
        has_assumed = not np.isnan(self.assumed).all()
        targets = np.fmax(self.labels, self.assumed) if has_assumed else self.labels
        return Evidence(targets, self.completeness, constant(1.0, len(self)))

    @property
    def is_settled_by_desk(self) -> Flags:
        """The rows that were declined or had a verdict, so that they need no label."""
        return np.asarray(self.fates > Fate.PASSED)

    @property
    def names(self) -> dict[str, str]:
        """The columns that may be features: their spelling, by key."""
        return {key: column.name for key, column in self.columns.items() if column.is_feature}

    @property
    def sent_names(self) -> list[str]:
        """The columns that a live event would carry, besides its id and probability."""
        return [column.name for column in self.columns.values()]

    def column(self, name: str) -> Cells:
        column = self.columns.get(column_key(name))
        if column is None:
            return np.full(len(self), np.nan)
        places = self.joined_places if column.joined else self.places
        cells = column.cells[places]
        cells[places < 0] = None
        return cells

    def rule_matches(self, config: Config) -> Integers:
        """The place of the rule that each row matches."""
        amounts = config.columns.amount, self.amounts
        return rule_matches(config.rules, self.take, amounts, self.spelling.decimals)

    def take(self, rows: Flags | Integers | slice) -> Self:
        """Consecutive rows share their memory with this history."""
        rows = as_slice(rows)
        times = self.times[rows]
        by_row = ["id_hashes", "amounts", "labels", "probabilities", "places", "joined_places"]
        by_row += ["reported_at", "labelled_at", "fates", "assumed", "completeness"]
        by_row += ["places_in_whole"] if self.whole else []

        def taken(values: Cells) -> Any:
            is_constant = values.strides == (0,) and len(values)
            return constant(values[0], len(times)) if is_constant else values[rows]

        return replace(self, times=times, **{name: taken(getattr(self, name)) for name in by_row})

    def as_whole(self) -> Self:
        """This history as all of a file."""
        alone = replace(self, whole=None)
        return replace(alone, whole=alone, places_in_whole=np.arange(len(self), dtype=np.int32))

    def local_days(self, zone: str) -> Integers:
        return local_days(self.times, zone)

    def labelled_days(self, zone: str) -> Integers:
        """The days that have labels of their own, and not just what the desk settled."""
        return np.unique(self.local_days(zone)[~np.isnan(self.labels) & ~self.is_settled_by_desk])


def local_days(times: Floats, zone: str) -> Integers:
    return by_pieces(lambda span: (local_times(times[span], zone) // DAY).astype(int), len(times))
