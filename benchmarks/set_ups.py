"""The ways in which the benchmarks run a worker."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import islice

import msgspec
from msgspec import structs

from benchmarks.bench import Bench
from benchmarks.command import LAST_RELEASE, measured
from benchmarks.real_days import RealDays
from casegate_engine.decoding.batch import Batch
from casegate_engine.model.bundle.store import Store
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.rules import Rule
from tests.support.released import check_out

BACKLOG = 600_000
_PAYMENTS_A_VERDICT = 1000
_RULES = [
    {"name": "not a payment", "action": "skip", "when": {"ProductCD": {"not": list("WCRHS")}}},
    {"name": "trusted", "action": "approve", "when": {"card1": list(range(1000, 1100))}},
    {"name": "stolen", "action": "decline", "when": {"C1": {"from": 500}, "card6": ["credit"]}},
    {"name": "large", "action": "review", "when": {"TransactionAmt": {"from": 3000}}},
]


class SetUps:
    """Each has the same real rows, and a bundle that was trained on the days before them."""

    def __init__(self, plain: Bench, days: RealDays) -> None:
        #: No profiles, costs or source, and simulated reviews.
        self.plain, self._days = plain, days
        self.with_profiles = replace(
            plain, store=days.store("ieee-cis-profiles-costs", label_delay=7)
        )

    def recommended(self, source: str = "json") -> Bench:
        """A source, two profiles, costs, four rules, and a verdict for every thousand payments."""
        events = iter(self._with_verdicts)
        return replace(
            self.plain, store=self._ruled, events=events, source=source, completions="live"
        )

    def recommended_in_text(self) -> Bench:
        """The same, with ids such as `pay_7` and ISO 8601 times in place of numbers."""
        return replace(self.recommended(), events=map(_in_text, self._with_verdicts))

    @cached_property
    def both_versions(self) -> tuple[Bench, Bench]:
        """The plain set-up in the last release and in this version, on that release's bundle."""
        release, file = check_out(LAST_RELEASE, self._days.work), self._days.file("1..14")
        store = Store(release / "store")
        if not store.desks():
            history = [
                file.path.resolve(),
                "--identity",
                file.path.resolve().with_name("train_identity.csv"),
            ]
            measured(
                "train",
                *history,
                "--days",
                file.days,
                "--store",
                store.path,
                "--publish",
                release=release,
            )
        return replace(self.plain, store=store, release=release), replace(self.plain, store=store)

    @cached_property
    def _ruled(self) -> Store:
        bundle, store = self.with_profiles.store.choose(None), Store(self._days.work / "ruled")
        config = structs.replace(bundle.config, rules=msgspec.convert(_RULES, tuple[Rule, ...]))
        store.publish(store.add(bundle.amended(config=config)).id, "default")
        return store

    @cached_property
    def _with_verdicts(self) -> list[bytes]:
        return list(islice(_with_verdicts(self._days.events(), Decider(self._ruled)), BACKLOG))


def _with_verdicts(payments: Iterator[bytes], decider: Decider) -> Iterator[bytes]:
    """A desk runs ahead, so that each verdict is on a case that is open. Half of them say fraud."""
    verdict: list[bytes] = []
    while events := verdict + list(islice(payments, _PAYMENTS_A_VERDICT)):
        decider.process(Batch(events, [1e10] * len(events), range(len(events))))
        yield from events
        state = decider.desks["default"].state
        said = {
            "_event": "completion",
            "time": state.clock,
            "verdict": ["fraud", "good"][state.seq % 2],
        }
        verdict = [msgspec.json.encode(said | {"id": id_}) for id_ in list(state.cases)[-1:]]


def _in_text(event: bytes) -> bytes:
    fields = msgspec.json.decode(event)
    if "_event" in fields:
        return msgspec.json.encode(fields | {"id": f"pay_{fields['id']}"})
    time = datetime.fromtimestamp(fields["TransactionDT"], UTC)
    return msgspec.json.encode(
        fields | {"TransactionID": f"pay_{fields['TransactionID']}", "TransactionDT": time}
    )
