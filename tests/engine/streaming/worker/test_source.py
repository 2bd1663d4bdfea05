"""The worker on a user's own topic, with nothing but Kafka."""

import json
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from casegate_engine.streaming.kafka.topics import Topics
from tests.support.bundles import COSTS, RULES, bundle_of, payment, store_of
from tests.support.commands import as_lines, run
from tests.support.registry import StandInRegistry
from tests.support.rig import fetch, wait_until
from tests.support.senders import as_debezium, avro_sender

DAY = 86_400
SIMULATED = ["--completions", "simulated"]
EXAMPLES = Path(__file__).parents[4] / "examples"


def test_a_weeks_backlog_in_six_partitions_is_decided_once_and_in_order_through_kills(rig_for):
    rig, rng = rig_for(reviews=SIMULATED, partitions=2), random.Random(0)
    rows = [payment(f"p{n}", 1.7e9 + 20 * n, rng.randint(5, 300)) for n in range(7 * DAY // 20)]
    rig.create_source(6)
    for number in range(5):  # One after another, so that Kafka's timestamps say nothing.
        changes = [as_debezium(rows[0], "u"), None, b"{oops", *map(as_debezium, rows[number::5])]
        rig.send_to_source(changes, number)
    ends, options = rig.source_ends(), ["--source", rig.source, "--format", "debezium"]
    for step in ("during-sends", "during-commit"):
        worker = rig.start(*options, sabotage=[f"kill-{step}", "2"])
        assert worker.ended() == -signal.SIGKILL
    worker = rig.start(*options)

    audit = rig.audit()
    assert audit.ok, audit.findings
    totals = audit.source
    assert (totals.taken_in, totals.dead_letters, totals.passed_over) == (len(rows), 5, 10)
    assert rig.output() == rig.decide(rows)
    letters = rig.records(rig.topics.dead_letters)
    assert {(each["topic"], each["partition"], each["offset"]) for each in letters} == {
        (rig.source, number, 2) for number in range(5)
    }
    assert rig.source_ends() == ends

    with rig.admin() as kafka:
        kafka.create_partitions({rig.source: 7})
    wait_until(lambda: "has grown" in worker.log, "the new partition")
    rig.send_to_source([as_debezium(payment("new", 1.7e9 + 8 * DAY))], 6)
    assert rig.audit().source.taken_in == len(rows) + 1
    worker.stop()
    with rig.producer() as producer:  # The audit finds a record that was taken in twice.
        copy = rig.read(rig.topics.events, [rig.home({})])[7]
        producer.send(
            rig.topics.events, copy.value, partition=rig.home({}), headers=list(copy.headers)
        )
    assert rig.audit(wait=0).counts["duplicate"] == 1


def test_a_shadow_with_no_store_and_no_live_worker_waits_for_the_registry(rig_for, tmp_path):
    rig = rig_for(storeless=True)
    candidate = rig.store.add(bundle_of(threshold=3)).id
    run("publish", candidate, "--store", rig.store.path, "--upload-only", *rig.where)
    rig.create_source(2)
    trial = f"{rig.topics.prefix}-trial"
    with StandInRegistry() as registry:
        first, evolved = (
            avro_sender(registry),
            avro_sender(registry, {"name": "x", "type": "int", "default": 1}),
        )
        rig.send_to_source([first(payment("before", 1.7e9))])
        options = ["--source", rig.source, "--format", "avro", "--schema-registry", registry.url]
        options += ["--output-prefix", trial, "--bundle", candidate[:8], "--source-start", "latest"]
        worker = rig.start(*options).ready()
        rig.send_to_source([first(payment("a", 1.7e9))])
        worker.until(lambda: worker.events == 1, "the first schema")
        later, registry.failing = evolved(payment("b", 1.7e9 + 5, 900)), 503
        rig.send_to_source([later])
        worker.until(
            lambda: registry.refused > 1 and worker.metric("casegate_waiting_for_registry"),
            "it to wait",
        )
        registry.failing = None
        worker.until(lambda: worker.events == 2, "the second schema").stop()
        assert "switches a running desk" not in rig.start(*options).ready().log
    decisions = rig.output(Topics(trial))["default"]
    assert [(each["id"], each["bundle"]) for each in decisions] == [
        ("a", candidate),
        ("b", candidate),
    ]
    audit = run("audit", *rig.where, "--output-prefix", trial, "--json").json
    assert (audit["source"]["records"], audit["dead_letters"]) == (2, 0)
    assert not rig.read(rig.topics.events)
    assert worker.log.count("Waiting for it") == 1


def test_rules_act_on_avro_from_a_real_registry_and_a_flood_of_dead_letters_is_shown(
    rig_for, registry, tmp_path
):
    bundle = bundle_of(costs=COSTS, rules=RULES, currencies={"EUR": 1, "MXN": 0.05})
    rig = rig_for(store_of(tmp_path / "ruled", default=bundle))
    send = avro_sender(
        registry, *({"name": name, "type": "string"} for name in ("shop", "currency"))
    )
    rows = [payment(f"p{n}", 1.7e9 + n, 90.0 * n, shop=f"s{n}", currency="EUR") for n in range(4)]
    rig.create_source(1)
    rig.send_to_source(map(send, rows))
    worker = rig.start(
        "--source", rig.source, "--format", "avro", "--schema-registry", registry.url
    )
    worker.until(lambda: worker.events == 4, "the payments")
    assert [each["rule"] for each in rig.output()["default"]] == [None, "trusted", "large"]
    assert worker.metric("casegate_rule_matches_total", rule="large") == 1
    assert worker.metric("casegate_passed_over_total", kind="skipped") == 1

    def alarm():
        return worker.metric(
            "casegate_mostly_dead_letters", topic=rig.source, reason="bad_currency"
        )

    assert not alarm()
    with rig.dashboard() as url:
        rig.send_to_source([send(rows[0] | {"currency": "JPY"})] * 20)
        worker.until(alarm, "the metric")
        wait_until(lambda: "cause is bad_currency" in fetch(url + "view.json")[1], "the page")
        assert "cause is bad_currency" in worker.log
        rig.send_to_source(send(rows[0] | {"id": f"q{n}"}) for n in range(200))
        wait_until(lambda: "cause is" not in fetch(url + "view.json")[1], "the page to clear")
    assert not alarm()
    assert rig.verify().passed_over == 1
    said = run(
        "audit", *rig.where, "--store", rig.store.path, "--schema-registry", registry.url
    ).out
    assert "204 events, 0 of them dead letters" in said
    assert "204 taken in, 20 dead letters" in said


def test_a_source_can_start_at_a_time_and_lost_records_are_refused(rig_for):
    rig, now = rig_for(), time.time()
    rig.create_source(1)
    with rig.producer() as producer:
        for number in range(3):
            value = json.dumps(payment(number, number)).encode()
            producer.send(rig.source, value, timestamp_ms=int(now - 300 + 100 * number) * 1000)
    worker = rig.start("--source", rig.source, "--source-start", str(now - 250))
    worker.until(lambda: worker.events == 2, "the later two").stop()
    rig.send_to_source([payment(3, 3), payment(4, 4)])
    rig.cut(rig.source, 0, 4)
    worker = rig.start("--source", rig.source)
    assert worker.ended() == 2
    assert f"Retention removed offsets 3 to 3 of {rig.source}" in worker.log
    rig.start("--source", rig.source, "--accept-lost-input").working()
    assert [each["id"] for each in rig.records(rig.topics.decisions)] == ["1", "2", "4"]


@pytest.mark.parametrize(
    ("source", "cause"), [("nowhere", "never creates it"), ("{}.events", "own topic")]
)
def test_a_source_that_cannot_be_is_refused(rig_for, source, cause):
    rig = rig_for()
    options = ["--store", rig.store.path, "--source", source.format(rig.topics.prefix)]
    assert cause in run("serve", *rig.where, *options, status=2).err


def test_publish_can_come_first_and_the_examples_then_need_nothing_but_kafka(rig_for, tmp_path):
    wide = bundle_of(analysts=600, per_busy=0.001)
    wide.table.values[:] += np.random.default_rng(0).random(wide.table.values.shape) / 10
    rig = rig_for(store_of(tmp_path / "wide", default=wide), storeless=True)
    rig.topics = Topics(f"{rig.topics.prefix}-new")
    assert "publish --broker` first" in run("serve", *rig.where, status=2).err
    bundle = rig.store.current("default")
    run("publish", bundle, "--store", rig.store.path, *rig.where)
    assert [each.key for each in rig.read(rig.topics.bundles, [1])][1] == f"{bundle}/1".encode()
    worker = rig.start("--format", "connect", "--mask-card-numbers")

    events = as_lines([payment(1, time.time()), payment(None, 101, card=4111111111111111)])
    where = [rig.address, rig.topics.prefix]
    subprocess.run([sys.executable, EXAMPLES / "sender.py", *where], input=events, check=True)
    with subprocess.Popen(
        [sys.executable, EXAMPLES / "case_tool.py", *where], stdout=subprocess.PIPE
    ) as tool:
        try:
            assert tool.stdout.readline() == b"1 accept\n"
            worker.until(
                lambda: worker.metric("casegate_completions_total", outcome="completed"), "it"
            )
        finally:
            tool.terminate()
    [letter] = rig.records(rig.topics.dead_letters)
    assert '"card": ************1111' in letter["original"]
    assert run("audit", *rig.where, "--json").json["desks"]["default"]["completed"] == 1
    with rig.dashboard() as url:
        wait_until(lambda: '"analysts":600' in fetch(url + "view.json")[1], "the desk")

    other = rig.store.add(bundle_of(threshold=2)).id
    run("publish", other, "--store", rig.store.path, "--upload-only", *rig.where)
    with rig.producer() as producer:
        producer.send(rig.topics.bundles, b"junk", f"{other}/0".encode(), partition=1)
    rig.send([{"_event": "activate", "bundle": other}])
    assert worker.ended() == 2
    assert "fail their checksum" in worker.log
    run("bundles", *rig.where, "--write-off", other)
    rig.start("--format", "connect").working()
