"""The Python API, where it differs from the commands."""

import asyncio
import os
import stat
from decimal import Decimal

import numpy as np
import pytest

import casegate
from casegate import _nightly
from tests.support.bundles import COSTS, bundle_of, payment, store_of

NOWHERE = "127.0.0.1:1"


def test_the_api_exports_little():
    assert casegate.__all__ == [
        "CasegateError",
        "Engine",
        "export",
        "publish",
        "replay",
        "results",
        "train",
    ]
    with pytest.raises(AttributeError):
        _ = casegate.Store


def test_the_api_refuses_to_keep_no_days(tmp_path):
    with pytest.raises(casegate.CasegateError, match="last_days and check_days from 1 up"):
        casegate.train(tmp_path / "history.csv", store=tmp_path, last_days=0)
    with pytest.raises(casegate.CasegateError, match="last_days is 0"):
        casegate.export(tmp_path / "records.jsonl", broker="127.0.0.1:1", last_days=0)


@pytest.mark.parametrize("keyword", ["decimal", "date_order", "time_unit"])
def test_the_api_refuses_an_unknown_spelling(tmp_path, keyword):
    with pytest.raises(casegate.CasegateError, match=f"{keyword} is 'other'. Give one of"):
        casegate.train(tmp_path / "history.csv", store=tmp_path, **{keyword: "other"})


def test_the_engine_returns_what_it_has_and_then_raises_at_a_missing_bundle(tmp_path):
    engine = casegate.Engine(store_of(tmp_path).path)
    records = engine.process([payment(1, 1), "junk", {"_event": "activate", "bundle": "f" * 16}])
    assert [record["event"] for record in records] == ["decision", "dead_letter"]
    with pytest.raises(casegate.CasegateError, match="is not in"):
        engine.process([payment(2, 2)])


@pytest.mark.parametrize(
    ("given", "plain"),
    [(np.float32(0.1), 0.1), (np.int64(7), 7), (Decimal("12.375"), 12.375), (np.True_, True)],
)
def test_the_engine_takes_any_kind_of_number_as_that_number(tmp_path, given, plain):
    store = store_of(tmp_path, default=bundle_of(costs=COSTS))
    ours, theirs = (
        casegate.Engine(store.path).process([payment(1, 1, each), {"_event": "?", "x": each}])
        for each in (given, plain)
    )
    assert ours == theirs


def test_kafka_is_reached_from_inside_an_event_loop_as_in_a_notebook(tmp_path):
    store = store_of(tmp_path)

    async def cell():
        with pytest.raises(casegate.CasegateError, match="unreachable"):
            casegate.export(tmp_path / "records.jsonl", broker=NOWHERE)
        with pytest.raises(casegate.CasegateError, match="unreachable"):
            casegate.publish(store.current("default"), store=store.path, broker=NOWHERE)

    asyncio.run(cell())


def test_the_password_may_come_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("CASEGATE_SASL_PASSWORD", "sesame")
    with pytest.raises(casegate.CasegateError, match="unreachable"):
        casegate.export(tmp_path / "out", broker=NOWHERE, sasl_mechanism="PLAIN", sasl_username="a")


def test_an_export_keeps_its_files_permissions_and_links_and_can_go_to_a_pipe(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(_nightly, "export_records", lambda *given: given[-1](b"new"))
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    file.touch(0o600)
    link.symlink_to(file)
    casegate.export(link, broker=NOWHERE)
    assert link.is_symlink()
    assert (file.read_bytes(), stat.S_IMODE(file.stat().st_mode)) == (b"new", 0o600)

    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        casegate.export(pipe, broker=NOWHERE)
        assert reader.read() == b"new"
