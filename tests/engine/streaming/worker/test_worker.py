import json
import subprocess
import time
import zlib
from itertools import count, islice
from pathlib import Path

import numpy as np
import pytest
from kafka import TopicPartition

import casegate
from casegate._broker import QUICK_JAVA, free_port, java_command
from casegate_engine.model.bundle.store import Store
from casegate_engine.streaming.kafka.topics import FORWARDED_FROM, Topics, create_topics
from tests.support.bundles import bundle_of, payment, profiled_bundle, store_of, traffic
from tests.support.commands import as_bytes, as_lines, run, run_apart
from tests.support.interface import assert_keeps_released
from tests.support.rig import by_desk, wait_until
from tests.support.scored import COSTS, ONE_CLASS, OWN, Team, scored_rows

SIMULATED = ["--completions", "simulated", "--seed", "3"]
BAD = [b"not json", b"[1]", b"\xff", b'{"TransactionID": 1}', b'{"_desk": "nobody"}']


def test_kafka_gives_what_decide_gives_across_a_restart_and_bad_records(rig_for, trained, history):
    rig = rig_for(trained, reviews=SIMULATED)
    worker = rig.start()
    run("feed", *history, "--days", "6..6", *rig.where)
    rig.send(BAD)
    worker.until(lambda: worker.events, "decisions").stop()
    run("feed", *history, "--days", "7..8", *rig.where)
    rig.start()

    assert rig.verify().dead_letters == len(BAD)
    events = run("feed", *history, "--days", "6..8").out.encode().splitlines()
    assert rig.output() == rig.decide(events)
    assert all(json.loads(r.value)["id"] == r.key.decode() for r in rig.read(rig.topics.decisions))
    inputs = {record.offset: record.value for record in rig.read(rig.topics.events)}
    assert [inputs[letter["offset"]] for letter in rig.records(rig.topics.dead_letters)] == BAD


def test_desks_get_their_events_from_any_client_partitioner_and_codec(rig_for, tmp_path):
    desks = [f"desk{number}" for number in range(6)]
    bundles = {desk: bundle_of(threshold=number) for number, desk in enumerate(desks)}
    rig = rig_for(store_of(tmp_path / "many", **bundles), partitions=4)
    rig.start(), rig.start()
    events = (each for each in traffic(5, desks) if isinstance(each, dict))
    sent = 0
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        crc32 = lambda event: zlib.crc32(event["_desk"].encode()) % 4  # noqa: E731
        rig.send(islice(events, 200), crc32, compression_type=codec)
        rig.send(islice(events, 200), lambda event: None)
        sent += 400
    with rig.producer(transactional_id=rig.topics.prefix) as producer:
        producer.init_transactions()
        for keep in (True, False, True, False):
            producer.begin_transaction()
            for number in range(50):
                event = next(events) if keep else payment(f"aborted{number}", 1, _desk="desk0")
                landed = producer.send(rig.topics.events, as_bytes(event))
            assert landed.get(30).offset >= 0  # So the aborted ones did reach the log.
            producer.commit_transaction() if keep else producer.abort_transaction()
            sent += 50 * keep

    audit = rig.verify()
    assert audit.forwarded > 500
    assert audit.events == sent + audit.forwarded
    output = rig.output()
    for desk in desks:
        assert {r["bundle"] for r in output[desk] if "bundle" in r} == {rig.store.current(desk)}
        assert not any(record["id"].startswith("aborted") for record in output[desk])
    copies = [each for each in rig.read(rig.topics.events) if FORWARDED_FROM in dict(each.headers)]
    assert len(copies) == audit.forwarded


@pytest.mark.slow
def test_kafkas_own_java_clients_can_send_and_read(rig_for, tool):
    tool("java"), tool("mvn")
    rig, java = rig_for(partitions=2), [*java_command(), *QUICK_JAVA]
    rig.start()
    for number, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        send = ["org.apache.kafka.tools.ConsoleProducer", "--compression-codec", codec]
        where = ["--bootstrap-server", rig.address, "--topic", rig.topics.events]
        lines = as_lines(payment(f"{codec}{each}", number) for each in range(5))
        subprocess.run([*java, *send, *where], input=lines, check=True, capture_output=True)
    read = ["org.apache.kafka.tools.consumer.ConsoleConsumer", "--from-beginning"]
    limits = [
        "--isolation-level",
        "read_committed",
        "--max-messages",
        "20",
        "--timeout-ms",
        "30000",
    ]
    where = ["--bootstrap-server", rig.address, "--topic", rig.topics.decisions]
    out = subprocess.run([*java, *read, *limits, *where], check=True, capture_output=True).stdout
    assert [json.loads(line)["seq"] for line in out.splitlines()] == list(range(1, 21))
    rig.verify()


def listening_addresses(pid):
    sockets = {path.readlink().name for path in Path(f"/proc/{pid}/fd").iterdir()}
    tables = [Path(f"/proc/net/{name}") for name in ("tcp", "tcp6")]
    rows = [line.split() for t in tables if t.exists() for line in t.read_text().splitlines()[1:]]
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]


