"""Transaction files -> a history: finds the columns, joins the other files, and picks the days."""

from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np
from msgspec import structs

from casegate_engine.model.profiles.keys import EMPTY
from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import LearnedSpelling, Spelling
from casegate_engine.values.daytime import DAY, day_name
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import column_key
from casegate_offline.history.day_range import DayRange
from casegate_offline.history.files.table import TableFile, nearest_name
from casegate_offline.history.files.text import FileSource, locate, zip_members
from casegate_offline.history.history import History, HistoryFile
from casegate_offline.history.ids import IdIndex, read_ids
from casegate_offline.history.labels.cells import report_time_key
from casegate_offline.history.labels.decisions_file import read_outcomes
from casegate_offline.history.labels.label_file import join_labels
from casegate_offline.history.labels.maturity import export_time, with_label_times, with_maturity
from casegate_offline.history.labels.outcomes import Outcomes, with_outcomes
from casegate_offline.history.rule_checks import apply_rules
from casegate_offline.history.usable_rows import feature_columns, flag_repeats, usable_rows
from casegate_offline.progress import Progress, log, silent


def read_history(
    file: HistoryFile,
    config: Config,
    progress: Progress = silent,
    known: LearnedSpelling | None = None,
) -> History:
    """`known` is how a bundle's own history was written, which settles what this file cannot."""
    return read_with_outcomes(file, config, progress, known)[0]


