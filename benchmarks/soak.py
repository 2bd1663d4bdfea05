"""Seeded faults on three brokers, under load. Each round ends in an audit and a `decide`."""

import argparse
import random
import shutil
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.real_days import report
from casegate._broker import KAFKA_VERSION
from tests.support import faults
from tests.support.cluster import Cluster

ROUND = 20
BROKER = "kill a broker"


def deck(cluster: Cluster, seed: int) -> list[tuple[str, Callable[..., float | None]]]:
    """One round: every kind of fault, and every step of the commit, in a seeded order."""
    kinds: list[tuple[str, Callable[..., float | None]]] = [
        *[("kill at random", faults.kill_at_random)] * 4,
        *[(f"kill {s}", partial(faults.kill_in_commit, step=s)) for s in faults.COMMIT_STEPS],
        ("join and leave", faults.join_and_leave),
        ("freeze", faults.freeze),
        ("failed send", faults.failed_send),
        ("lost answer", faults.lost_answer),
        *[("switch and roll back", faults.switch_and_roll_back)] * 2,
        ("damaged bundle", faults.damaged_bundle),
        *[(BROKER, partial(faults.kill_one_broker, cluster=cluster, number=n)) for n in range(3)],
    ]
    assert len(kinds) == ROUND
    return random.Random(seed).sample(kinds, ROUND)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=300, help=f"in rounds of {ROUND}")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    parser.add_argument("--rate", type=int, default=2000, help="events a second")
    parser.add_argument("--kafka", default=KAFKA_VERSION, help="the brokers' version")
    options = parser.parse_args()
    done: Counter[str] = Counter()
    pauses: defaultdict[str, list[float]] = defaultdict(list)
    events, started = 0, time.monotonic()
    for seed in range(options.seed, options.seed + options.faults // ROUND):
        folder, rng = Path(tempfile.mkdtemp(prefix=f"casegate-soak-{seed}-")), random.Random(seed)
        report("round", seed=seed, logs=str(folder))
        with (
            Cluster(folder, version=options.kafka) as cluster,
            faults.under_load(cluster.address, folder, seed, options.rate) as rig,
        ):
            for name, fault in deck(cluster, seed):
                pause = fault(rig, rng)
                pauses["broker" if name == BROKER else "worker"] += [pause] if pause else []
                done[name] += 1
                report("fault", kind=name, pause_seconds=pause)
        shutil.rmtree(folder)  # A round that fails keeps its logs.
        events += rig.audited.events
        report("clean", seed=seed, events=rig.audited.events)
    report(
        "soak",
        faults=done.total(),
        kinds=dict(done),
        events=events,
        median_pause_seconds={killed: float(np.median(each)) for killed, each in pauses.items()},
        longest_pause_seconds={killed: max(each) for killed, each in pauses.items()},
        minutes=(time.monotonic() - started) / 60,
    )


if __name__ == "__main__":
    main()
