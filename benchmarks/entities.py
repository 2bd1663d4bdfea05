"""A worker with a million entities: its memory, its restore, and its latency beside a small desk's.

The rows are IEEE-CIS's, and their cards are made up.
"""

import random
from collections.abc import Iterator

from benchmarks.bench import bench_on, peak_megabytes
from benchmarks.real_days import RealDays, arguments, report

CARD = b'"card1":'


def with_cards(events: Iterator[bytes], cards: int) -> Iterator[bytes]:
    """Each card once, and then at random."""
    rng = random.Random(0)
    for number, event in enumerate(events):
        before, _, after = event.partition(CARD)
        card = number if number < cards else rng.randrange(cards)
        yield b"%s%s%d%s" % (before, CARD, card, after[after.index(b",") :])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--broker", help="in place of a broker of its own")
    options = parser.parse_args()
    days = RealDays(options.data, options.work)
    store = days.store("ieee-cis-profiles")
    # The example has two profiles on the card, so each card makes two entities.
    for cards in (500_000, 1000):
        with (
            bench_on(store, with_cards(days.events(), cards), options.broker) as bench,
            bench.rig(max(2 * cards, 200_000)) as rig,
        ):
            worker = bench.drained(rig, max(2 * cards, 200_000))
            peak, entities = peak_megabytes(worker), worker.metric("casegate_profile_entities")
            worker.stop()
            worker = rig.start().ready()
            restore_seconds = worker.metric("casegate_restore_seconds")
            middle, high = bench.delays(rig)
            report(
                "entities",
                entities=entities,
                peak_mb=max(peak, peak_megabytes(worker)),
                restore_seconds=restore_seconds,
                p50_ms=middle,
                p99_ms=high,
            )


if __name__ == "__main__":
    main()
