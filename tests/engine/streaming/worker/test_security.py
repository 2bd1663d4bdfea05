"""Logins and rights, against a broker that demands them."""

import json
import os
import re
import subprocess
import time
from base64 import urlsafe_b64encode
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import pytest
from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)

from casegate._broker import LocalBroker, free_port
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.topics import create_bundle_topic, existing_topics
from casegate_engine.values.errors import BrokerError
from tests.support.bundles import COLUMNS, bundle_of, payment, store_of
from tests.support.commands import run, run_apart
from tests.support.rig import Rig, fetch, wait_until
from tests.support.scored import OWN

PASSWORD = "correct-horse-battery"
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

PAGE = (Path(__file__).parents[4] / "docs" / "security.md").read_text().partition("## Rights")[2]
RIGHTS = {
    command: [re.findall("`(.+?)`", cell) for cell in cells.split("|")]
    for command, cells in re.findall(r"^\| `(\w+)` \|(.*)\|$", PAGE, re.MULTILINE)
}
COLUMNS_OF_RIGHTS = (
    ("TOPIC", "READ"),
    ("TOPIC", "WRITE"),
    ("GROUP", "READ"),
    ("TRANSACTIONAL_ID", "WRITE"),
)


class Secure(NamedTuple):
    #: The listeners that want a SASL login, a client certificate, and nothing.
    sasl: str
    mutual: str
    plain: str
    certificate: Path
    key: Path


@pytest.fixture(scope="module")
def secure(tmp_path_factory, launch, tool):
    folder = tmp_path_factory.mktemp("secure")
    key, certificate, both = (folder / name for name in ("key.pem", "ca.pem", "both.pem"))
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([tool("openssl"), *request.split(), *names], check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())

    broker, address = LocalBroker(folder / "kafka"), f"127.0.0.1:{free_port()}"
    mutual = f"127.0.0.1:{free_port()}"
    listeners = f"PLAINTEXT://{broker.address},SASL_SSL://{address},SSL://{mutual}"
    users = " ".join(f'user_{name}="{PASSWORD}"' for name in ("desk", "nobody", *RIGHTS))
    module = "org.apache.kafka.common.security"
    scram = f"{module}.scram.ScramLoginModule required;"
    broker.settings = {
        "listeners": f"{listeners},CONTROLLER://127.0.0.1:{broker.controller_port}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL"
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(both),
        "sasl.enabled.mechanisms": ",".join([*MECHANISMS, "OAUTHBEARER"]),
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
            f"{module}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": "3600000",
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(certificate),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:desk;User:CN=test",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f"{module}.plain.PlainLoginModule required {users};"
        ),
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
    }
    with ExitStack() as stack:
        launch(stack, broker)
        admin = KafkaAdminClient(bootstrap_servers=broker.address)
        stack.callback(admin.close)
        for mechanism in MECHANISMS[1:]:
            user = UserScramCredentialUpsertion("desk", mechanism, PASSWORD)
            admin.alter_user_scram_credentials([user])
        wait_until(lambda: admits(address, certificate), "the SCRAM users")
        yield Secure(address, mutual, broker.address, certificate, key)


def admits(address, certificate):
    try:
        Connection(address, True, certificate, MECHANISMS[-1], "desk", PASSWORD).check()
    except BrokerError:
        return False
    return True


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_every_command_logs_in_and_keeps_the_secret(secure, mechanism, tmp_path, monkeypatch):
    address, certificate = secure.sasl, secure.certificate
    (tmp_path / "password").write_text(PASSWORD + "\n")
    monkeypatch.setenv("CASEGATE_SASL_PASSWORD_FILE", str(tmp_path / "password"))
    login = ["--tls-ca", str(certificate), "--sasl-mechanism", mechanism, "--sasl-username", "desk"]
    login += ["--log-level", "debug"]
    connection = Connection(address, True, certificate, mechanism, "desk", PASSWORD)
    rig = Rig(address, store_of(tmp_path / "store"), tmp_path, connection=connection)
    (tmp_path / "rows.csv").write_text("id,at,amount,p\n1,10,50,0.05\n2,20,60,0.05\n")
    (tmp_path / "c.toml").write_text(
        "[columns]\n" + "".join(f'{k}="{v}"\n' for k, v in COLUMNS.items())
    )
    where, store = [*rig.where, *login], ["--store", rig.store.path]
    try:
        worker = rig.start(*login)
        ran = [
            run("feed", tmp_path / "rows.csv", "--config", tmp_path / "c.toml", *where),
            run("publish", rig.store.current("default"), *store, *where),
            run("audit", *store, *where, "--json", "--wait", "60"),
        ]
        worker.stop()
        with rig.dashboard(*login) as url:
            wait_until(lambda: '"name":"default"' in fetch(url + "view.json")[1], "the desk")
    finally:
        rig.close()
    assert (ran[-1].json["events"], ran[-1].json["desks"]["default"]["decisions"]) == (3, 2)
    assert "DEBUG aiokafka" in worker.log
    assert PASSWORD not in worker.log + repr(connection) + "".join(e.out + e.err for e in ran)