def read_with_outcomes(
    file: HistoryFile,
    config: Config,
    progress: Progress = silent,
    known: LearnedSpelling | None = None,
) -> tuple[History, Outcomes | None]:
    """Also return what the live desk did with each of its rows, if `file` has its decisions."""
    wanted = DayRange.parse(file.days) if file.days else None
    spelling, outcomes = config.spelling.overridden_by(file.spelling), None
    history = with_label_times(_read_files(file, config, spelling, progress, known), config)
    history = replace(history, as_of=export_time(history))
    if file.decisions:
        progress(f"Reading {file.decisions.name}")
        outcomes = read_outcomes(file.decisions, file.desk, history, spelling.encoding)
        history = with_outcomes(history, outcomes, config)
    history = with_maturity(history, config).as_whole()
    if not wanted:
        return history, outcomes
    if not (rows := wanted.holds(history.times, config.desk.timezone)).any():
        first, last = (day_name(int(time // DAY)) for time in history.times[[0, -1]])
        raise CasegateError(
            f"{file.path} has no rows in --days {file.days}. It has {first}..{last}."
        )
    return history.take(rows), outcomes and outcomes.take(rows)


def _read_files(
    file: HistoryFile,
    config: Config,
    spelling: Spelling,
    progress: Progress,
    known: LearnedSpelling | None,
) -> History:
    columns, source = config.columns, locate(file.path, "train_transaction.csv")
    opened = _open(source, spelling, config)
    labels = file.labels and TableFile(locate(file.labels, "labels.csv"), spelling, [columns.id])
    if labels:
        _require(labels, "id", columns.id)
    if config.labels and config.labels.time and report_time_key(config) not in opened.names:
        _require(labels or opened, "time", config.labels.time, "[labels]")
    table = opened.read(
        text=[column_key(columns.id), column_key(columns.label)],
        numbers=[column_key(columns.amount), column_key(columns.probability or "")],
        identifiers=_identifiers(config),
        skip=_unread(config),
        converts_currencies=columns.currency is not None,
        progress=progress,
    )
    identity = _identity_source(file, source)
    joined = identity and TableFile(identity, spelling, [columns.id])
    # The rules are tried before the rows are checked, up to the first that must wait for the join.
    later = joined.names.keys() - opened.names.keys() if joined else set()
    rules = list(takewhile(lambda rule: later.isdisjoint(rule.conditions), config.rules))
    history, names = usable_rows(table, config, rules, spelling, known), [*opened.names.values()]
    if joined:
        history, names = _join(history, joined, config, progress), [*names, *joined.names.values()]
    if labels:
        has_own = column_key(columns.label) in opened.names
        history = join_labels(history, labels, config, spelling, has_own=has_own)
    for name in (*columns.ignore, *columns.keep):
        if column_key(name) not in map(column_key, names):
            log.warning(
                "[columns] lists %r, which is no column; %s.", name, nearest_name(name, names)
            )
    _check_profiles(config, names, source)
    history = apply_rules(history, config, names) if config.rules else history
    return _marking_ignored(history, config)


def reads_alike(one: Config, other: Config) -> bool:
    """Whether a file gives the same rows and features under both configurations."""

    def reading(config: Config) -> tuple[object, ...]:
        labels = config.labels if config.profiles_take_labels else None
        timing = labels and (labels.after_days, labels.time, labels.reported)
        rows = config.columns, config.spelling, config.desk.timezone, config.currencies
        return *rows, config.profiles, config.rules, timing

    return reading(one) == reading(other)


def _role_keys(config: Config) -> set[str]:
    names = *config.columns.roles.values(), *config.columns.times
    return {*map(column_key, names), report_time_key(config)}


def _open(source: FileSource, spelling: Spelling, config: Config) -> TableFile:
    """Open the transactions, and check that they have the columns of every role."""
    columns = config.columns
    path, _, leaf = columns.amount.rpartition(".")
    file = TableFile(source, spelling, [*columns.roles.values(), leaf])
    # An export is often flat where the events that it came from are nested.
    if column_key(columns.amount) not in file.names and column_key(leaf) in file.names:
        file.nest_under(path, but=_role_keys(config) | _unread(config) | _needed(config))
    if not columns.number_rows:
        _require(file, "id", columns.id)
    for name in columns.times:
        _require(file, "time", name)
    _require(file, "amount", columns.amount)
    for role, column in (("probability", columns.probability), ("currency", columns.currency)):
        if column:
            _require(file, role, column)
    return file


def _require(file: TableFile, role: str, name: str, section: str = "[columns]") -> None:
    if column_key(name) not in file.names:
        found = nearest_name(name, list(file.names.values()))
        raise CasegateError(
            f"{file.source} has no {role} column {name!r}; {found}. Set `{role}` under {section} "
            "in --config. `casegate init FILE` writes one to start from."
        )


def _identifiers(config: Config) -> set[str]:
    """The columns whose values are compared, so that none may lose a digit."""
    keys = {column_key(name) for profile in config.profiles for name in profile.columns}
    conditions = (each for rule in config.rules for each in rule.conditions.items())
    return keys | {key for key, condition in conditions if condition.needs_text}


def _needed(config: Config) -> set[str]:
    """The columns that a profile, a rule or the currencies need."""
    keys = {key for profile in config.profiles for key in profile.identity}
    keys |= {key for rule in config.rules for key in rule.conditions}
    return keys | {column_key(config.columns.currency or "")}


def _unread(config: Config) -> set[str]:
    """The ignored columns that nothing needs."""
    return set(map(column_key, config.columns.ignore)) - _needed(config) - _role_keys(config)


def _marking_ignored(history: History, config: Config) -> History:
    ignored = set(map(column_key, config.columns.ignore)) - {column_key(config.columns.amount)}
    columns = {
        k: replace(c, is_feature=c.is_feature and k not in ignored)
        for k, c in history.columns.items()
    }
    return replace(history, columns=columns)


def _check_profiles(config: Config, names: list[str], source: FileSource) -> None:
    for profile in config.profiles:
        for name in filter(None, (*profile.columns, profile.age_days)):
            if column_key(name) not in map(column_key, names):
                raise CasegateError(
                    f"{source} has no column {name!r}, which profile {profile.name!r} needs; "
                    f"{nearest_name(name, names)}. Mend [[profiles]] in --config."
                )


def _identity_source(file: HistoryFile, transactions: FileSource) -> FileSource | None:
    """The file that was named, or the one beside the transactions in Kaggle's zip."""
    partner = (transactions.member or "train_transaction.csv").replace("transaction", "identity")
    if file.identity:
        return locate(file.identity, Path(partner).name)
    if transactions.member not in (None, partner) and partner in zip_members(transactions.path):
        return FileSource(transactions.path, partner)
    return None


def _join(history: History, file: TableFile, config: Config, progress: Progress) -> History:
    columns = config.columns
    key = column_key(columns.id)
    _require(file, "id", columns.id)
    if column_key(columns.label) in file.names:
        raise CasegateError(
            f"{file.source} holds labels. Check --identity; a file of labels goes to --labels."
        )
    taken = {column_key(name) for name in (*columns.roles.values(), *history.names)} - {key}
    if both := [name for each, name in file.names.items() if each in taken]:
        raise CasegateError(
            f"{file.source} repeats {quoted(both)} of the transactions. Check --identity, or "
            "remove those columns from it."
        )
    table = file.read(
        text=[key], identifiers=_identifiers(config), skip=_unread(config), progress=progress
    )
    ids = read_ids(table.columns[key])
    table.flag(ids == EMPTY, lambda row: f"{columns.id} is {quoted(table.cell(key, row))}")
    flag_repeats(table, np.flatnonzero(~table.is_flawed), table.columns[key], ids)
    table.flaws.warn("left out as unusable")
    found = IdIndex(ids).find(history.id_hashes)
    if found.max() < 0:
        raise CasegateError(f"{file.source} shares no id with the transactions. Check --identity.")
    if unmatched := np.count_nonzero(~table.is_flawed) - np.count_nonzero(found >= 0):
        log.warning("%s: %d rows match no transaction, and are not used.", file.source, unmatched)
    decimals = history.spelling.decimals | table.decimals
    return replace(
        history,
        joined_places=found,
        columns=history.columns | feature_columns(table, [key], joined=True),
        spelling=structs.replace(history.spelling, decimals=dict(sorted(decimals.items()))),
    )
