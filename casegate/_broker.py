"""A real one-node Apache Kafka on loopback, run with Java from jars that Maven resolves."""

import base64
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.values.errors import BrokerError, CasegateError
from casegate_offline.progress import log

KAFKA_VERSION = "4.3.1"
_LEAST_JAVA = 17
_START_SECONDS = 120
#: Java's options for a short life, and those that Kafka's own scripts give a broker.
QUICK_JAVA = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")
_SERVER_JAVA = ("-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20", "-XX:InitiatingHeapOccupancyPercent=35")


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "casegate"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def java_command(kafka_version: str = KAFKA_VERSION) -> list[str]:
    """Java with Kafka on its class path. The jars are fetched the first time."""
    java = shutil.which("java")
    version = subprocess.run([java, "-version"], capture_output=True, text=True) if java else None
    found = version and re.search(r'version "(\d+)', version.stderr)
    if not java or not found or int(found[1]) < _LEAST_JAVA:
        raise CasegateError(
            f"The local broker needs Java {_LEAST_JAVA} or later. Install it, for example with "
            "`apt install default-jre-headless` or `brew install openjdk`."
        )
    artifacts = (
        ("org.apache.kafka", "kafka_2.13", kafka_version),
        ("org.apache.kafka", "kafka-tools", kafka_version),
        ("org.slf4j", "slf4j-simple", "1.7.36"),  # Without it the broker logs nothing.
    )
    jars = fetch_jars(f"kafka-{kafka_version}", artifacts)
    return [java, "-Djava.net.preferIPv4Stack=true", "-cp", f"{jars}/*"]


def fetch_jars(label: str, artifacts: Iterable[tuple[str, str, str]]) -> Path:
    """A cached folder with these Maven artifacts, and all that they need."""
    jars = cache_folder() / label
    if jars.is_dir():
        return jars
    if not shutil.which("mvn"):
        raise CasegateError(
            "The local broker needs Maven to fetch Kafka, once. Install it, for example with "
            "`apt install maven` or `brew install maven`."
        )
    log.info("Fetching %s into %s. This happens once.", label, jars)
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{name}</artifactId>"
        f"<version>{version}</version></dependency>"
        for group, name, version in artifacts
    )
    jars.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=jars.parent) as work:
        Path(work, "pom.xml").write_text(
            "<project><modelVersion>4.0.0</modelVersion><groupId>casegate</groupId>"
            "<artifactId>broker</artifactId><version>1</version>"
            f"<dependencies>{dependencies}</dependencies></project>"
        )
        command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        run = subprocess.run(command, cwd=work, capture_output=True, text=True)
        if run.returncode:
            raise CasegateError(
                f"Maven could not fetch Kafka. Check its network:\n{run.stdout[-1500:]}"
            )
        if not jars.exists():
            Path(work, "jars").rename(jars)
    return jars


@dataclass
class LocalBroker:
    folder: Path
    port: int = field(default_factory=free_port)
    #: Broker settings that add to ours or replace them.
    settings: Mapping[str, str] = field(default_factory=dict)
    controller_port: int = field(default_factory=free_port)
    #: Skip Java's optimising compiler, which a short life never pays back.
    short_lived: bool = True
    version: str = KAFKA_VERSION
    #: Brokers that make one cluster share this.
    cluster_id: str = field(
        default_factory=lambda: base64.urlsafe_b64encode(b"\0" + uuid.uuid4().bytes[1:]).decode()[
            :22
        ]
    )
    process: subprocess.Popen[bytes] | None = None

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Return once the broker answers."""
        java = java_command(self.version)
        self._check_port()
        self.folder.mkdir(parents=True, exist_ok=True)
        settings = self.folder / "server.properties"
        # Java reads this file as Latin-1, with the same escapes as JSON.
        escaped = {key: json.dumps(str(value))[1:-1] for key, value in self._settings().items()}
        settings.write_text("".join(f"{key}={value}\n" for key, value in escaped.items()))
        with (self.folder / "broker.log").open("ab") as output:
            if not (self.folder / "data" / "meta.properties").exists():
                tool = [
                    "kafka.tools.StorageTool",
                    "format",
                    "-t",
                    self.cluster_id,
                    "-c",
                    str(settings),
                ]
                subprocess.run([*java, *QUICK_JAVA, *tool], stdout=output, stderr=output)
            options = QUICK_JAVA if self.short_lived else _SERVER_JAVA
            command = [*java, *options, "-Xmx1g", "kafka.Kafka", str(settings)]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                return Connection(self.address).check()
            except BrokerError:
                time.sleep(0.25)
        raise CasegateError(f"Kafka did not start. Its log ends:\n{self.last_words()}")

    def last_words(self) -> str:
        return (self.folder / "broker.log").read_text(errors="replace")[-2000:]

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    def _check_port(self) -> None:
        try:
            socket.create_server(("127.0.0.1", self.port)).close()
        except OSError as error:
            raise CasegateError(
                f"Cannot use port {self.port}: {error.strerror}. Give another --port."
            ) from None

    def _settings(self) -> dict[str, str]:
        controller = f"127.0.0.1:{self.controller_port}"
        return {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "log.dirs": str(self.folder.resolve() / "data"),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": "0",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            **self.settings,
        }