@pytest.mark.parametrize(
    ("tls", "mechanism", "cause"),
    [
        ("ca", "PLAIN", "refused the PLAIN login"),
        ("ca", "SCRAM-SHA-512", "refused the SCRAM-SHA-512 login"),
        ("system", "PLAIN", "certificate is not trusted"),
        ("none", None, "--tls"),
        ("ca", None, "SASL"),
    ],
)
def test_a_failed_login_gets_one_line(secure, tmp_path, tls, mechanism, cause):
    address, certificate = secure.sasl, secure.certificate
    options = {"ca": ["--tls-ca", certificate], "system": ["--tls"], "none": []}[tls]
    options += ["--sasl-mechanism", mechanism, "--sasl-username", "desk"] if mechanism else []
    environment = os.environ | {"CASEGATE_SASL_PASSWORD": "wrong-secret"}
    where = ["--broker", address, "--store", store_of(tmp_path).path]
    [line] = run_apart("serve", *where, *options, status=2, env=environment).err.splitlines()
    assert cause in line
    assert "wrong-secret" not in line


def test_a_client_certificate_lets_a_worker_in_and_its_lack_is_named(secure, tmp_path):
    trust = ["--tls-ca", str(secure.certificate)]
    login = [*trust, "--tls-cert", str(secure.certificate), "--tls-key", str(secure.key)]
    with closing(Rig(secure.plain, store_of(tmp_path / "store"), tmp_path, storeless=True)) as rig:
        rig.address = secure.mutual
        run("publish", rig.store.current("default"), "--store", rig.store.path, *rig.where, *login)
        rig.send([payment(1, 1)])
        rig.start(*login)
        rig.verify()
        assert "--tls-cert" in run("serve", *rig.where, *trust, status=2).err


def unsigned_token(seconds):
    claims = {"sub": "desk", "iat": int(time.time()) - 5, "exp": int(time.time() + seconds)}
    parts = (urlsafe_b64encode(json.dumps(each).encode()) for each in ({"alg": "none"}, claims))
    return ".".join(part.decode().rstrip("=") for part in parts) + "."


def test_sasl_extensions_reach_the_broker_from_both_clients(secure, tmp_path):
    (file := tmp_path / "token").write_text(unsigned_token(3000))
    login = {"ca_file": secure.certificate, "sasl_mechanism": "OAUTHBEARER", "token_file": file}
    connection = Connection(secure.sasl, **login, sasl_extensions="logicalCluster=lkc-1, pool=p")
    existing_topics(connection)
    for options in connection.options, connection.blocking_options:
        sent = options["sasl_oauth_token_provider"].extensions()
        assert sent == {"logicalCluster": "lkc-1", "pool": "p"}
    with pytest.raises(BrokerError, match="--sasl-extensions"):  # Kafka keeps this name for itself.
        Connection(secure.sasl, **login, sasl_extensions="auth=x").check()


