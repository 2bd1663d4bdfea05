"""What a gateway tells Prometheus."""

import time
from collections.abc import Callable, Mapping

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)


class Metrics:
    def __init__(self, gauges: Mapping[tuple[str, str], Callable[[], float]]) -> None:
        """`gauges` reads each value, by its name and its help text."""
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        for (name, text), read in gauges.items():
            Gauge(f"casegate_gateway_{name}", text, registry=registry).set_function(read)
        self._requests = Counter(
            "casegate_gateway_requests",
            "Requests answered.",
            ("route", "status"),
            registry=registry,
        )
        self._seconds = Histogram(
            "casegate_gateway_request_seconds",
            "The time to an answer.",
            ("route",),
            buckets=_BUCKETS,
            registry=registry,
        )

    def counted(self, route: web.RouteDef) -> web.RouteDef:
        name = route.path.partition("/{")[0] + "/ID" * ("{" in route.path)

        async def answer(request: web.Request) -> web.StreamResponse:
            started = time.monotonic()
            response = await route.handler(request)
            self._seconds.labels(name).observe(time.monotonic() - started)
            self._requests.labels(name, response.status).inc()
            return response

        return web.route(route.method, route.path, answer, **route.kwargs)
