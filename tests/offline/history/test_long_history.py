"""A long history is read in pieces, from a temporary file or a folder, with the same results."""

import gzip
import json
import shutil
from contextlib import ExitStack
from unittest import mock

import numpy as np
import polars as pl
import pytest

from casegate_engine.values.daytime import DAY
from casegate_engine.values.errors import CasegateError
from casegate_offline.history import usable_rows
from casegate_offline.history.files import pieces, table
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.labels import decisions_file
from casegate_offline.history.loading import read_history
from casegate_offline.history.settings import read_config
from casegate_offline.history.synthetic import synthesise, with_entities
from tests.support.commands import run

PAYMENTS, IDENTITIES = synthesise(7, 500)
# Rounded times make ties, which the ends of pieces must not cut.
FRAME = with_entities(PAYMENTS).with_columns(pl.col("TransactionDT") // 600 * 600)
CONFIG = """
[desk]
analysts = 2
[costs]
[labels]
after_days = 1
[[profiles]]
name = "card"
columns = ["card_id"]
[[rules]]
name = "tests"
when = { ProductCD = "S" }
action = "skip"
"""


def as_if_long():
    stack = ExitStack()
    stack.enter_context(mock.patch.object(table, "CELLS_IN_MEMORY", 0))
    for module in (pieces, usable_rows, decisions_file):
        stack.enter_context(mock.patch.object(module, "PIECE_ROWS", 97))
    return stack


@pytest.fixture
def files(tmp_path):
    """The rows in one file, and shuffled in a folder of overlapping files of several kinds."""
    (tmp_path / "c.toml").write_text(CONFIG)
    FRAME.write_csv(tmp_path / "all.csv"), IDENTITIES.write_csv(tmp_path / "identity.csv")
    (folder := tmp_path / "days").joinpath("day=2").mkdir(parents=True)
    rows = FRAME.sample(fraction=1, shuffle=True, seed=0)
    rows[:1000].select(reversed(rows.columns)).write_csv(folder / "1.csv", separator=";")
    rows[990:2000].write_parquet(folder / "day=2" / "part.parquet")
    (folder / "3.jsonl.gz").write_bytes(gzip.compress(rows[2000:].write_ndjson().encode()))
    rows[:0].write_csv(folder / "4.csv"), (folder / "_SUCCESS").touch()
    return tmp_path


@pytest.mark.long
def test_every_command_gives_for_a_long_folder_what_it_gives_for_one_short_file(files):
    def results_of(name):
        history = [files / name, "--identity", files / "identity.csv"]
        configured, store = [*history, "--config", files / "c.toml"], ["--store", files / "store"]
        trained = run("train", *configured, "--days", "1..5", *store, "--publish", "--json").json
        events = run("feed", *configured, "--days", "6..7", "--warm-up")
        (saved := files / "records.jsonl").write_text(
            run("decide", *store, stdin=events.out.encode()).out
        )
        replayed = run("replay", *history, "--days", "6..7", *store, "--draws", 1, "--json").json
        found = run("results", *configured, "--decisions", saved, "--json").json
        shutil.rmtree(files / "store")
        return trained["bundle"], events.records, replayed["policies"], found

    short = results_of("all.csv")
    with as_if_long(), mock.patch.object(table, "Scratch", wraps=table.Scratch) as scratch:
        assert results_of("days") == short
    assert scratch.called


def test_a_flaw_in_a_folder_is_shown_by_its_file_and_line(files, caplog):
    with (files / "days" / "4.csv").open("a") as file:
        file.write("1,0,90000,lots" + "," * (FRAME.width - 4) + "\n2,0\n")
    with as_if_long():
        history = read_history(HistoryFile(files / "days"), read_config(None))
    assert (len(history), history.unusable) == (len(FRAME), 12)
    assert "line 2 of 4.csv: TransactionAmt is 'lots', not a number" in caplog.text
    assert "line 3 of 4.csv: 2 fields" in caplog.text
    assert "of day=2/part.parquet: id " in caplog.text


def test_a_column_that_came_later_is_empty_in_the_earlier_files(tmp_path):
    is_late = pl.col("TransactionDT") > 4 * DAY
    FRAME.filter(~is_late).drop("C1").write_csv(tmp_path / "1.csv")
    FRAME.filter(is_late).write_csv(tmp_path / "2.csv")
    history = read_history(HistoryFile(tmp_path), read_config(None))
    assert np.array_equal(np.isnan(history.column("C1")), history.times <= 4 * DAY)


def test_a_stray_file_and_an_empty_folder_are_refused_by_name(files):
    (files / "days" / "notes.json").write_text(json.dumps({"exported": "today"}))
    with pytest.raises(CasegateError, match=r"notes\.json lacks .*move it out"):
        read_history(HistoryFile(files / "days"), read_config(None))
    (files / "empty").mkdir()
    assert "holds no file" in run("init", files / "empty", status=2).err


def test_init_drafts_from_a_folder(files):
    run("init", files / "days", "--out", files / "draft.toml")
    assert read_config(files / "draft.toml").columns.amount == "TransactionAmt"


def test_a_temporary_folder_that_cannot_be_written_is_named_as_the_cause(files):
    missing = mock.patch("tempfile.tempdir", str(files / "missing"))
    with as_if_long(), missing, pytest.raises(CasegateError, match="Set TMPDIR"):
        read_history(HistoryFile(files / "all.csv"), read_config(None))
