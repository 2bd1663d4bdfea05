"""Faults for a rig that is under load and has one worker. Each proves that it happened.

Each leaves one worker running, and returns the seconds that decisions paused after a kill.
"""

import signal
import time
from contextlib import closing, contextmanager
from itertools import count, cycle

from casegate_engine.model.bundle.store import Store
from tests.support.bundles import (
    COSTS,
    PROFILES,
    bundle_of,
    payment,
    profiled_bundle,
    store_of,
    traffic,
)
from tests.support.commands import run
from tests.support.rig import Rig, wait_until

COMMIT_STEPS = (
    "before-begin",
    "after-begin",
    "during-sends",
    "before-commit",
    "during-commit",
    "after-commit",
)
DESKS = ("default", "cards", "wires", "loans", "travel")


@contextmanager
def under_load(address, folder, seed, per_second=100):
    """Five desks on three partitions, of which two have costs: one with a wait, one with profiles.

    A tenth of the events are sent to the wrong partition, and one desk's payments to a source.
    """
    bundles = {desk: bundle_of(0.5, number / 4, analysts=3) for number, desk in enumerate(DESKS)}
    bundles["cards"] = bundle_of(0.5, 1.0, analysts=3, max_wait_seconds=7200, costs=COSTS)
    bundles["wires"] = profiled_bundle(
        [PROFILES[0] | {"max_entities": 25}, PROFILES[1]], costs=COSTS
    )
    first = store_of(folder / "first-store", **bundles)
    reviews = ["--completions", "simulated", "--seed", str(seed)] if seed % 2 else []
    rig = Rig(address, store_of(folder / "store", **bundles), folder, 3, reviews)
    assert {rig.home({"_desk": desk}) for desk in DESKS} == {0, 1, 2}

    rig.create_source(2, replicas=address.count(",") + 1)
    rig.is_for_source = lambda e: isinstance(e, dict) and "at" in e and e["_desk"] == "default"

    rig.sabotage, strays = ["none", "0"], cycle([0] * 9 + [1])

    def partition_of(event):
        return (rig.home(event) + next(strays)) % 3

    try:
        with rig.load(traffic(seed, DESKS), per_second, partition_of):
            rig.start().working()
            yield rig
        time.sleep(1.5)  # By then the worker has asked where the source ends.
        [worker] = rig.alive
        worker.ready().until(lambda: not worker.metric("casegate_source_lag"), "the source")
        # This ends all waiting, and so the ticks, before the topics are compared.
        rig.send([{"_event": "tick", "_desk": desk, "time": 1e8} for desk in DESKS])
        rig.audited = rig.verify(first)
    finally:
        rig.close()


@contextmanager
def alone_on_the_cluster(address, folder, per_second=250):
    """One desk on one partition, so that no other transaction wakes its coordinator."""
    with closing(Rig(address, store_of(folder / "store"), folder)) as rig:
        with rig.load((payment(number, number) for number in count()), per_second):
            rig.start().working()
            yield rig
        rig.audited = rig.verify()


def replace_killed(rig):
    died = time.monotonic()
    rig.start().working()
    return time.monotonic() - died


def sabotage(rig, rng, fault):
    [worker] = rig.alive
    strikes = worker.working().log.count("SABOTAGED")
    worker.arm(fault, rng.randint(2, 12))
    wait_until(lambda: worker.log.count("SABOTAGED") > strikes, fault)
    return worker


def _recoveries(worker):
    return worker.metric("casegate_recoveries_total")


def _recovers_from(rig, rng, fault, error):
    """The worker's partition fails once more, with this error in its log, and then goes on."""
    before = _recoveries(rig.alive[0])
    worker = sabotage(rig, rng, fault)
    worker.until(lambda: _recoveries(worker) > before, f"the {fault} to be noticed")
    assert error in worker.log
    worker.ready().working()


def kill_at_random(rig, rng):
    time.sleep(rng.random())
    rig.alive[0].kill()
    return replace_killed(rig)


def kill_in_commit(rig, rng, step=None):
    worker = sabotage(rig, rng, f"kill-{step or rng.choice(COMMIT_STEPS)}")
    assert worker.ended() == -signal.SIGKILL
    return replace_killed(rig)