def test_monsters_are_dead_letters_and_operators_can_see_it(rig_for):
    rig = rig_for()
    worker = rig.start().ready()
    huge = as_bytes(payment(1, 1, note="x" * 3_000_000))
    deep = b'{"a":' * 100_000 + b"1" + b"}" * 100_000
    events = [huge, deep, bytes(900_000), payment(2, 2), payment(2, 3), payment(3, 3, p=0.001)]
    rig.send(events, compression_type="gzip", max_request_size=10_000_000)

    assert rig.audit().ok
    letters = rig.records(rig.topics.dead_letters)
    assert [(each["reason"], each["offset"], each["truncated"]) for each in letters] == [
        ("too_large", 0, True),
        ("too_deep", 1, True),
        ("not_json", 2, True),
    ]
    assert huge.decode().startswith(letters[0]["original"])
    worker.until(lambda: worker.events == 6, "the metrics")
    assert worker.metric("casegate_decisions_total", reason="below_threshold") == 1
    assert worker.metric("casegate_busy_analysts", **{"class": "small"}) == 1
    assert worker.metric("casegate_dead_letters_total") == 3
    assert worker.metric("casegate_duplicates_total") == 1
    assert worker.metric("casegate_commit_seconds_count") >= 1
    assert 'casegate_lag{partition="0"} 0.0' in worker.get("/metrics")[1]
    assert_keeps_released("metrics", worker.metric_names)
    assert worker.get("/healthz")[0] == 200
    assert worker.get("/table/")[0] == 404
    if Path("/proc/net/tcp").exists():
        assert listening_addresses(worker.process.pid) == [f"0100007F:{worker.port:04X}"]
    with rig.admin() as kafka:

        def noted():
            offsets = kafka.list_group_offsets(rig.topics.group)[rig.topics.group]
            return [each.offset for each in offsets.values()] == [6]

        wait_until(noted, "the group's offset")
    worker.stop()


def test_it_refuses_lost_input_other_settings_and_a_changed_partition_count(rig_for):
    rig = rig_for()
    rig.send([payment(1, 1)])
    worker = rig.start()
    worker.until(lambda: worker.events, "a decision").stop()

    worker = rig.start("--completions", "simulated")
    assert worker.ended() == 2
    assert "--completions live" in worker.log

    rig.send([payment(2, 2), payment(3, 3), payment(4, 4)])
    with rig.admin() as kafka:
        kafka.delete_records({TopicPartition(rig.topics.events, 0): 3})
    worker = rig.start()
    assert worker.ended() == 2
    assert "Retention removed offsets 1 to 2" in worker.log
    worker = rig.start("--accept-lost-input")
    worker.until(lambda: worker.events, "a decision")
    assert [record["id"] for record in rig.records(rig.topics.decisions)] == ["1", "4"]

    with rig.admin() as kafka:
        kafka.create_partitions(dict.fromkeys((rig.topics.events, *rig.topics.outputs), 2))
    for each in (worker, rig.start()):
        assert each.ended() == 2
        assert "has changed from 1" in each.log


def test_a_bundle_that_is_lost_for_good_can_be_written_off(rig_for):
    rig, lost = rig_for(), "f" * 16
    rig.send([payment(1, 1), {"_event": "activate", "bundle": lost}, payment(2, 2)])
    worker = rig.start()
    assert worker.ended() == 2
    assert f"--write-off {lost}" in worker.log
    assert [record["id"] for record in rig.records(rig.topics.decisions)] == ["1"]

    run("bundles", "--store", rig.store.path, "--write-off", lost)
    rig.start()
    assert rig.verify().dead_letters == 1


def test_ticks_release_what_waits_on_a_quiet_topic_even_after_a_restart(rig_for, tmp_path):
    rig = rig_for(store_of(tmp_path / "waiting", default=bundle_of(analysts=1, max_wait_seconds=4)))
    rig.send([payment(1, 100), payment(2, 100)])
    worker = rig.start()
    worker.until(lambda: worker.metric("casegate_waiting"), "one to wait").stop()
    assert len(rig.records(rig.topics.decisions)) == 1

    rig.start()
    wait_until(lambda: len(rig.records(rig.topics.decisions)) == 2, "the deadline")
    last = rig.records(rig.topics.decisions)[-1]
    assert (last["reason"], last["time"], last["waited"]) == ("no_analyst", 104, 4)
    ticks = rig.records(rig.topics.events)[2:]
    assert {each["_event"] for each in ticks} == {"tick"}
    time.sleep(1.5)  # Longer than the gap between ticks, which must now have stopped.
    assert rig.records(rig.topics.events)[2:] == ticks
    rig.verify()


