"""Options that several commands share."""

import inspect
import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from casegate._cli.logs import LogFormat, LogOptions, keep_out_of_logs, start_logging
from casegate_engine.decoding.format_names import FormatName
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import DateOrder, DecimalMark, TimeUnit, read_finite
from casegate_offline.solver.method_names import MethodName

if TYPE_CHECKING:
    from casegate_engine.decoding.registry import Registry
    from casegate_engine.model.bundle.catalog import Catalog
    from casegate_engine.schema.settings import Spelling
    from casegate_engine.streaming.kafka.connection import Connection
    from casegate_engine.streaming.kafka.topics import Topics
    from casegate_engine.web.tokens import Token
    from casegate_offline.history.history import HistoryFile

File = Annotated[
    Path,
    Argument(
        metavar="FILE", help="Transactions: CSV, Parquet, Excel or JSON Lines, or a folder of such."
    ),
]
StoreFolder = Annotated[Path, Option("--store", metavar="DIR", help="The folder of bundles.")]
OptionalStore = Annotated[
    Path | None,
    Option(
        "--store", metavar="DIR", help="The folder of bundles. Without it, they come from Kafka."
    ),
]
RegistryUrl = Annotated[
    str | None,
    Option("--schema-registry", metavar="URL", help="The registry for Avro, or for framed JSON."),
]
ConfigFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="The configuration, in TOML. The defaults fit IEEE-CIS."),
]
LabelsFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="A second file of labels, or of chargebacks, joined by id."),
]
_DECISIONS = Option(
    metavar="FILE",
    help="The live desk's records, from `export` or `decide`: one file, or a folder of them.",
)
DecisionsFile = Annotated[Path | None, _DECISIONS]
RequiredDecisions = Annotated[Path, _DECISIONS]
LastDays = Annotated[
    int | None, Option(min=1, help="Learn from only the latest so many labelled days.")
]
LabelDelay = Annotated[
    int, Option(min=0, help="Ignore the labels of the latest so many days, which may still change.")
]
ReportFile = Annotated[
    Path | None, Option(metavar="F.html", help="Also write an HTML report to this file.")
]
DeskName = Annotated[str, Option(metavar="NAME", help="The name of the desk.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Broker = Annotated[str, Option(metavar="HOST:PORT", help="Kafka's address.")]
OptionalBroker = Annotated[str | None, Option(metavar="HOST:PORT", help="Kafka's address.")]
Prefix = Annotated[
    str, Option(metavar="P", help="The topics are P.events, P.decisions, and so on.")
]
OutputPrefix = Annotated[
    str | None,
    Option(
        metavar="P", help="The prefix of a shadow's own topics. It reads the events under --prefix."
    ),
]
Partitions = Annotated[
    int | None,
    Option(min=1, max=1000, help="How many partitions new topics get. The default is 1."),
]
Completions = Annotated[
    Literal["live", "simulated"] | None,
    Option(help="How cases end: live (the default), when your case tool says so, or simulated."),
]

Host = Annotated[
    str, Option(metavar="ADDRESS", help="The address to listen on. Any but loopback needs a login.")
]
Port = Annotated[int, Option(min=1, max=65535, help="The port to listen on.")]
TokensFile = Annotated[
    Path | None,
    Option("--tokens", metavar="FILE", help="A TOML file of named tokens, each with its role."),
]
EventFormat = Annotated[FormatName, Option("--format", help="How each transaction is wrapped.")]
MaskCards = Annotated[
    bool,
    Option(
        "--mask-card-numbers", help="In dead letters, show only the last four digits of a card."
    ),
]
Holds = Annotated[
    bool, Option("--holds", help="Also write a `hold` record when a transaction starts to wait.")
]
Seed = Annotated[
    int, Option(min=0, max=2**53, metavar="N", help="The seed of simulated review times.")
]
Encoding = Annotated[
    str | None,
    Option(metavar="NAME", help="The code page of text that is not Unicode, such as cp1252."),
]
MethodOption = Annotated[MethodName | None, Option(help="How to find the thresholds.")]
Clusters = Annotated[
    int | None, Option(metavar="N", help="How many clusters of states an abstraction method uses.")
]
TimeStep = Annotated[
    float | None, Option(metavar="SECONDS", help="The step of a discrete-time method.")
]


@dataclass(frozen=True)
class SpellingOptions:
    encoding: Encoding = None
    decimal: Annotated[
        DecimalMark | None,
        Option(help="The decimal mark, if the file does not show what 1,234 means."),
    ] = None
    date_order: Annotated[
        DateOrder | None,
        Option(help="The order of day and month, if the file does not show it."),
    ] = None
    time_unit: Annotated[
        TimeUnit | None, Option(help="The unit of numeric times, if the file does not show it.")
    ] = None

    def chosen(self) -> "Spelling":
        from casegate_engine.schema.settings import Spelling

        return Spelling(self.encoding, self.decimal, self.date_order, self.time_unit)


@dataclass(frozen=True)
class HistoryOptions(SpellingOptions):
    identity: Annotated[
        Path | None, Option(metavar="FILE", help="A second file with more columns, joined by id.")
    ] = None
    days: Annotated[
        str | None,
        Option(
            metavar="A..B", help="Use only these days, such as 1..14 or 2018-04-01..2018-04-14."
        ),
    ] = None
    labels: LabelsFile = None

    def of(
        self, file: Path, decisions: Path | None = None, desk: str = DEFAULT_DESK
    ) -> "HistoryFile":
        from casegate_offline.history.history import HistoryFile

        return HistoryFile(
            file, self.identity, self.days, self.chosen(), self.labels, decisions, desk
        )


@dataclass(frozen=True)
class Security:
    tls: Annotated[
        bool, Option("--tls", help="Use TLS, and trust the system's certificate authorities.")
    ] = False
    tls_ca: Annotated[
        Path | None,
        Option(metavar="FILE", help="Use TLS, and trust the authority in this PEM file."),
    ] = None
    tls_cert: Annotated[
        Path | None,
        Option(metavar="FILE", help="Use TLS, and show this client certificate, in PEM."),
    ] = None
    tls_key: Annotated[
        Path | None, Option(metavar="FILE", help="The certificate's key, if it is in another file.")
    ] = None
    sasl_mechanism: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None,
        Option(help="Log in with this SASL mechanism."),
    ] = None
    sasl_username: Annotated[str | None, Option(metavar="NAME", help="The SASL user.")] = None
    sasl_password_file: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A file with the SASL password. Or set CASEGATE_SASL_PASSWORD."
        ),
    ] = None
    sasl_token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file with the OAUTHBEARER token. It is read again as it changes.",
        ),
    ] = None
    sasl_extensions: Annotated[
        str | None,
        Option(metavar="NAME=VALUE,...", help="What to send beside the OAUTHBEARER token."),
    ] = None

    def connection(self, broker: str) -> "Connection":
        from casegate_engine.streaming.kafka.connection import Connection

        return Connection(
            broker,
            tls=self.tls,
            ca_file=self.tls_ca,
            sasl_mechanism=self.sasl_mechanism,
            username=self.sasl_username,
            password=secret("CASEGATE_SASL_PASSWORD", self.sasl_password_file),
            token_file=self.sasl_token_file,
            sasl_extensions=self.sasl_extensions,
            certificate_file=self.tls_cert,
            key_file=self.tls_key,
            key_password=secret("CASEGATE_TLS_KEY_PASSWORD"),
        )