def join_and_leave(rig, rng):
    for _ in range(2):
        rig.start().working()
    assert len(rig.alive) == 3
    for worker in rng.sample(rig.alive, 2):
        time.sleep(rng.random())
        worker.stop()
    rig.alive[0].working()


def freeze(rig, rng):
    """Frozen with a transaction open, replaced, and woken to try its commit."""
    before = _recoveries(rig.alive[0])
    frozen = sabotage(rig, rng, "freeze-before-commit")
    successor = rig.start().working().ready()
    assert successor.get("/readyz")[1] == "serving partitions [0, 1, 2]\n"
    frozen.process.send_signal(signal.SIGCONT)
    frozen.until(lambda: _recoveries(frozen) > before, "its commit to fail").working()
    rng.choice([frozen, successor]).stop()
    rig.alive[0].working()


def failed_send(rig, rng):
    _recovers_from(rig, rng, "failed-send", "MessageSizeTooLarge")


def lost_answer(rig, rng):
    _recovers_from(rig, rng, "lost-answer", "TimeoutError")


def broker_restart(rig, rng, broker):
    [worker] = rig.alive
    losses = worker.log.count("Lost Kafka")
    time.sleep(rng.random())
    broker.process.kill()
    assert broker.process.wait() == -signal.SIGKILL
    worker.until(lambda: worker.log.count("Lost Kafka") > losses, "it to notice")
    assert worker.get("/readyz")[0] == 503
    broker.start()
    worker.ready().working()
    assert worker.log.count("Lost Kafka") == worker.log.count("Kafka is back") == losses + 1


def kill_one_broker(rig, rng, cluster, number):
    """Returns the longest pause in any partition's decisions, once all are steady for 3 s."""
    [worker], broker = rig.alive, cluster.brokers[number]
    worker.working()
    broker.process.kill()
    assert broker.process.wait() == -signal.SIGKILL
    died, pause = time.monotonic(), 0.0
    # By desk: how many decisions it has made, and since when.
    latest = dict.fromkeys(_one_desk_of_each_partition(rig), (0, died))

    def is_steady():
        nonlocal pause, steady_since
        now = time.monotonic()
        for desk, (made, since) in latest.items():
            pause = max(pause, now - since)
            steady_since = now if now - since > 2 else steady_since
            if (found := worker.metric("casegate_decisions_total", desk=desk)) > made:
                latest[desk] = found, now
        return now - steady_since > 3

    steady_since = died
    worker.until(is_steady, "decisions to resume", 90)
    broker.start()
    cluster.await_health()
    return pause


def _one_desk_of_each_partition(rig):
    return {rig.home({"_desk": desk}): desk for desk in rig.store.desks()}.values()


def switch_and_roll_back(rig, rng):
    [worker] = rig.alive
    desk = rng.choice(DESKS)
    old, new = rig.store.current(desk), _new_bundle(rig, rng)
    for bundle in (new, old):
        run("publish", bundle, "--store", rig.store.path, "--desk", desk, *rig.where)
        _await_bundle(worker, desk, bundle)
        time.sleep(rng.random())


def damaged_bundle(rig, rng):
    [worker] = rig.alive
    desk, bundle = rng.choice(DESKS), _new_bundle(rig, rng)
    file = rig.store.path / "bundles" / bundle / "thresholds.npy"
    sound = file.read_bytes()
    file.write_bytes(sound[:-1] + b"\x01")
    rig.send([{"_event": "activate", "_desk": desk, "bundle": bundle}])
    assert worker.ended() == 2
    assert f"Bundle {bundle} is damaged" in worker.log
    file.write_bytes(sound)
    _await_bundle(rig.start(), desk, bundle)


def _new_bundle(rig, rng):
    bundle = bundle_of(rng.random() * 3, rng.random(), analysts=rng.randint(1, 5))
    Store(rig.folder / "first-store").add(bundle)
    return rig.store.add(bundle).id


def _await_bundle(worker, desk, bundle):
    worker.until(lambda: worker.metric("casegate_active_bundle", desk=desk, bundle=bundle), bundle)
