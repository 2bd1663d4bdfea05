"""`casegate migrate`, and the upgrade from the released worker."""

import json
import os
import shutil
import subprocess
from itertools import islice
from pathlib import Path
from unittest import mock

import pytest

from casegate_engine.bundle.store import Store
from casegate_engine.migration.move import Move
from casegate_engine.stream.topics import Topics, create_topics
from tests.support.bundles import bundle_of, payment, profiled_bundle, store_of, traffic
from tests.support.commands import run

DESKS = ("default", "cards", "wires")
SIMULATED = ["--completions", "simulated", "--seed", "4"]
ROOT = Path(__file__).parents[2]


@pytest.fixture
def store(tmp_path):
    bundles = bundle_of(0.5, analysts=3), bundle_of(0.5, 1.0), profiled_bundle()
    return store_of(tmp_path / "desks", **dict(zip(DESKS, bundles, strict=True)))


def serve_all(rig, *options):
    worker = rig.start(*options)
    audit = rig.audit()
    assert audit.ok, audit.findings
    return worker


def test_desks_move_to_more_partitions_through_a_failure_and_nothing_is_lost(rig_for, store):
    rig, events = (
        rig_for(store, partitions=2, reviews=SIMULATED),
        list(islice(traffic(1, DESKS), 900)),
    )
    for desk in DESKS:
        run("publish", store.current(desk), "--desk", desk, *rig.store_flags, *rig.where)
    rig.store_flags = []
    rig.send(events[:300])
    worker, before = serve_all(rig), rig.output()
    old, new = rig.topics, Topics(f"{rig.topics.prefix}-new")
    migrate = ["migrate", *rig.where, "--to", new.prefix, "--partitions", 3]
    with mock.patch.object(Move, "_carry_desks", side_effect=TimeoutError):
        run(*migrate, status=2)
    rig.send(events[300:600])
    assert worker.ended() == 2
    assert f"Serve --prefix {new.prefix}" in worker.log

    rig.topics, rig.partitions = new, 3
    assert rig.start().ended() == 2
    assert "have not all arrived" in rig.workers[-1].log
    assert "300 unread events" in run(*migrate).out
    rig.topics, rig.partitions = old, 2
    rig.send(events[600:700])
    assert "100 unread events" in run(*migrate).out
    assert "carried to" in run("migrate", *rig.where, "--to", f"{old.prefix}-x", status=2).err

    rig.topics, rig.partitions = new, 3
    rig.send(events[700:])
    serve_all(rig)
    whole = {desk: before[desk] + records for desk, records in rig.output().items()}
    assert whole == rig.decide(events)


def test_lost_state_is_refused_and_then_rebuilt_exactly(rig_for, store):
    rig, events = rig_for(store, partitions=2, reviews=SIMULATED), traffic(2, DESKS)
    rig.create_source(2)
    rows, source = (payment(f"s{n}", 10 * n) for n in range(400)), ["--source", rig.source]
    rig.send(islice(events, 2500), lambda event: len(str(event)) % 2)
    rig.send_to_source([*islice(rows, 200), b"{oops"], 1)
    serve_all(rig, *source).stop()
    rig.delete_topic(rig.topics.state)
    rig.send(islice(events, 300))
    rig.send_to_source(rows, 1)
    assert rig.start(*source).ended() == 2
    assert "Run `casegate migrate --rebuild`" in rig.workers[-1].log

    rebuild = ["migrate", "--rebuild", *rig.where, *rig.store_flags, *source]
    assert "--seed" in run(*rebuild, status=2).err
    assert run(*rebuild, *SIMULATED).out.count("rebuilt exactly") >= 1
    assert run(*rebuild, *SIMULATED).out.count("is sound") == 2
    rig.start(*source)
    audit = rig.verify()
    assert (audit.source.taken_in, audit.not_covered) == (400, [])


def test_an_older_copy_of_the_state_is_refused_and_cut_input_gives_an_approximate_one(rig_for):
    rig, rows = rig_for(), [payment(number, 60 * number) for number in range(90)]
    rig.send(rows[:30])
    worker, older = serve_all(rig), rig.read(rig.topics.state)
    rig.send(rows[30:60])
    rig.verify()
    worker.stop()
    rig.delete_topic(rig.topics.state)
    create_topics(rig.connection, rig.topics)
    with rig.producer() as producer:
        for record in older:
            producer.send(rig.topics.state, record.value, record.key)
    rig.cut(rig.topics.events, 0, 20)
    rig.send(rows[60:])
    assert rig.start().ended() == 2
    assert "restored from an older copy" in rig.workers[-1].log

    rebuild = ["migrate", "--rebuild", *rig.where, *rig.store_flags]
    assert "--accept-lost-input" in run(*rebuild, status=2).err
    assert "approximately" in run(*rebuild, "--accept-lost-input").out
    serve_all(rig)
    assert rig.output() == rig.decide(rows)


def test_a_rolling_upgrade_from_the_released_worker_changes_no_record(rig_for, tmp_path, tool):
    release = tmp_path / "release"
    release.mkdir()
    archive = subprocess.run([tool("git"), "archive", "24f9ac0"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("This copy has no git history, which holds the released worker.")
    subprocess.run(["tar", "x"], cwd=release, input=archive.stdout, check=True)
    path = os.pathsep.join(str(release / each) for each in (".", "engine", "offline"))
    released = {"cwd": release, "env": os.environ | {"PYTHONPATH": path}}
    fixture = ROOT / "tests" / "fixtures" / "store1-bundle1-state1-records1"
    shutil.copytree(fixture / "store", tmp_path / "old-store")
    rig = rig_for(Store(tmp_path / "old-store"), reviews=SIMULATED)
    events = (fixture / "events.jsonl").read_bytes().splitlines()

    old = rig.start(**released)
    rig.send(events[: len(events) // 2])
    old.until(lambda: old.events, "the released worker", 120)
    assert json.loads(rig.read(rig.topics.state)[-1].value)["format"] == 1
    new = rig.start().ready()
    old.stop()
    rig.send(events[len(events) // 2 :])
    audit = rig.audit()
    assert audit.ok, audit.findings
    found = {
        desk: [{"action": None} | r for r in records] for desk, records in rig.output().items()
    }
    assert found == {d: [{"action": None} | r for r in rs] for d, rs in rig.decide(events).items()}
    new.stop()

    back = rig.start(**released)
    assert back.ended() == 2
    assert "newer format" in back.log