@pytest.mark.slow
def test_a_worker_outlives_its_first_token_by_reading_the_next(secure, tmp_path):
    file, lifetime = tmp_path / "token", 40
    login = ["--tls-ca", str(secure.certificate), "--sasl-mechanism", "OAUTHBEARER"]
    login += ["--sasl-token-file", str(file), "--log-level", "debug"]
    with closing(Rig(secure.plain, store_of(tmp_path / "store"), tmp_path)) as rig:
        rig.address, expires = secure.sasl, time.time() + lifetime
        file.write_text(first := unsigned_token(lifetime))
        worker = rig.start(*login).ready()
        file.write_text(second := unsigned_token(3000))
        time.sleep(max(0, expires - time.time()) + 1)  # The broker now ends the first's sessions.
        rig.send([payment(1, 1)])
        worker.until(lambda: worker.events, "a decision")
        assert first not in worker.log
        assert second not in worker.log
        file.write_text(first)
        assert "refused the token" in run("clock", "1", *rig.where, *login, status=2).err


def grant(rig, user, rights):
    acls = []
    for (resource, operation), names in zip(COLUMNS_OF_RIGHTS, rights, strict=True):
        for name in names:
            name = rig.source if name == "SOURCE" else name.replace("P", rig.topics.prefix)
            kind = ACLResourcePatternType["PREFIXED" if name.endswith("*") else "LITERAL"]
            pattern = ResourcePattern(ResourceType[resource], name.rstrip("*"), kind)
            allowed = ACLOperation[operation], ACLPermissionType.ALLOW
            acls.append(ACL(f"User:{user}", "*", *allowed, pattern))
    with rig.admin() as kafka:
        assert not kafka.create_acls(acls)["failed"]


def test_each_command_needs_only_its_documented_rights(secure, tmp_path, monkeypatch):
    monkeypatch.setenv("CASEGATE_SASL_PASSWORD", PASSWORD)

    def as_user(name):
        trust = ["--tls-ca", str(secure.certificate)]
        return [*trust, "--sasl-mechanism", "PLAIN", "--sasl-username", name]

    def run_as_itself(command, *arguments):
        return run(command, *arguments, *rig.where, *as_user(command))

    (tmp_path / "rows.csv").write_text("id,at,amount,p\n1,10,50,0.05\n")
    (tmp_path / "c.toml").write_text(OWN)
    with closing(Rig(secure.plain, store_of(tmp_path / "store"), tmp_path, storeless=True)) as rig:
        rig.create_source(1)
        rig.send_to_source([payment(2, 20)])
        create_bundle_topic(rig.connection, rig.topics)
        for command, rights in RIGHTS.items():
            grant(rig, command, rights)
        grant(rig, "nobody", [[], ["P.*", "SOURCE"], [], []])
        rig.address, bundle = secure.sasl, rig.store.current("default")
        run_as_itself("publish", bundle, "--store", rig.store.path)
        run_as_itself("feed", tmp_path / "rows.csv", "--config", tmp_path / "c.toml")
        run_as_itself("clock", "30")
        for _ in range(2):  # The second restores.
            worker = rig.start("--source", rig.source, *as_user("serve")).ready()
            assert run_as_itself("audit", "--json").json["desks"]["default"]["decisions"] == 2
            worker.stop()
        worker, gateway = (
            rig.start("--source", rig.source, *as_user("serve")),
            rig.gateway("--deadline-ms", 5000, *as_user("gateway")),
        )
        worker.ready()
        assert gateway.ready().call("/v1/decisions", payment(3, 40))[0] == 200
        assert gateway.call("/review/turn", {"name": "ana"})[0] == 200
        assert (
            "needs [costs]"
            in run("list", "add", "card", 1, *rig.where, *as_user("list"), status=2).err
        )
        gateway.stop(), worker.stop()
        assert bundle in run_as_itself("bundles").out
        spare = rig.store.add(bundle_of(7)).id
        run_as_itself("publish", spare, "--upload-only", "--store", rig.store.path)
        run_as_itself("prune", "--keep-days", 0, "--store", rig.store.path)
        assert spare not in run_as_itself("bundles").out
        assert len(run_as_itself("export").records) == 3
        assert "is sound" in run_as_itself("migrate", "--rebuild").out
        with rig.dashboard(*as_user("dashboard")) as url:
            wait_until(lambda: '"name":"default"' in fetch(url + "view.json")[1], "the desk")

        denied = [*rig.where, *as_user("nobody"), "--store", rig.store.path]
        for command in ("audit", "serve", "gateway"):
            assert "Kafka denies this user" in run_apart(command, *denied, status=2).err
