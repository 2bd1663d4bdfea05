"""How to reach Kafka, for both client libraries, and a plain answer when that fails."""

import asyncio
import socket
import ssl
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from casegate_engine.errors import BrokerError, quoted

_PROBE_SECONDS = 4


@dataclass(frozen=True)
class Connection:
    """Kafka's address, and how to log in."""

    #: `host:port`, or several with commas between.
    servers: str
    tls: bool = False
    ca_file: Path | None = None
    sasl_mechanism: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @cached_property
    def security(self) -> dict[str, Any]:
        """Settings that aiokafka and kafka-python both take."""
        encrypted = self.tls or self.ca_file is not None
        settings: dict[str, Any] = {"security_protocol": "SSL" if encrypted else "PLAINTEXT"}
        if encrypted:
            try:
                settings["ssl_context"] = ssl.create_default_context(cafile=self.ca_file)
            except OSError as error:
                raise BrokerError(
                    f"Cannot read --tls-ca {self.ca_file}: {error}. Give a PEM file."
                ) from None
        if self.sasl_mechanism:
            settings |= {
                "security_protocol": f"SASL_{settings['security_protocol']}",
                "sasl_mechanism": self.sasl_mechanism,
                "sasl_plain_username": self.username,
                "sasl_plain_password": self.password,
            }
        return settings

    @property
    def options(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.servers, "client_id": "casegate"} | self.security

    @property
    def admin_options(self) -> dict[str, Any]:
        return self.options | {"bootstrap_timeout_ms": 5000, "request_timeout_ms": 15_000}

    def check(self) -> None:
        asyncio.run(self.probe())

    async def probe(self) -> None:
        """Raise BrokerError unless some server lets us in and answers."""
        try:
            hosts = collect_hosts(self.servers, randomize=False)
        except ValueError:
            raise BrokerError(
                f"--broker is {quoted(self.servers)}. Write it as host:port."
            ) from None
        failures = await asyncio.gather(*(self._try(host, port) for host, port, _ in hosts))
        if all(failures):
            raise BrokerError(f"Cannot use Kafka at {self.servers}: {failures[0]}.")

    async def _try(self, host: str, port: int) -> str | None:
        settings, link = self.security, None
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                link = await create_conn(host, port, **settings)
                await link.send(MetadataRequest([]))
        except ssl.SSLCertVerificationError as error:
            return f"its certificate is not trusted ({error.verify_message}). Check --tls-ca"
        except ssl.SSLError as error:
            return f"TLS failed ({error.reason}). Check that this port speaks TLS"
        except (ConnectionRefusedError, socket.gaierror, TimeoutError) as error:
            cause = error.strerror or f"no answer in {_PROBE_SECONDS} s"
            return (
                f"it is unreachable ({cause}). Check --broker, or start one with `casegate broker`"
            )
        except (KafkaError, OSError, ValueError, OverflowError) as error:
            if "Sasl" in type(error).__name__:
                return (
                    f"it refused the {self.sasl_mechanism} login of {self.username!r}. Check the "
                    "user, the password and the mechanism"
                )
            return "it closed the connection. Check the port, and whether it needs --tls or SASL"
        finally:
            if link:
                link.close()
        return None
