import json
import re
import shutil
import subprocess
import sys

import pytest
import typer

from casegate._cli import app
from tests.support.bundles import bundle_of, payment, store_of
from tests.support.commands import COMMAND, as_lines, run
from tests.support.problems import PROBLEMS

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(name):
    assert re.search(rf"Example:\n.*casegate {name}", run(name, "--help").out)


def test_help_loads_no_heavy_library():
    code = "import sys, casegate._cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "polars", "faust", "kafka", "rich", "msgspec"} & set(loaded)


def test_solve_prints_one_json_object_and_takes_options_from_the_environment(monkeypatch):
    monkeypatch.setenv("CASEGATE_METHOD", "first-come")
    result = run("solve", PROBLEMS / "small-sinusoid.toml", "--json").json
    assert (result["states"], result["planned_value"]) == (286, None)
    assert result["value"] == pytest.approx(111_747.40, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve nowhere.toml", "Cannot read nowhere.toml"),
        ("solve {problem} --clusters 5", "--clusters needs --method"),
        ("solve {problem} --method discrete --time-step 0", "above zero"),
        ("decide --store nowhere", "not a store"),
        ("decide --store {store} --format avro", "use `serve --format avro`"),
        ("bundles --store nowhere", "not a store"),
        ("bundles --store {store} --write-off x", "nothing to write off"),
        ("publish ffff0 --store {store}", "No bundles"),
        ("publish {bundle} --store {store} --desk a/b", "cannot name a desk"),
        ("feed nowhere.csv --speed 0", "--speed is 0"),
        ("staffing --store {store} --analysts many", "as 15..25"),
        ("train x.csv --store {store} --if-better", "Add --publish"),
        ("serve --store {store} --broker 127.0.0.1:1 --bundle {bundle}", "is for a shadow"),
        ("serve --broker 127.0.0.1:1 --source s --source-start 1713139200000", "in the future"),
        ("serve --broker 127.0.0.1:1 --source s --source-start 20240415", "decades ago"),
        ("audit --store {store} --broker 127.0.0.1:1 --sasl-username me", "needs all of"),
    ],
)
def test_bad_input_exits_2_with_the_cause(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    store, problem = store_of("store"), shutil.copy(PROBLEMS / "small-step.toml", "problem.toml")
    words = arguments.format(store=store.path, problem=problem, bundle=store.current("default"))
    ran = run(*words.split(), status=2)
    assert cause in ran.err
    assert not ran.out


def test_publishing_an_older_bundle_rolls_back_and_the_list_shows_damage(tmp_path):
    store = store_of(tmp_path)
    old, new = store.current("default"), store.add(bundle_of(2)).id
    for bundle in (new, old):
        run("publish", bundle[:8], "--store", tmp_path)
        assert run("bundles", "--store", tmp_path, "--json").json["current"] == {"default": bundle}
    (tmp_path / "bundles" / new / "slots.npy").write_text("")
    assert f"Bundle {new} is damaged" in run("bundles", "--store", tmp_path).out


def test_decide_answers_a_live_pipe_line_by_line(tmp_path):
    command = [*COMMAND, "decide", "--store", store_of(tmp_path).path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for number in (1, 2):
            process.stdin.write(as_lines([payment(number, number)]))
            process.stdin.flush()
            assert json.loads(process.stdout.readline())["seq"] == number
    assert process.returncode == 0


def test_decide_writes_what_it_has_before_it_stops_at_a_missing_bundle(tmp_path):
    events = [payment(1, 1), {"_event": "activate", "bundle": "f" * 16}, payment(2, 2)]
    ran = run("decide", "--store", store_of(tmp_path).path, stdin=as_lines(events), status=2)
    assert [record["id"] for record in ran.records] == ["1"]
    assert "Stopped at line 2" in ran.err


def test_feed_sends_no_label_and_keeps_ids_whole(tmp_path):
    rows = "TransactionID,isFraud,TransactionDT,TransactionAmt,c\n007,1,9,5,\n8,0,3,6,x\n"
    (tmp_path / "rows.csv").write_text(rows)
    assert run("feed", tmp_path / "rows.csv", "--desk", "eu").records == [
        {"TransactionID": 8, "TransactionDT": 3, "TransactionAmt": 6, "c": "x", "_desk": "eu"},
        {"TransactionID": "007", "TransactionDT": 9, "TransactionAmt": 5, "_desk": "eu"},
    ]


def test_a_name_cannot_steer_the_terminal(tmp_path):
    (tmp_path / "rows.csv").write_text("TransactionID,TransactionDT,Transaction\x1b[2JAmt\n1,2,3\n")
    (tmp_path / "c.toml").write_text('[columns]\namount = "Transaction\\u001b[2JAmt"')
    (tmp_path / "rows.csv").write_text((tmp_path / "rows.csv").read_text() + "2,3,[bold]=1+1\n")
    ran = run("feed", tmp_path / "rows.csv", "--config", tmp_path / "c.toml", status=2)
    assert r"Transaction\x1b[2JAmt is '[bold]=1+1'" in ran.err


@pytest.mark.parametrize(("present", "lacking"), [([], "needs Java 17"), (["java"], "needs Maven")])
def test_the_broker_says_what_to_install(tmp_path, monkeypatch, tool, present, lacking):
    for name in present:
        (tmp_path / name).symlink_to(tool(name))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert lacking in run("broker", status=2).err


def test_the_demo_leaves_a_users_own_configuration_alone(tmp_path):
    (own := tmp_path / "casegate.toml").write_text("[desk]\n")
    assert "is not the demo's" in run("demo", "--out", tmp_path, status=2).err
    assert own.read_text() == "[desk]\n"


def test_the_address_of_a_kubernetes_service_is_not_taken_for_a_port(monkeypatch):
    monkeypatch.setenv("CASEGATE_PORT", "tcp://127.0.0.1:8060")
    assert "not a store" in run("gateway", "--store", "nowhere", status=2).err
