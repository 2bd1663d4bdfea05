"""A rolling upgrade from each released worker, which is taken from the git history."""

import json
import shutil
import subprocess
import sys
from itertools import islice
from pathlib import Path

import pytest

from casegate_engine.model.bundle.store import Store
from casegate_engine.streaming.changelog.reader import rebuild
from tests.conftest import lacking
from tests.support.bundles import COSTS, payment, traffic
from tests.support.commands import COMMAND, as_bytes, as_lines, run
from tests.support.released import check_out, running

ROOT = Path(__file__).parents[1]
SIMULATED = ["--completions", "simulated", "--seed", "4"]


@pytest.fixture(scope="module")
def released(tmp_path_factory, tool):
    """Gives the options with which a process runs the code of a commit."""
    tool("git")

    def options_for(commit):
        try:
            return running(check_out(commit, tmp_path_factory.getbasetemp()))
        except subprocess.CalledProcessError:
            lacking("This copy has no git history, which holds the released workers.")

    return options_for


def fixture_of(version, folder):
    fixture = ROOT / "tests" / "fixtures" / f"store1-bundle{version}-state{version}-records1"
    store = Store(shutil.copytree(fixture / "store", folder / "released-store"))
    return store, (fixture / "events.jsonl").read_bytes().splitlines()


def is_released(event):
    """The releases had no lists."""
    return not isinstance(event, dict) or event.get("_event") != "list"


def scores_in(records):
    return sorted((each["id"], each["probability"]) for each in records if "probability" in each)


def released_store(folder, released, **settings):
    script = "from tests.support.bundles import bundle_of, store_of;"
    script += f"store_of({str(folder)!r}, default=bundle_of(**{settings}))"
    subprocess.run([sys.executable, "-c", script], check=True, **released("1c0646b"))
    return Store(folder)


@pytest.mark.parametrize("costs", [None, COSTS])
def test_with_no_wait_every_record_is_as_the_release_wrote_it(tmp_path, released, costs):
    store = released_store(tmp_path / "store", released, threshold=0.5, per_busy=1, costs=costs)
    events, decide = (
        as_lines(islice(filter(is_released, traffic(1)), 5000)),
        ["decide", "--store", store.path, *SIMULATED],
    )
    old = subprocess.run(
        [*COMMAND, *decide], input=events, capture_output=True, **released("1c0646b")
    )
    before, now = list(map(json.loads, old.stdout.splitlines())), run(*decide, stdin=events).records
    # A released record lacks the fields that came later, which must then be null.
    pairs = [pair for pair in zip(before, now, strict=True) if "seq" in pair[0]]
    assert len(pairs) > 3000
    assert [dict.fromkeys(new) | then for then, new in pairs] == [new for _, new in pairs]


@pytest.mark.parametrize(("commit", "version"), [("24f9ac0", 1), ("1c0646b", 2)])
def test_a_rolling_upgrade_loses_nothing(rig_for, tmp_path, released, commit, version):
    store, events = fixture_of(version, tmp_path)
    first = next(row for row in map(json.loads, events) if "_event" not in row)
    events[:0] = (
        as_bytes(first | {"TransactionID": n, "TransactionAmt": 30 * 2**n}) for n in range(9)
    )
    rig = rig_for(store, reviews=SIMULATED)
    old = rig.start(**released(commit))
    for sent, event in enumerate(events, 1):  # Until cases are open, and others wait.
        rig.send([event])
        old.until(lambda sent=sent: old.events >= sent, "the released worker", 240)
        saved = rebuild([(each.key, each.value) for each in rig.read(rig.topics.state)], "")
        if (state := saved.states["default"]).cases and state.waiting:
            break
    assert (saved.head.format, sent < len(events) / 2) == (version, True)
    new = rig.start().ready()
    old.stop()
    events.append(json.dumps({"_event": "tick", "time": 30 * 86_400}).encode())
    rig.send(events[sent:])
    assert rig.audit().findings == []
    # These desks let transactions wait, and that rule has been corrected, so only the scores agree.
    [found], [wanted] = rig.output().values(), rig.decide(events).values()
    assert [each["seq"] for each in found] == list(range(1, len(found) + 1))
    assert scores_in(found) == scores_in(wanted)
    assert state.cases.keys() <= {each["id"] for each in found if each["event"] == "completion"}
    new.stop()

    back = rig.start(**released(commit))
    assert back.ended() == 2
    assert "newer format" in back.log


def test_what_a_corrected_rule_decides_differently_is_not_covered(rig_for, tmp_path, released):
    rig = rig_for(released_store(tmp_path / "store", released, costs=COSTS, auto_review=0.2))
    old = rig.start(**released("1c0646b"))
    rig.send([payment("old refund", 1, -50, 0.9)])
    old.until(lambda: old.events, "the released worker", 240).stop()
    rig.start()
    rig.send([payment("new refund", 2, -50, 0.9)])
    rig.audit()
    rig.send([payment("later", 3)])
    audit = rig.audit()
    assert [each["action"] for each in rig.output()["default"][:2]] == ["decline", "approve"]
    assert (audit.findings, audit.events) == ([], 2)
    [gap] = audit.not_covered
    assert "an earlier release decided its start" in gap
