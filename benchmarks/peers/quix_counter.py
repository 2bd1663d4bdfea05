"""The least that a Quix Streams application can do with exactly-once on and 100 ms commits.

It parses each event, adds one to a counter in its state, and writes one small record.
"""

import sys
from typing import Any

from benchmarks.peers.quix_app import application, run


def main(broker: str, prefix: str, _store: str) -> None:
    app = application(broker, prefix, commit_seconds=0.1)

    def count(event: dict[str, Any], state: Any) -> dict[str, int]:
        total = state.get("count", 0) + 1
        state.set("count", total)
        return {"id": event["TransactionID"], "count": total}

    counted = app.dataframe(app.topic(f"{prefix}.events")).apply(count, stateful=True)
    counted.to_topic(app.topic(f"{prefix}.decisions"), key=lambda record: b"%d" % record["id"])
    run(app)


if __name__ == "__main__":
    main(*sys.argv[1:])