def test_ticks_come_although_a_neighbour_is_busy_and_strays_keep_arriving(rig_for, tmp_path):
    waits = bundle_of(analysts=1, max_wait_seconds=2)
    rig = rig_for(store_of(tmp_path / "two", default=waits, busy=bundle_of()))
    worker = rig.start().ready()
    stray = {"_event": "completion", "id": "nobody", "time": 100}
    with rig.load((each for n in count() for each in (payment(n, n, _desk="busy"), stray)), 1000):
        rig.send([payment(1, 100), payment(2, 100)])
        late = {"desk": "default", "reason": "no_analyst"}
        worker.until(lambda: worker.metric("casegate_decisions_total", **late), "the deadline")


def test_a_shadow_tries_a_candidate_and_touches_nothing_live(rig_for, tmp_path):
    rig = rig_for(partitions=2)
    candidate = bundle_of(threshold=3, analysts=4, max_wait_seconds=60)
    alone = store_of(tmp_path / "candidate", default=candidate)
    events = [
        *islice(traffic(6), 500),
        {"_event": "activate", "bundle": rig.store.current("default")},
    ]
    rig.send([*events, *islice(traffic(7, start=5000), 500)], lambda event: len(str(event)) % 2)
    live = rig.start()
    rig.verify()
    live.stop()
    live_topics = (rig.topics.events, *rig.topics.outputs)

    def live_records():
        return [[(each.offset, each.value) for each in rig.read(topic)] for topic in live_topics]

    before = live_records()

    shadow = Topics(rig.topics.prefix, f"{rig.topics.prefix}-shadow")
    bundle = rig.store.add(candidate).id
    rig.start("--output-prefix", shadow.group, "--bundle", bundle).ready()
    assert rig.audit(topics=shadow).ok
    at_home = [each for each in rig.events_at_home() if b"activate" not in each]
    rig.reviews = ["--completions", "simulated"]
    assert rig.output(shadow) == rig.decide(at_home, alone)
    assert live_records() == before
    assert Store(rig.store.path).current("default") != bundle


@pytest.mark.parametrize("command", ["serve", "audit"])
def test_an_unreachable_broker_gets_one_line(tmp_path, command):
    store = store_of(tmp_path).path
    ran = run_apart(command, "--broker", f"127.0.0.1:{free_port()}", "--store", store, status=2)
    [line] = ran.err.splitlines()
    assert "unreachable" in line


def test_a_mirrored_state_topic_restores_and_a_cold_desk_is_reported(rig_for, tmp_path):
    bundle = profiled_bundle(warm_up_seconds=30 * 86_400)
    rig, events = rig_for(store_of(tmp_path / "profiled", default=bundle)), traffic(8)
    rig.send(islice(events, 300))
    worker = rig.start()
    worker.until(lambda: worker.events == 300, "the events")
    assert worker.metric("casegate_profile_cold", desk="default", profile="card") == 1
    assert worker.metric("casegate_profile_entities", profile="shop") == 9
    assert worker.log.count("Desk 'default' is cold") == 1
    rig.send(islice(events, 300))
    worker.until(lambda: worker.events == 600, "the events").stop()

    # The copy has no transaction markers, so every record is at another offset.
    state = rig.read(rig.topics.state)
    rig.delete_topic(rig.topics.state)
    create_topics(rig.connection, rig.topics)
    with rig.producer() as producer:
        for record in state:
            producer.send(rig.topics.state, record.value, record.key)
    assert rig.read(rig.topics.state)[-1].offset < state[-1].offset
    rig.send(islice(events, 300))
    rig.start()
    rig.verify()


def test_the_nightly_job_runs_from_python_on_what_it_exports(rig_for, tmp_path):
    team, config = Team(tmp_path), OWN + "[desk]\nanalysts = 2\n" + ONE_CLASS + COSTS
    team.train(scored_rows(9), config, "--days", "..2024-04-04")
    rig, store = rig_for(Store(team.store[1]), reviews=SIMULATED), team.store[1]
    worker = rig.start()
    run("feed", team.rows, "--config", team.config, "--days", "2024-04-05..2024-04-07", *rig.where)
    totals = rig.verify().desks["default"]
    assert worker.metric("casegate_actions_total", action="decline") == totals.declined > 0

    saved = run("export", *rig.where).records
    assert by_desk(saved) == rig.output()
    where, file = {"broker": rig.address, "prefix": rig.topics.prefix}, tmp_path / "done.jsonl"
    with pytest.raises(casegate.CasegateError, match="is a folder"):
        casegate.export(".", **where)
    assert casegate.export(file, only="completions", last_days=1, **where) == totals.completed
    seconds = [each["seconds"] for each in saved if "seconds" in each]
    nightly = {"completions": file, "label_delay": 1, "publish": True, "if_better": True}
    trained = casegate.train(team.rows, config=team.config, store=store, **nightly)
    assert trained["mean_review_seconds"]["all"] == pytest.approx(np.mean(seconds), abs=0.1)
    assert "the candidate loses" in trained["reason"]
    casegate.publish(trained["bundle"], store=store, **where)
    worker.until(lambda: worker.metric("casegate_active_bundle", bundle=trained["bundle"]), "it")
