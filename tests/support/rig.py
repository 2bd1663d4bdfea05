"""Workers, topics and a load on a real broker."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import cache
from http.client import HTTPException
from pathlib import Path

from confluent_kafka import Producer
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource
from prometheus_client.parser import text_string_to_metric_families

from casegate._broker import QUICK_JAVA, free_port, java_command
from casegate_engine.decoding.json_object import loads
from casegate_engine.operations.audit.reading import audit_topics
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.log import open_log
from casegate_engine.streaming.kafka.topics import Topics, create_topics, home_partition
from tests.support.commands import COMMAND, as_bytes, as_lines, run

LOOPBACK_ONLY = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_home_partition = cache(home_partition)


def wait_until(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        time.sleep(0.15)
    return found


def fetch(url, body=None, **headers):
    """The status and the body, or (None, "") if nothing answers."""
    try:
        with LOOPBACK_ONLY.open(urllib.request.Request(url, body, headers), timeout=8) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except (OSError, HTTPException):
        return None, ""


def kafka_tool(name, address, arguments):
    """Run one of Kafka's own command-line tools."""
    java = [*java_command(), *QUICK_JAVA]
    command = [*java, name, "--bootstrap-server", address, *arguments.split()]
    subprocess.run(command, check=True, capture_output=True)


class RunningWorker:
    """A worker or, with another `port_flag`, a gateway."""

    def __init__(self, command, log_path, port_flag="--http-port", port=None, **options):
        self.port, self._log = port or free_port(), log_path
        self.url = f"http://127.0.0.1:{self.port}"
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, port_flag, str(self.port)], stdout=log, stderr=log, **options
            )

    @property
    def log(self):
        return self._log.read_text()

    @property
    def alive(self):
        return self.process.poll() is None

    def get(self, route):
        return fetch(self.url + route)

    def call(self, route, body=None, token=None, **headers):
        """GET, or POST a body. Return the status and the JSON, or two Nones if nothing answers."""
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        status, text = fetch(self.url + route, None if body is None else as_bytes(body), **headers)
        return status, json.loads(text) if text[:1] == "{" else text or None

    @property
    def metric_names(self):
        return {each.name for each in text_string_to_metric_families(self.get("/metrics")[1])}

    def metric(self, name, **labels):
        lines = self.get("/metrics")[1].splitlines(keepends=True)
        families = text_string_to_metric_families("".join(e for e in lines if e.startswith(name)))
        samples = [each for family in families for each in family.samples if each.name == name]
        return sum(each.value for each in samples if labels.items() <= each.labels.items())

    @property
    def events(self):
        return self.metric("casegate_events_total")

    def until(self, condition, what, seconds=60):
        def check():
            assert self.alive, self.log
            return condition()

        wait_until(check, what, seconds)
        return self

    def ready(self):
        return self.until(lambda: self.get("/readyz")[0] == 200, "it to be ready")

    def working(self):
        """Wait for it to commit something more."""
        before = self.events
        return self.until(lambda: self.events > before, "the worker to commit")

    def ended(self, seconds=60):
        return self.process.wait(seconds)

    def stop(self):
        self.process.terminate()
        assert self.ended(30) == 0, self.log

    def arm(self, fault, transaction):
        """Give another fault to a worker that runs under the saboteur."""
        orders_path(self.process.pid).write_text(f"{fault} {transaction}")
        self.process.send_signal(signal.SIGUSR1)

    def kill(self):
        self.process.kill()
        assert self.ended() == -9, self.log


