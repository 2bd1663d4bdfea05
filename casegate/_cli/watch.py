"""Commands that read the topics, and change nothing."""

import logging
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Exit, Option

from casegate._cli.options import (
    AsJson,
    Broker,
    Host,
    OptionalStore,
    OutputPrefix,
    Port,
    Prefix,
    RegistryUrl,
    Security,
    TokensFile,
    open_catalog,
    open_registry,
    open_tokens,
    secret,
    with_groups,
)
from casegate._cli.terminal import print_json, print_table, say
from casegate_engine.schema.defaults import DEFAULT_PREFIX

log = logging.getLogger("casegate")


@with_groups
def audit(
    *,
    broker: Broker,
    store_folder: OptionalStore = None,
    prefix: Prefix = DEFAULT_PREFIX,
    output_prefix: OutputPrefix = None,
    wait: Annotated[
        float,
        Option(
            min=0,
            metavar="SECONDS",
            help="How long to wait for a worker to make progress on unread input.",
        ),
    ] = 15,
    schema_registry: RegistryUrl = None,
    security: Security,
    as_json: AsJson = False,
) -> None:
    """Check that nothing was lost, doubled or contradicted. Exit 1 on a finding.

    \b
    Example:
      casegate audit --broker localhost:9092 --store store --json
    """
    from msgspec import structs

    from casegate_engine.operations.audit.findings import DeskTotals
    from casegate_engine.operations.audit.reading import audit_topics
    from casegate_engine.streaming.kafka.topics import Topics, as_served

    connection = security.connection(broker)
    topics = as_served(connection, Topics(prefix, output_prefix))
    catalog, registry = (
        open_catalog(store_folder, connection, topics),
        open_registry(schema_registry, connection),
    )
    result = audit_topics(connection, topics, catalog, wait, registry)
    if as_json:
        print_json(result)
    else:
        rows = [(name, *structs.astuple(totals)) for name, totals in result.desks.items()]
        print_table(("desk", *DeskTotals.__struct_fields__), rows)
        letters = result.dead_letters - (result.source.dead_letters if result.source else 0)
        say(f"\n{result.events:,} events, {letters:,} of them dead letters.")
        if source := result.source:
            say(
                f"{source.records:,} records of {source.topic}: {source.taken_in:,} taken in, "
                f"{source.dead_letters:,} dead letters, {source.passed_over:,} skipped."
            )
        for text in result.not_covered:
            say(f"Not covered: {text}.")
        for finding in result.findings:
            say(f"{finding.kind}: {finding.detail}")
        say("No findings." if result.ok else f"{sum(result.counts.values()):,} findings.")
    raise Exit(0 if result.ok else 1)


@with_groups
def dashboard(
    *,
    broker: Broker,
    store_folder: OptionalStore = None,
    prefix: Prefix = DEFAULT_PREFIX,
    output_prefix: OutputPrefix = None,
    host: Host = "127.0.0.1",
    port: Port = 8050,
    tokens_file: TokensFile = None,
    token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A file with one token for all viewers. Or set CASEGATE_TOKEN."
        ),
    ] = None,
    security: Security,
) -> None:
    """Show the desks on a live, read-only web page.

    \b
    Example:
      casegate dashboard --broker localhost:9092 --store store
    """
    import asyncio

    from casegate_engine.operations.dashboard.server import serve_dashboard
    from casegate_engine.streaming.kafka.topics import Topics, as_served
    from casegate_engine.web.login import check_exposure
    from casegate_engine.web.tokens import SHORTEST_TOKEN, Token

    tokens, connection = open_tokens(tokens_file), security.connection(broker)
    if shared := secret("CASEGATE_TOKEN", token_file):
        tokens.append(Token("viewer", "analyst", shared))
        if len(shared) < SHORTEST_TOKEN:
            log.warning(
                "The token is easy to guess. Give it %d characters or more.", SHORTEST_TOKEN
            )
    check_exposure(host, tokens, "Give --tokens or CASEGATE_TOKEN")  # Before the wait for a broker.
    connection.check()
    topics = as_served(connection, Topics(prefix, output_prefix))
    catalog = open_catalog(store_folder, connection, topics)
    asyncio.run(serve_dashboard(connection, topics, catalog, host, port, tokens))


@with_groups
def export(
    *,
    broker: Broker,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write to this file, instead of printing.")
    ] = None,
    only: Annotated[
        Literal["decisions", "completions"] | None, Option(help="Save only this kind of record.")
    ] = None,
    last_days: Annotated[
        int | None, Option(min=1, help="Save only what was written in the last so many days.")
    ] = None,
    prefix: Prefix = DEFAULT_PREFIX,
    output_prefix: OutputPrefix = None,
    security: Security,
) -> None:
    """Save decisions and completions from Kafka, as JSON Lines.

    \b
    Example:
      casegate export --broker localhost:9092 --only completions --out completions.jsonl
    """
    from casegate._nightly import export_to_file, exported_topics
    from casegate_engine.streaming.kafka.export import export_records
    from casegate_engine.streaming.kafka.topics import Topics

    connection, topics = security.connection(broker), Topics(prefix, output_prefix)
    if out:
        say(f"Wrote {export_to_file(connection, topics, out, only, last_days):,} records to {out}.")
    else:
        names = exported_topics(topics, only)
        export_records(connection, topics, names, last_days, sys.stdout.buffer.write)
