"""Many seeded faults against the worker's own logic, on a simulated Kafka and clock."""

import argparse
import logging
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

from benchmarks.real_days import report
from tests.simulation.world import World, simulated_store

FAULTS_A_RUN = 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    options = parser.parse_args()
    logging.getLogger("casegate").setLevel(logging.ERROR)
    kinds: Counter[str] = Counter()
    events, started = 0, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        store = simulated_store(Path(folder))
        for seed in count(options.seed):
            try:
                world = World(store, seed, FAULTS_A_RUN).run()
            except Exception as error:
                error.add_note(f"To replay it: --seed {seed} --faults 1")
                raise
            events += world.events
            for (kind, _), number in world.faults.items():
                kinds[kind] += number
            if seed % 25 == 0:
                report("so far", seed=seed, faults=kinds.total(), events=events)
            if kinds.total() >= options.faults:
                break
    report(
        "simulation",
        faults=kinds.total(),
        kinds=dict(kinds),
        runs=seed - options.seed + 1,
        events=events,
        processor_minutes=(time.process_time() - started) / 60,
    )


if __name__ == "__main__":
    main()
