"""The worker beside Quix Streams and a plain Faust agent: throughput, latency, memory, restore."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from statistics import median

import numpy as np
from msgspec import structs

from benchmarks.bench import Bench, bench_on
from benchmarks.real_days import RealDays, arguments, endless, report
from benchmarks.set_ups import BACKLOG, SetUps
from casegate_engine.desk.waiting.forecast import Forecast
from casegate_engine.model.bundle.store import Store
from casegate_engine.schema.settings import DeskSettings, Shift
from casegate_engine.values.daytime import DAY
from casegate_offline.solver.problem import flat_table

PARTS = ("throughput", "peers", "formats", "latency", "backlog", "waiting")
_CROWDING = 50


def report_medians(name: str, rounds: Iterable[dict[str, float]]) -> None:
    found = defaultdict(list)
    for figures in rounds:
        report("round", **figures)
        for key, figure in figures.items():
            found[key].append(figure)
    report(f"{name}, median", **{key: median(each) for key, each in found.items()})


def throughput(set_ups: SetUps) -> dict[str, float]:
    """The engines take turns, so that a slow minute of the machine costs them all alike."""
    ours = set_ups.recommended().throughput(BACKLOG)
    counter = set_ups.plain.throughput(300_000, "Quix counter")
    release, plain = (each.throughput(BACKLOG) for each in set_ups.both_versions)
    return {
        "recommended": ours,
        "quix_counter": counter,
        "plain": plain,
        "plain_in_the_release": release,
        "recommended_over_counter": ours / counter,
        "recommended_over_plain": ours / plain,
        "plain_over_counter": plain / counter,
        "plain_over_release": plain / release,
    }


def peers(bench: Bench) -> None:
    ours = bench.throughput(700_000)
    for engine, count in {"Quix": 100_000, "lossy Quix": 150_000, "Faust": 5000}.items():
        rate = bench.throughput(count, engine)
        report("peer", engine=engine, per_second=rate, casegate=ours, times=ours / rate)


def formats(set_ups: SetUps) -> dict[str, float]:
    benches = set_ups.recommended("avro"), set_ups.recommended(), set_ups.recommended_in_text()
    avro, json, text = (each.throughput(400_000) for each in benches)
    return {
        "avro": avro,
        "json": json,
        "text": text,
        "avro_share": avro / json,
        "text_share": text / json,
    }


def latency(set_ups: SetUps) -> dict[str, float]:
    """In milliseconds."""
    found = {
        "floor": set_ups.plain.floor(),
        "plain": set_ups.plain.latency(),
        "with_profiles": set_ups.with_profiles.latency(),
        "recommended": set_ups.recommended().latency(),
        "quix": set_ups.plain.latency("lossy Quix, 100 ms"),
    }
    figures = {
        f"{name}_p{p}": ms
        for name, pair in found.items()
        for p, ms in zip((50, 99), pair, strict=True)
    }
    return figures | {"p99_with_profiles_over_plain": found["with_profiles"][1] / found["plain"][1]}


def waiting(bench: Bench, days: RealDays, rounds: int) -> None:
    """A large office and a wait of two days, against the same team with no wait."""
    bundle, benches = days.store().choose(None), []
    classes = tuple(structs.replace(c, mean_review_seconds=300.0) for c in bundle.config.classes)
    rates = np.broadcast_to(_CROWDING * bundle.rates.mean(1, keepdims=True), bundle.rates.shape)
    for wait_seconds in (0.0, 2.0 * DAY):
        desk, shifts = DeskSettings(max_wait_seconds=wait_seconds), (Shift("09:00", "17:00", 200),)
        config = structs.replace(bundle.config, classes=classes, desk=desk, shifts=shifts)
        large = replace(bundle, rates=rates).amended(config=config)
        cutoff = Forecast(large).cutoff(200) * 300
        store = Store(days.work / f"crowded-{wait_seconds:.0f}")
        store.publish(store.add(replace(large, table=flat_table(np.full(3, cutoff)))).id, "default")
        benches.append(replace(bench, store=store, events=endless(days.file("15..28"), _CROWDING)))
    for _ in range(rounds):
        without, with_wait = (each.throughput(900_000) for each in benches)
        report("waiting", no_wait=without, waiting=with_wait, share=with_wait / without)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--rounds", type=int, default=3, help="of throughput and latency")
    parser.add_argument("--broker", help="in place of a broker of its own")
    options = parser.parse_args()
    days, parts = RealDays(options.data, options.work), options.only or PARTS
    with bench_on(days.store(), days.events(), options.broker) as bench:
        bench.throughput(200_000)  # Warms the broker's JIT, for all alike.
        bench.floor()  # And for small transactions.
        set_ups, rounds = SetUps(bench, days), range(options.rounds)
        for measure in (throughput, formats, latency):
            if measure.__name__ in parts:
                report_medians(measure.__name__, (measure(set_ups) for _ in rounds))
        if "peers" in parts:
            peers(bench)
        if "waiting" in parts:
            waiting(bench, days, options.rounds)
        for count in (500_000, 5_000_000) if "backlog" in parts else ():
            bench.backlog(count)


if __name__ == "__main__":
    main()
