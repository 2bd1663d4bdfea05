"""PostgreSQL, through Debezium on Kafka Connect, into a worker. The rows are synthetic.

It needs PostgreSQL's server programs, Java and Maven. With `--fixtures`, it also saves a sample of
what Debezium and Confluent's serializers sent, for the tests.
"""

import argparse
import getpass
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.real_days import report
from casegate._broker import KAFKA_VERSION, LocalBroker, fetch_jars, free_port
from tests.engine.decoding.test_envelopes import ROWS
from tests.support.bundles import payment, store_of
from tests.support.registry import StandInRegistry
from tests.support.rig import Rig, wait_until
from tests.support.senders import avro_sender, json_schema_sender

DEBEZIUM_VERSION = "3.7.1.Final"
ARTIFACTS = (
    ("org.apache.kafka", "connect-runtime", KAFKA_VERSION),
    ("io.debezium", "debezium-connector-postgres", DEBEZIUM_VERSION),
)
APRIL, COUNT = 1_711_929_600, 5000
TABLE = """create table payments (id bigint primary key, at timestamp, zoned timestamptz, day date,
    amount numeric(12, 2), fee numeric, p float8)"""


def insert(rows: list[dict]) -> str:
    values = "({id}, " + "to_timestamp({at}), " * 3 + "{amount}, {amount}, {p})"
    return f"insert into payments values {', '.join(values.format(**row) for row in rows)}"


@contextmanager
def postgresql() -> Iterator[tuple[int, Callable[[str], object]]]:
    """Its port, and a function that runs SQL. It will not run as root."""
    programs, port = max(Path("/usr/lib/postgresql").glob("*/bin")), free_port()
    user = "postgres" if os.geteuid() == 0 else getpass.getuser()
    with tempfile.TemporaryDirectory() as folder:
        shutil.chown(folder, user)

        def run(name: str, *arguments: str, text: str = "") -> object:
            options = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL, "text": True}
            return subprocess.run([programs / name, *arguments], input=text, check=True, **options)

        run("initdb", "-D", "data", "-U", "postgres", "-A", "trust")
        settings = f"-h 127.0.0.1 -p {port} -k {folder} -c wal_level=logical -c timezone=UTC"
        run("pg_ctl", "-D", "data", "-l", "log", "-o", settings, "-w", "start")
        try:
            login = f"postgresql://postgres@127.0.0.1:{port}/postgres"
            yield port, lambda sql: run("psql", login, "-v", "ON_ERROR_STOP=1", text=sql)
        finally:
            run("pg_ctl", "-D", "data", "-m", "immediate", "stop")


@contextmanager
def connect(folder: Path, broker: str, database_port: int, topic: str) -> Iterator[None]:
    converter = "org.apache.kafka.connect.json.JsonConverter"
    worker = {
        "bootstrap.servers": broker,
        "listeners": f"http://127.0.0.1:{free_port()}",
        "key.converter": converter,
        "value.converter": converter,
        "offset.storage.file.filename": folder / "offsets",
        "plugin.discovery": "service_load",
    }
    connector = {
        "name": "payments",
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "plugin.name": "pgoutput",
        "database.hostname": "127.0.0.1",
        "database.port": database_port,
        "database.user": "postgres",
        "database.dbname": "postgres",
        "topic.prefix": "shop",
        "transforms": "rename",
        "transforms.rename.type": "org.apache.kafka.connect.transforms.RegexRouter",
        "transforms.rename.regex": ".*",
        "transforms.rename.replacement": topic,
    }
    for name, settings in (("worker", worker), ("connector", connector)):
        (folder / f"{name}.properties").write_text(
            "".join(f"{k}={v}\n" for k, v in settings.items())
        )
    jars = fetch_jars(f"debezium-{DEBEZIUM_VERSION}", ARTIFACTS)
    main_class = "org.apache.kafka.connect.cli.ConnectStandalone"
    command = ["java", "-cp", f"{jars}/*", main_class, "worker.properties", "connector.properties"]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield
        finally:
            process.kill()


def save_fixtures(folder: Path, changes: list[bytes | None]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "debezium.jsonl").write_bytes(b"".join((each or b"null") + b"\n" for each in changes))
    with StandInRegistry() as registry:
        added = {"name": "note", "type": "string", "default": ""}
        senders = avro_sender(registry), avro_sender(registry, added), json_schema_sender(registry)
        records = [send(row).hex() for send, row in zip(senders, ROWS, strict=False)]
    sent = {"schemas": registry.schemas, "records": records}
    (folder / "confluent.json").write_text(json.dumps(sent, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fixtures", type=Path, help="a folder, such as tests/fixtures/senders")
    options = parser.parse_args()
    amounts = [7.9, -1234.56, *(round(5 + n * 37.13 % 400, 2) for n in range(COUNT - 2))]
    rows = [payment(n, APRIL + 60 * n + 0.25, amount) for n, amount in enumerate(amounts, 1)]
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalBroker(Path(scratch, "kafka")) as broker,
        postgresql() as (port, sql),
        closing(Rig(broker.address, store_of(Path(scratch, "store")), Path(scratch))) as rig,
    ):
        rig.create_source(1)
        sql(f"{TABLE}; {insert(rows[:1])}")  # The connector's snapshot reads this row.
        worker = rig.start("--source", rig.source, "--format", "debezium")
        with connect(Path(scratch), broker.address, port, rig.source):
            wait_until(lambda: worker.events, "the snapshot", 120)
            sql(insert(rows[1:2]))
            sql("update payments set p = 1 where id = 1; delete from payments where id = 2")
            sql(insert(rows[2:]))
            wait_until(lambda: worker.events == COUNT, "the inserts", 120)
        audit = rig.audit()
        same = rig.output() == rig.decide(rows)
        report("debezium", clean_audit=audit.ok, same_as_flat_json=same, source=str(audit.source))
        if options.fixtures:
            save_fixtures(options.fixtures, [each.value for each in rig.read(rig.source)[:5]])


if __name__ == "__main__":
    main()
