"""What a worker tells Prometheus. Only committed work is counted."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.warmth import cold_profiles
from casegate_engine.pipeline.input_watch import InputWatch
from casegate_engine.streaming.worker.outbox import Outbox

_COMMIT_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
# These are read from the partitions at the time of a scrape. Each has a help text and its labels.
_GAUGES = {
    "busy_analysts": ("Open cases.", "desk", "class"),
    "analysts": ("The head count.", "desk"),
    "waiting": ("Transactions that wait for an analyst.", "desk"),
    "longest_wait_seconds": ("How long the oldest of them has waited.", "desk"),
    "surge": ("Recent arrivals divided by their forecast, for the plan for waiting.", "desk"),
    "clock_seconds": ("The desk's clock.", "desk"),
    "active_bundle": ("1 for the bundle that a desk runs.", "desk", "bundle"),
    "listings": ("Values on a desk's lists.", "desk"),
    "profile_entities": ("Entities in a profile.", "desk", "profile"),
    "profile_cold": ("1 while a profile is too cold to score well.", "desk", "profile"),
    "feature_missing": ("1 for a feature that recent transactions lack.", "desk", "feature"),
    "mostly_dead_letters": (
        "1 while most recent records of a topic are dead letters, with their commonest reason.",
        "topic",
        "partition",
        "reason",
    ),
    "lag": ("Committed input offsets not yet handled.", "partition"),
    "source_lag": ("Offsets of the source not yet taken in.", "partition"),
    "open_transaction_seconds": (
        "How long a sender's open Kafka transaction has blocked reading.",
        "topic",
        "partition",
    ),
    "waiting_for_registry": ("1 while records wait for the schema registry.", "partition"),
}
_LIFETIME_COUNTERS = {
    "duplicates": ("Transactions dropped for a repeated id.", "desk"),
    "holds": ("Transactions that began to wait.", "desk"),
    "held_seconds": ("Total seconds waited by transactions that have left the queue.", "desk"),
    "clock_turned_back": ("Times that a desk's clock was set back.", "desk"),
    "stray_completions": ("Completions dropped as their case was not open.", "desk"),
}

#: The name of a metric, the values of its labels, and its own.
Reading = tuple[str, tuple[object, ...], float]


def desk_readings(desk: Desk, watch: InputWatch | None) -> Iterator[Reading]:
    state, name = desk.state, desk.state.name
    yield from (("busy_analysts", (name, each), count) for each, count in desk.busy.items())
    yield "analysts", (name,), desk.head_count
    yield "waiting", (name,), len(state.waiting)
    yield "longest_wait_seconds", (name,), state.longest_wait_seconds
    yield "listings", (name,), len(desk.lists.by_key)
    yield "surge", (name,), state.surge.factor
    yield "holds", (name,), state.holds
    yield "held_seconds", (name,), state.held_seconds
    yield "active_bundle", (name, state.bundle), 1
    yield "duplicates", (name,), state.duplicates
    yield "stray_completions", (name,), state.stray_completions
    yield "clock_turned_back", (name,), state.turned_back
    yield "clock_seconds", (name,), state.clock
    cold = cold_profiles(state, desk.bundle)
    for profile in (each for each in state.profiles if each.unused_since is None):
        yield "profile_entities", (name, profile.settings.name), profile.entities
        yield "profile_cold", (name, profile.settings.name), profile.settings.name in cold
    yield from (("feature_missing", (name, each), 1) for each in (watch.gone if watch else ()))


@dataclass(eq=False)
class _Readings(Collector):
    read: Callable[[], Iterable[Reading]]

    def collect(self) -> Iterator[Metric]:
        families = {
            name: family(f"casegate_{name}", text, labels=labels)
            for family, table in (
                (GaugeMetricFamily, _GAUGES),
                (CounterMetricFamily, _LIFETIME_COUNTERS),
            )
            for name, (text, *labels) in table.items()
        }
        for name, labels, value in self.read():
            families[name].add_metric(list(map(str, labels)), value)
        return iter(families.values())


class Metrics:
    def __init__(self, read: Callable[[], Iterable[Reading]]) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_Readings(read))
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"casegate_{name}", text, labels, registry=registry)

        self._counts = {
            name: counter(name, text)
            for name, text in (
                ("events", "Input events handled."),
                ("source_records", "Records taken from the source."),
                ("forwarded", "Events found away from their desk's partition."),
                ("missing_features", "Feature values absent or unusable."),
                ("unseen_categories", "Categories that the classifier does not know."),
            )
        }
        self._records = {
            "decision": counter("decisions", "Decisions.", "desk", "decision", "reason"),
            "action": counter("actions", "Decisions that have an action.", "desk", "action"),
            "rule": counter("rule_matches", "Decisions by a rule or list.", "desk", "rule"),
            "passed_over": counter("passed_over", "Records that were no new transaction.", "kind"),
            "unreadable": counter("unreadable_features", "Values not read.", "desk", "feature"),
            "completion": counter("completions", "Cases ended.", "desk", "outcome"),
            "verdict": counter("verdicts", "Cases ended with a verdict.", "desk", "verdict"),
            "final_action": counter("final_actions", "Actions after a review.", "desk", "action"),
            "dead_letter": counter("dead_letters", "Events refused.", "reason"),
        }
        self._stages = counter("stage_seconds", "Time spent on events.", "stage")
        self.recoveries = counter("recoveries", "Partitions dropped and restored after a failure.")
        self._commit_seconds = Histogram(
            "casegate_commit_seconds", "Commit time.", buckets=_COMMIT_BUCKETS, registry=registry
        )
        self.restore_seconds = Gauge(
            "casegate_restore_seconds", "How long the last restore took.", registry=registry
        )

    def count(self, committed: Outbox) -> None:
        self._commit_seconds.observe(committed.seconds["commit"])
        for name, count in committed.counts.items():
            self._counts[name].inc(count)
        for (event, *labels), count in committed.records.items():
            self._records[event].labels(*labels).inc(count)
        for stage, seconds in committed.seconds.items():
            self._stages.labels(stage).inc(seconds)
