"""Transaction files -> a history: one usable row for each id, in time order."""

import difflib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from casegate_engine.arrays import Cells, Flags, Floats, Integers
from casegate_engine.config import Config
from casegate_engine.daytime import DAY, day_name, local_times
from casegate_engine.errors import CasegateError, quoted
from casegate_engine.spelling import column_key, read_id
from casegate_offline.progress import Progress, log, silent
from casegate_offline.reading.flaws import Flaws
from casegate_offline.reading.labels import label_times, read_labels
from casegate_offline.reading.spelling import Spelling
from casegate_offline.reading.table import RawTable, TableFile
from casegate_offline.reading.text import Source, locate, zip_members
from casegate_offline.reading.times import DayRange, read_times

_MOST_UNUSABLE = 0.2


@dataclass(frozen=True)
class HistoryFile:
    """Where a history is, which days of it are wanted, and how it is written."""

    path: Path
    identity: Path | None = None
    days: str | None = None
    spelling: Spelling = Spelling()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class _Column:
    name: str
    cells: Cells
    #: From the identity file, whose rows are its own.
    joined: bool
    #: False for a column that is ignored, and was read only because a profile needs it.
    is_feature: bool = True


@dataclass(frozen=True)
class History:
    """Past transactions in time order, by column."""

    ids: Cells
    times: Floats
    amounts: Floats
    #: 1 for fraud, 0 for none, NaN where it is not known.
    labels: Floats
    #: The user's own, or NaN.
    probabilities: Floats
    #: When each label became known, by `[labels]`. NaN if it never did.
    labelled_at: Floats
    #: Each row's place in the transaction file, and in the identity file or -1.
    _places: Integers
    _columns: dict[str, _Column]
    #: How many rows of the file could not be used.
    unusable: int
    #: Every usable row of the file, whichever were taken since, and this history's places in it.
    #: Profiles are made from that, so that a row sees the same whichever days are chosen.
    whole: "History | None" = None
    places_in_whole: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def names(self) -> dict[str, str]:
        """The columns that may be features: their spelling, by key."""
        return {key: column.name for key, column in self._columns.items() if column.is_feature}

    @property
    def sent_names(self) -> list[str]:
        """The columns that a live event would carry, besides its id, time and probability."""
        return [column.name for column in self._columns.values()]

    def column(self, name: str) -> Cells:
        column = self._columns.get(column_key(name))
        if column is None:
            return np.full(len(self), np.nan)
        places = self._places[:, int(column.joined)]
        cells = column.cells[places]
        cells[places < 0] = None
        return cells if cells.dtype == object else cells.astype(float)

    def take(self, rows: Flags | Integers | slice) -> Self:
        by_row = ["ids", "times", "amounts", "labels", "probabilities", "labelled_at", "_places"]
        by_row += ["places_in_whole"] if self.whole else []
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def spans(self, rows: int = 20_000) -> Iterator[slice]:
        """Slices that cut it into parts of a size to work on."""
        return (slice(start, start + rows) for start in range(0, len(self), rows))

    def local_days(self, zone: str) -> Integers:
        return (local_times(self.times, zone) // DAY).astype(np.int64)


def read_history(file: HistoryFile, config: Config, progress: Progress = silent) -> History:
    wanted = DayRange.parse(file.days) if file.days else None
    roles = config.columns.roles
    source = locate(file.path, "train_transaction.csv")
    opened = TableFile(source, file.spelling, roles.values())
    _require(opened, {role: name for role, name in roles.items() if role != "label"})
    keys = {role: column_key(name) for role, name in roles.items()}
    if config.labels and config.labels.time:
        _require(opened, {"time": config.labels.time}, "[labels]")
        keys["label time"] = column_key(config.labels.time)
    ignored = _unread(config) - set(keys.values())
    table = opened.read(
        text=[keys["id"], keys["label"]],
        numbers=[keys["amount"], keys.get("probability", "")],
        identifiers=_profile_keys(config),
        skip=ignored,
        progress=progress,
    )
    history = _usable_rows(table, keys, config, file.spelling)
    names = list(opened.names.values())
    if identity := _identity_source(file, source):
        joined = TableFile(identity, file.spelling, [roles["id"]])
        history, names = _join(history, joined, config, progress), [*names, *joined.names.values()]
    for name in (*config.columns.ignore, *config.columns.keep):
        if column_key(name) not in map(column_key, names):
            log.warning("[columns] lists %r, which is no column; %s.", name, _nearest(name, names))
    _check_profiles(config, names, source)
    history = _marking_ignored(history, config)
    history = replace(history, whole=history, places_in_whole=np.arange(len(history)))
    if wanted:
        chosen = history.take(wanted.holds(history.times, config.desk.timezone))
        if not len(chosen):
            first, last = (day_name(int(time // DAY)) for time in history.times[[0, -1]])
            raise CasegateError(
                f"{source} has no rows in --days {file.days}. It has {first}..{last}."
            )
        return chosen
    return history


def reads_alike(one: Config, other: Config) -> bool:
    """Whether a file gives the same history under both configurations."""
    first, second = ((c.columns, c.desk.timezone, c.profiles, c.labels) for c in (one, other))
    return first == second


def _nearest(name: str, names: list[str]) -> str:
    near = difflib.get_close_matches(name, names, 1)
    return f"the nearest is {quoted(near[0])}" if near else f"there are {quoted(names, 200)}"


def _profile_keys(config: Config) -> set[str]:
    return {column_key(name) for profile in config.profiles for name in profile.columns}


def _unread(config: Config) -> set[str]:
    """The ignored columns that no profile needs either."""
    needed = {key for profile in config.profiles for key in profile.identity}
    return set(map(column_key, config.columns.ignore)) - needed


def _marking_ignored(history: History, config: Config) -> History:
    ignored = set(map(column_key, config.columns.ignore)) - {column_key(config.columns.amount)}
    columns = {k: replace(c, is_feature=k not in ignored) for k, c in history._columns.items()}
    return replace(history, _columns=columns)


def _check_profiles(config: Config, names: list[str], source: Source) -> None:
    for profile in config.profiles:
        for name in filter(None, (*profile.columns, profile.age_days)):
            if column_key(name) not in map(column_key, names):
                raise CasegateError(
                    f"{source} has no column {name!r}, which profile {profile.name!r} needs; "
                    f"{_nearest(name, names)}. Mend [[profiles]] in --config."
                )


def _require(file: TableFile, roles: dict[str, str], section: str = "[columns]") -> None:
    for role, name in roles.items():
        if column_key(name) not in file.names:
            found = _nearest(name, list(file.names.values()))
            raise CasegateError(
                f"{file.source} has no {role} column {name!r}; {found}. Set `{role}` under "
                f"{section} in --config. `casegate init FILE` writes one to start from."
            )


def _usable_rows(
    table: RawTable, keys: dict[str, str], config: Config, spelling: Spelling
) -> History:
    flaws, rows = table.flaws, len(table.lines)
    total = rows + len(flaws.found)

    def check(role: str, bad: Flags, wanted: str) -> None:
        key = keys[role]
        for row in np.flatnonzero(bad).tolist():
            value = table.junk[key].get(row, table.columns[key].item(row))
            shown = "empty" if value is None or value != value else quoted(value)
            flaws.add(table.lines[row], f"{table.names[key]} is {shown}, not {wanted}")

    ids = np.array([read_id(text) for text in table.columns[keys["id"]]], object)
    check("id", ~ids.astype(bool), "an id in full")
    where = f"{flaws.source}: {quoted(table.names[keys['time']])}"
    times = read_times(table.columns[keys["time"]], config.desk.timezone, spelling, where)
    check("time", np.isnan(times), "seconds or a date and time")
    amounts = table.columns[keys["amount"]].astype(float)
    check("amount", ~np.isfinite(amounts), "a number")
    labels, probabilities = np.full(rows, np.nan), np.full(rows, np.nan)
    if keys["label"] in table.columns:
        labels = read_labels(table.columns[keys["label"]])
        check("label", labels < 0, "0/1, true/false or yes/no")
    if "probability" in keys:
        probabilities = table.columns[keys["probability"]].astype(float)
        check("probability", ~((probabilities >= 0) & (probabilities <= 1)), "from 0 to 1")

    labelled_at = label_times(table, times, labels, config, spelling)

    order = _in_time_order(ids, times, ~np.isin(table.lines, list(flaws.found)))
    if not total:
        raise CasegateError(f"{flaws.source} has a header but no rows. Export some.")
    # Rows with the same id and time are copies, and dropping them loses nothing. Other repeats of
    # an id are different transactions, so they count towards the limit on unusable rows.
    copies = len(order) - len(set(zip(ids[order], times[order].tolist(), strict=True)))
    order = _first_of_each_id(ids, order, table)
    if len(flaws.found) - copies > _MOST_UNUSABLE * total:
        raise CasegateError(
            f"{flaws.source}: {len(flaws.found):,} of {total:,} rows are unusable. Mend them, or "
            f"check [columns] in --config.\n{flaws.listing()}"
        )
    flaws.warn("left out as unusable")
    roles = set(keys.values()) - {keys["amount"]}
    places = np.stack([np.arange(rows), np.full(rows, -1)], axis=1)
    columns = _features(table, roles, joined=False, checked=[keys["amount"]])
    history = History(
        ids, times, amounts, labels, probabilities, labelled_at, places, columns, len(flaws.found)
    )
    return history.take(order)


def _in_time_order(ids: Cells, times: Floats, usable: Flags) -> Integers:
    """Ties go by id, shorter first as with numbers, so the file's own order never matters."""
    frame = pl.DataFrame({"id": pl.Series(ids.tolist(), dtype=pl.String), "time": times})
    rows = frame.with_row_index().filter(usable)
    return rows.sort("time", pl.col("id").str.len_bytes(), "id", "index")["index"].to_numpy()


def _first_of_each_id(ids: Cells, order: Integers, table: RawTable) -> Integers:
    firsts: dict[str, int] = {}
    for row in order.tolist():
        first = firsts.setdefault(ids[row], row)
        if first != row:
            what = f"id {quoted(ids[row])} repeats {table.flaws.unit} {table.lines[first]}"
            table.flaws.add(table.lines[row], what)
    return np.array(list(firsts.values()), np.int64)


def _features(
    table: RawTable, roles: Collection[str], *, joined: bool, checked: Collection[str] = ()
) -> dict[str, _Column]:
    keys = [key for key in table.columns if key not in roles and key not in ("_desk", "_event")]
    junk = Flaws(table.flaws.source, table.flaws.unit)
    for key in keys:
        for row, text in ({} if key in checked else table.junk[key]).items():
            junk.add(table.lines[row], f"{table.names[key]} is {quoted(text)}")
    junk.warn("with text among numbers, which is read as missing")
    return {key: _Column(table.names[key], table.columns[key], joined) for key in keys}


def _identity_source(file: HistoryFile, transactions: Source) -> Source | None:
    """The file that was named, or the one beside the transactions in Kaggle's zip."""
    partner = (transactions.member or "train_transaction.csv").replace("transaction", "identity")
    if file.identity:
        return locate(file.identity, Path(partner).name)
    if transactions.member not in (None, partner) and partner in zip_members(transactions.path):
        return Source(transactions.path, partner)
    return None


def _join(history: History, file: TableFile, config: Config, progress: Progress) -> History:
    columns = config.columns
    key = column_key(columns.id)
    _require(file, {"id": columns.id})
    taken = {column_key(name) for name in (*columns.roles.values(), *history.names)} - {key}
    if both := [name for each, name in file.names.items() if each in taken]:
        raise CasegateError(
            f"{file.source} repeats {quoted(both)} of the transactions. Check --identity, or "
            "remove those columns from it."
        )
    table = file.read(
        text=[key], identifiers=_profile_keys(config), skip=_unread(config), progress=progress
    )
    ids = np.array([read_id(text) for text in table.columns[key]], object)
    for row in np.flatnonzero(~ids.astype(bool)):
        table.flaws.add(table.lines[row], f"{columns.id} is {quoted(table.columns[key][row])}")
    rows = _first_of_each_id(ids, np.flatnonzero(ids.astype(bool)), table)
    table.flaws.warn("left out as unusable")
    places = dict(zip(ids[rows], rows.tolist(), strict=True))
    found = np.array([places.get(each, -1) for each in history.ids])
    if found.max() < 0:
        raise CasegateError(f"{file.source} shares no id with the transactions. Check --identity.")
    if strangers := len(places) - np.count_nonzero(found >= 0):
        log.warning("%s: %d rows match no transaction, and are not used.", file.source, strangers)
    return replace(
        history,
        _places=np.stack([history._places[:, 0], found], axis=1),
        _columns=history._columns | _features(table, [key], joined=True),
    )
