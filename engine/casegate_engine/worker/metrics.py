"""What a worker tells Prometheus. Only committed work is counted."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.warmth import cold_profiles
from casegate_engine.worker.outbox import Outbox

_COMMIT_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


@dataclass(eq=False)
class _DeskCollector(Collector):
    """Read from the desks that the worker holds at the time of the scrape."""

    desks: Callable[[], Mapping[str, Desk]]
    lags: Callable[[], Mapping[int, int]]

    def collect(self) -> Iterator[Metric]:
        def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"casegate_{name}", text, labels=labels)

        def counter(name: str, text: str) -> CounterMetricFamily:
            return CounterMetricFamily(f"casegate_{name}", text, labels=["desk"])

        busy = gauge("busy_analysts", "Open cases.", "desk", "class")
        present = gauge("analysts", "The head count.", "desk")
        waiting = gauge("waiting", "Transactions that wait for an analyst.", "desk")
        bundle = gauge("active_bundle", "1 for the bundle that a desk runs.", "desk", "bundle")
        lag = gauge("lag", "Committed input offsets not yet handled.", "partition")
        entities = gauge("profile_entities", "Entities in a profile.", "desk", "profile")
        cold = gauge(
            "profile_cold", "1 while a profile is too cold to score well.", "desk", "profile"
        )
        duplicates = counter("duplicates", "Transactions dropped for a repeated id.")
        strays = counter("stray_completions", "Completions dropped as their case was not open.")
        for name, desk in self.desks().items():
            for class_name, count in desk.busy.items():
                busy.add_metric([name, class_name], count)
            lacking = cold_profiles(desk.state, desk.bundle)
            for profile in (each for each in desk.state.profiles if each.unused_since is None):
                labels = [name, profile.settings.name]
                entities.add_metric(labels, profile.entities)
                cold.add_metric(labels, profile.settings.name in lacking)
            present.add_metric([name], desk.head_count)
            waiting.add_metric([name], len(desk.state.waiting))
            bundle.add_metric([name, desk.state.bundle], 1)
            duplicates.add_metric([name], desk.state.duplicates)
            strays.add_metric([name], desk.state.stray_completions)
        for number, behind in self.lags().items():
            lag.add_metric([str(number)], behind)
        yield from (busy, present, waiting, bundle, lag, entities, cold, duplicates, strays)


class Metrics:
    def __init__(
        self, desks: Callable[[], Mapping[str, Desk]], lags: Callable[[], Mapping[int, int]]
    ) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_DeskCollector(desks, lags))
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"casegate_{name}", text, labels, registry=registry)

        self._counts = {
            name: counter(name, text)
            for name, text in (
                ("events", "Input events handled."),
                ("forwarded", "Events found away from their desk's partition."),
                ("missing_features", "Feature values absent or unusable."),
                ("unseen_categories", "Categories that the classifier does not know."),
            )
        }
        self._records = {
            "decision": counter("decisions", "Decisions.", "desk", "decision", "reason"),
            "action": counter("actions", "Decisions that have an action.", "desk", "action"),
            "completion": counter("completions", "Cases ended.", "desk", "outcome"),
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