def open_catalog(folder: Path | None, connection: "Connection", topics: "Topics") -> "Catalog":
    """The store if one is named, and otherwise the bundles that were sent to Kafka."""
    from casegate_engine.model.bundle.store import Store
    from casegate_engine.streaming.kafka.bundle_topic import BundleTopic

    return Store(folder) if folder else BundleTopic(connection, topics)


def open_tokens(file: Path | None) -> "list[Token]":
    from casegate_engine.web.tokens import read_tokens

    tokens = read_tokens(file) if file else []
    for each in tokens:
        keep_out_of_logs(each.secret)
    return tokens


def when_it_acts(workers: int | None) -> str:
    """What comes of an event that was just sent, by `running_workers`."""
    if workers is None:
        return "It takes effect when a worker reads it."
    if workers:
        return "A worker is running, so it takes effect as soon as that has caught up."
    return "No worker is running, so it takes effect only when one starts."


def open_registry(url: str | None, connection: "Connection") -> "Registry | None":
    """It is trusted if the system trusts it, or if the broker's --tls-ca does."""
    from casegate_engine.decoding.registry import Registry

    if not url:
        return None
    context = replace(connection, tls=True).ssl_context
    assert context
    context.load_default_certs()
    return Registry(url, secret("CASEGATE_SCHEMA_REGISTRY_LOGIN"), context)


def read_time_option(name: str, text: str, words: dict[str, float]) -> float:
    """Seconds, a date and time that is in UTC unless it says otherwise, or one of `words`."""
    from casegate_engine.values.timestamps import read_moment

    found = words.get(text, read_finite(text))
    found = read_moment(text, "UTC") if found is None else found
    if found is None or found < 0:
        raise CasegateError(
            f"{name} is {quoted(text)}. Give {', '.join(words)}, or a time such as "
            "2024-04-15T00:00:00Z."
        )
    return found


def read_source_start(text: str) -> float:
    from casegate_engine.values.daytime import FIRST_CALENDAR_TIME, HOUR

    words = {"earliest": 0.0, "latest": math.inf}
    seconds = read_time_option("--source-start", text, words)
    # Such a number is milliseconds or a bare date, and would silently skip or read everything.
    if text not in words and not FIRST_CALENDAR_TIME <= seconds <= time.time() + HOUR:
        raise CasegateError(
            f"--source-start is {quoted(text)}, which is in the future or decades ago. Give "
            "earliest, latest, epoch seconds, or a time such as 2024-04-15T00:00:00Z."
        )
    return seconds


def secret(variable: str, file: Path | None = None) -> str | None:
    """Read a secret. It is never a flag, since every user of a machine can see those."""
    try:
        found = file.read_text("utf-8-sig").strip("\r\n") if file else os.environ.get(variable)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise CasegateError(f"Cannot read {file}: {cause}. Check it, or set {variable}.") from None
    if found:
        keep_out_of_logs(found)
    return found


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a dataclass parameter as options, and hand the command the whole."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def flat(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{key: values.pop(key) for key in group.__dataclass_fields__})
        command(**values)

    return _taking(parameters, flat)


def with_logging(command: Callable[..., None], usual: LogFormat | None) -> Callable[..., None]:
    """Give a command the options of the log. `usual` is its format where none is asked for."""

    @wraps(command)
    def logged(*, log_level: str, log_format: LogFormat | None, **values: Any) -> None:
        start_logging(log_level, log_format or usual)
        command(**values)

    own, added = (inspect.signature(each).parameters.values() for each in (command, LogOptions))
    return _taking([*own, *added], logged)


def _taking(
    parameters: list[inspect.Parameter], command: Callable[..., None]
) -> Callable[..., None]:
    signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in parameters])
    vars(command)["__signature__"] = signature
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command
