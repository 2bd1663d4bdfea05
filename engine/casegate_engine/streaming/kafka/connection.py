"""How to reach Kafka, for both client libraries, and a plain answer when that fails."""

import asyncio
import errno
import socket
import ssl
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from casegate_engine.streaming.kafka.tokens import (
    AsyncTokenFile,
    TokenFile,
    read_extensions,
    read_token,
)
from casegate_engine.values.errors import BrokerError, quoted

_PROBE_SECONDS = 4
#: The most that is sent in one request. Azure Event Hubs takes 1,046,528 bytes, and Kafka far more.
REQUEST_BYTES = 1_030_000
# Once one server has answered, the others get this much longer.
_STRAGGLER_SECONDS = 0.1
_NO_ROUTE = (errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EADDRNOTAVAIL)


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
    #: For OAUTHBEARER.
    token_file: Path | None = None
    #: For OAUTHBEARER too, as `name=value`, or several with commas between.
    sasl_extensions: str | None = None
    #: A client certificate, and its key unless the same file holds that.
    certificate_file: Path | None = None
    key_file: Path | None = None
    key_password: str | None = field(default=None, repr=False)
    #: The servers that answered the last probe. Clients start from these alone, since they would
    #: wait out a whole timeout on one that is frozen.
    _answering: list[str] = field(default_factory=list, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if (self.sasl_mechanism == "OAUTHBEARER") != (self.token_file is not None):
            raise BrokerError("--sasl-mechanism OAUTHBEARER and --sasl-token-file go together.")
        login = self.sasl_mechanism, self.username, self.password
        if not self.token_file and any(login[:2]) and not all(login):
            raise BrokerError(
                "A SASL login needs all of --sasl-mechanism, --sasl-username and a password, from "
                "CASEGATE_SASL_PASSWORD or --sasl-password-file."
            )
        if self._extensions and not self.token_file:
            raise BrokerError("--sasl-extensions are for --sasl-mechanism OAUTHBEARER. Add that.")
        if self.key_file and not self.certificate_file:
            raise BrokerError("--tls-key is the key of a certificate. Add --tls-cert.")

    @property
    def _extensions(self) -> dict[str, str]:
        return read_extensions(self.sasl_extensions) if self.sasl_extensions else {}

    @cached_property
    def ssl_context(self) -> ssl.SSLContext | None:
        if not (self.tls or self.ca_file or self.certificate_file):
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise BrokerError(
                f"Cannot read --tls-ca {self.ca_file}: {error}. Give a PEM file."
            ) from None
        try:
            if self.certificate_file:  # With no password at all, OpenSSL would prompt for one.
                context.load_cert_chain(
                    self.certificate_file, self.key_file, self.key_password or ""
                )
        except OSError as error:
            raise BrokerError(
                f"Cannot use --tls-cert {self.certificate_file}: {error}. Give PEM files of a "
                "certificate and its key, and any password as CASEGATE_TLS_KEY_PASSWORD."
            ) from None
        return context

    @cached_property
    def security(self) -> dict[str, Any]:
        """Settings that aiokafka takes."""
        settings: dict[str, Any] = {"security_protocol": "SSL" if self.ssl_context else "PLAINTEXT"}
        if self.ssl_context:
            settings["ssl_context"] = self.ssl_context
        if self.sasl_mechanism:
            settings |= {
                "security_protocol": f"SASL_{settings['security_protocol']}",
                "sasl_mechanism": self.sasl_mechanism,
                "sasl_plain_username": self.username,
                "sasl_plain_password": self.password,
            }
        if self.token_file:
            settings["sasl_oauth_token_provider"] = AsyncTokenFile(
                self.token_file, self._extensions
            )
        return settings

    @property
    def options(self) -> dict[str, Any]:
        """For aiokafka's clients."""
        servers = ",".join(self._answering) or self.servers
        return {"bootstrap_servers": servers, "client_id": "casegate"} | self.security

    @property
    def blocking_options(self) -> dict[str, Any]:
        """For kafka-python's."""
        tokens = (
            {"sasl_oauth_token_provider": TokenFile(self.token_file, self._extensions)}
            if self.token_file
            else {}
        )
        return self.options | tokens

    @property
    def admin_options(self) -> dict[str, Any]:
        return self.blocking_options | {"bootstrap_timeout_ms": 5000, "request_timeout_ms": 15_000}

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
        if self.token_file:
            read_token(self.token_file)
        tries = {
            f"[{host}]:{port}" if ":" in host else f"{host}:{port}": asyncio.create_task(
                self._try(host, port)
            )
            for host, port, _ in hosts
        }
        try:
            for finished in asyncio.as_completed(tries.values()):
                if not await finished:
                    await asyncio.wait(tries.values(), timeout=_STRAGGLER_SECONDS)
                    break
            self._answering[:] = [at for at, it in tries.items() if it.done() and not it.result()]
        finally:
            for task in tries.values():
                task.cancel()
        if not self._answering:
            failure = next(iter(tries.values())).result()
            raise BrokerError(f"Cannot use Kafka at {self.servers}: {failure}.")

    async def answers(self) -> bool:
        try:
            await self.probe()
        except BrokerError:
            return False
        return True

    async def _try(self, host: str, port: int) -> str | None:
        settings, link = self.security, None
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                link = await create_conn(host, port, **settings)
                answer = await link.send(MetadataRequest([]))
            if self.token_file and not answer.brokers:  # aiokafka overlooks a refused token.
                raise KafkaError
        except ssl.SSLCertVerificationError as error:
            return f"its certificate is not trusted ({error.verify_message}). Check --tls-ca"
        except ssl.SSLError as error:
            return f"TLS failed ({error.reason}). Check that this port speaks TLS, and --tls-cert"
        except (KafkaError, OSError, ValueError, OverflowError) as error:
            if cause := _why_unreachable(error):
                return (
                    f"it is unreachable ({cause}). Check --broker, or start one with "
                    "`casegate broker`"
                )
            if self.token_file:
                return (
                    f"it refused the token in {self.token_file}. Check that it is current, and any "
                    "--sasl-extensions"
                )
            if "Sasl" in type(error).__name__:
                return (
                    f"it refused the {self.sasl_mechanism} login of {self.username!r}. Check the "
                    "user, the password and the mechanism"
                )
            return "it hung up. Check the port, and whether it needs --tls, --tls-cert or SASL"
        finally:
            if link:
                link.close()
        return None


def _why_unreachable(error: Exception) -> str | None:
    """None if a connection was made, and the failure came later."""
    if not isinstance(error, OSError):
        return None
    if isinstance(error, TimeoutError):
        return f"no answer in {_PROBE_SECONDS} s"
    if isinstance(error, socket.gaierror | ConnectionRefusedError) or error.errno in _NO_ROUTE:
        return error.strerror
    # This is all that asyncio says when a name has several addresses, as localhost often does.
    return "none of its addresses answers" if str(error).startswith("Multiple exceptions") else None
