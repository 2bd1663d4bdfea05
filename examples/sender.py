"""Sends transactions to casegate: `python sender.py localhost:9092 casegate < payments.jsonl`.

You need this only if your payments are not on a topic already. If they are, use `serve --source`.
"""

import json
import sys

from kafka import KafkaProducer


def main(broker: str, prefix: str) -> None:
    producer = KafkaProducer(bootstrap_servers=broker, acks="all")
    sends = []
    for line in sys.stdin:
        # A transaction has the columns of the history, without the label.
        transaction = json.loads(line)
        # The key is the desk's name, which keeps a desk's events in order.
        desk = transaction.get("_desk", "default")
        sends.append(
            producer.send(f"{prefix}.events", json.dumps(transaction).encode(), desk.encode())
        )
    for send in sends:
        send.get(timeout=60)  # Raises if the broker did not take it. Sending again is safe.
    producer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