class Rig:
    def __init__(
        self, address, store, folder, partitions=1, reviews=(), connection=None, storeless=False
    ):
        self.address, self.store, self.folder, self.partitions = address, store, folder, partitions
        self.connection = connection or Connection(address)
        self.topics = Topics(f"test-{uuid.uuid4().hex[:10]}")
        self.reviews = list(reviews)
        self.store_flags = [] if storeless else ["--store", str(store.path)]
        self.source = f"{self.topics.prefix}-payments"
        #: With this, workers read the source, and `send` puts the events that it picks there.
        self.is_for_source = None
        self.workers, self.gateways = [], []
        #: What workers are started with, unless they are given another.
        self.sabotage = None
        create_topics(self.connection, self.topics, partitions)

    @property
    def where(self):
        return ["--broker", self.address, "--prefix", self.topics.prefix]

    def create_source(self, partitions, replicas=1):
        with self.admin() as kafka:
            layout = {"num_partitions": partitions, "replication_factor": replicas}
            kafka.create_topics({self.source: layout})
            kafka.wait_for_topics([self.source])

    def send_to_source(self, events, partition=0):
        """None is a tombstone."""
        with self.producer(batch_size=500_000) as producer:
            values = (each and as_bytes(each) for each in events)
            for each in [
                producer.send(self.source, v, b"key", partition=partition) for v in values
            ]:
                each.get(60)

    def source_ends(self):
        with closing(KafkaConsumer(**self.connection.blocking_options)) as consumer:
            numbers = consumer.partitions_for_topic(self.source)
            return consumer.end_offsets([TopicPartition(self.source, each) for each in numbers])

    def cut(self, topic, partition, offset):
        """Remove what is before an offset, as retention does."""
        with self.admin() as kafka:
            kafka.delete_records({TopicPartition(topic, partition): offset})

    def close(self):
        for worker in self.workers + self.gateways:
            worker.process.kill()
            worker.process.wait()

    @property
    def alive(self):
        return [worker for worker in self.workers if worker.alive]

    def start(self, *more, sabotage=None, **options):
        sabotage = sabotage or self.sabotage
        command = COMMAND if not sabotage else [sys.executable, saboteur_path(), *sabotage]
        arguments = ["serve", *self.where, *self.store_flags, *self.reviews, *more]
        arguments += ["--source", self.source] if self.is_for_source else []
        log = self.folder / f"{self.topics.prefix}-{len(self.workers)}.log"
        self.workers.append(RunningWorker([*command, *arguments], log, **options))
        return self.workers[-1]

    def gateway(self, *more, port=None):
        command = [*COMMAND, "gateway", *self.where, *self.store_flags, *map(str, more)]
        log = self.folder / f"{self.topics.prefix}-gateway-{len(self.gateways)}.log"
        self.gateways.append(RunningWorker(command, log, "--port", port))
        return self.gateways[-1]

    @contextmanager
    def dashboard(self, *more, **environment):
        port = free_port()
        arguments = ["dashboard", *self.where, *self.store_flags, "--port", str(port)]
        with subprocess.Popen([*COMMAND, *arguments, *more], env=os.environ | environment) as page:
            try:
                wait_until(lambda: fetch(f"http://127.0.0.1:{port}/")[0], "the dashboard")
                yield f"http://127.0.0.1:{port}/"
            finally:
                page.terminate()

    def producer(self, **settings):
        return closing(
            KafkaProducer(**self.connection.blocking_options | {"linger_ms": 5} | settings)
        )

    def admin(self):
        return closing(KafkaAdminClient(**self.connection.blocking_options))

    def configure(self, topic, settings):
        with self.admin() as kafka:
            kafka.alter_configs([ConfigResource("TOPIC", topic, settings)])

    def delete_topic(self, topic):
        with self.admin() as kafka:
            kafka.delete_topics([topic])
            wait_until(lambda: topic not in kafka.list_topics(), f"{topic} to go")

    def delete_topics(self):
        with self.admin() as kafka:
            kafka.delete_topics(
                [each for each in kafka.list_topics() if self.topics.prefix in each]
            )

    def home(self, event):
        desk = event.get("_desk", "default") if isinstance(event, dict) else "default"
        return _home_partition(desk, self.partitions)

    def _place_for(self, event, partition_of):
        if self.is_for_source and self.is_for_source(event):
            return self.source, None
        return self.topics.events, (partition_of or self.home)(event)

    def send(self, events, partition_of=None, **settings):
        sends = deque()
        with self.producer(**settings) as producer:
            for event in events:
                topic, partition = self._place_for(event, partition_of)
                sends.append(producer.send(topic, as_bytes(event), partition=partition))
                while sends and sends[0].is_done:
                    sends.popleft().get()
            for each in sends:
                each.get(60)

    @contextmanager
    def load(self, events, per_second, partition_of=None):
        """Send bursts in the background, through any outage, for as long as the block lasts."""
        done, failures = threading.Event(), []
        producer = Producer(
            {"bootstrap.servers": self.address, "enable.idempotence": True, "log_level": 0}
            | {"linger.ms": 10, "reconnect.backoff.max.ms": 1000, "queue.buffering.max.messages": 0}
            | {"delivery.report.only.error": True, "on_delivery": lambda e, _: failures.append(e)}
        )

        def work():
            started = time.monotonic()
            for number, event in enumerate(events):
                if number % 25 == 0 and done.wait(started + number / per_second - time.monotonic()):
                    break
                topic, partition = self._place_for(event, partition_of)
                producer.produce(
                    topic, as_bytes(event), partition=-1 if partition is None else partition
                )
            assert not producer.flush(120)

        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(work)
            try:
                yield
            finally:
                done.set()
        sending.result()
        assert not failures

    def read(self, topic, partitions=None):
        """Every committed record, partition by partition."""

        async def everything():
            async with open_log(self.connection) as log:
                return [
                    record
                    for number in partitions or range(self.partitions)
                    async for batch in log.read(topic, number, *await log.span(topic, number))
                    for record in batch
                ]

        with ThreadPoolExecutor(1) as thread:  # Playwright has a loop running in this one.
            return thread.submit(asyncio.run, everything()).result()

    def records(self, *topics):
        return [loads(each.value) for topic in topics for each in self.read(topic)]

    def audit(self, wait=30, topics=None):
        return audit_topics(self.connection, topics or self.topics, self.store, wait)

    def output(self, topics=None):
        topics = topics or self.topics
        return by_desk(self.records(topics.decisions, topics.completions))

    def decide(self, events, store=None):
        store = (store or self.store).path
        return by_desk(
            run("decide", "--store", store, *self.reviews, stdin=as_lines(events)).records
        )

    def verify(self, store=None):
        """The audit is clean, and the output is that of `decide` on the events that got home."""
        audit = self.audit()
        assert audit.ok, audit.findings
        output = self.output()
        assert output
        assert output == self.decide(self.events_at_home(), store)
        return audit

    def events_at_home(self):
        return [
            each.value
            for number in range(self.partitions)
            for each in self.read(self.topics.events, [number])
            if self._is_home(each, number)
        ]

    def _is_home(self, record, partition):
        try:
            return self.home(loads(record.value)) == partition
        except (ValueError, RecursionError):
            return False


def by_desk(records):
    desks = defaultdict(list)
    for record in sorted((r for r in records if "seq" in r), key=lambda r: r["seq"]):
        desks[record["desk"]].append(record)
    return dict(desks)


def saboteur_path():
    return __file__.replace("rig.py", "saboteur.py")


def orders_path(pid):
    return Path(tempfile.gettempdir(), f"casegate-saboteur-{pid}")
