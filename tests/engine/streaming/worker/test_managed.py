"""A real broker, with the limits that managed services document."""

from contextlib import ExitStack, closing

from casegate._broker import LocalBroker
from tests.support.bundles import payment, store_of
from tests.support.rig import Rig

LIMITS = {"socket.request.max.bytes": "1046528", "group.min.session.timeout.ms": "10000"}


def test_a_worker_keeps_within_a_request_limit_and_a_longer_session(launch, tmp_path):
    with ExitStack() as stack:
        broker = launch(stack, LocalBroker(tmp_path / "josé", settings=LIMITS))
        assert (broker.folder / "data" / "meta.properties").exists()
        rig = stack.enter_context(
            closing(Rig(broker.address, store_of(tmp_path / "store"), tmp_path))
        )
        rig.create_source(1)
        rig.send_to_source(payment(n, n, note="x" * 100) for n in range(40_000))
        refused = rig.start("--source", rig.source)
        assert refused.ended() == 2
        assert "--session-timeout" in refused.log
        worker = rig.start("--source", rig.source, "--session-timeout", "10")
        worker.until(lambda: worker.events == 40_000, "the backlog")
        assert not worker.metric("casegate_recoveries_total")
        assert "Invalid receive" not in (broker.folder / "broker.log").read_text()
