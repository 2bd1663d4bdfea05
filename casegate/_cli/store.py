"""Commands on the store."""

import logging
from datetime import UTC, datetime
from typing import Annotated, Any

from typer import Argument, Option

from casegate._cli.options import (
    AsJson,
    DeskName,
    OptionalBroker,
    OptionalStore,
    Partitions,
    Prefix,
    Security,
    StoreFolder,
    open_catalog,
    when_it_acts,
    with_groups,
)
from casegate._cli.terminal import figure, print_json, print_table, say
from casegate_engine.schema.defaults import DEFAULT_DESK, DEFAULT_PREFIX
from casegate_engine.values.errors import BundleError, CasegateError

log = logging.getLogger("casegate")


@with_groups
def publish(
    *,
    bundle: Annotated[str, Argument(metavar="BUNDLE", help="A bundle's id, or the start of one.")],
    store_folder: StoreFolder,
    desk: DeskName = DEFAULT_DESK,
    broker: OptionalBroker = None,
    prefix: Prefix = DEFAULT_PREFIX,
    partitions: Partitions = None,
    upload_only: Annotated[
        bool, Option("--upload-only", help="Only send it to Kafka, for a shadow. No desk switches.")
    ] = False,
    security: Security,
    as_json: AsJson = False,
) -> None:
    """Make a bundle current. With --broker, send it to Kafka and switch the desk too.

    Publishing an older bundle is the rollback.

    \b
    Example:
      casegate publish 3f2a --store store --broker localhost:9092
    """
    from casegate._nightly import publish_bundle, upload_bundle
    from casegate_engine.model.bundle.store import Store
    from casegate_engine.streaming.kafka.topics import Topics, running_workers

    store = Store(store_folder)
    bundle = store.resolve(bundle)
    connection = security.connection(broker) if broker else None
    if not upload_only:
        publish_bundle(store, bundle, desk, connection, Topics(prefix), partitions)
    elif connection:
        upload_bundle(store, bundle, connection, Topics(prefix))
    else:
        raise CasegateError("--upload-only sends a bundle to Kafka. Add --broker.")
    is_sent = connection is not None and not upload_only
    workers = running_workers(connection, Topics(prefix)) if connection else None
    if as_json:
        print_json({"bundle": bundle, "desk": desk, "activated": is_sent, "workers": workers})
    elif upload_only:
        say(f"Bundle {bundle} is in {Topics(prefix).bundles}. No desk was told.")
    else:
        say(f"Bundle {bundle} is current for desk {desk}.")
        sent = f"The switch was sent. {when_it_acts(workers)}"
        say(sent if is_sent else "No running desk was told.")


@with_groups
def bundles(
    *,
    store_folder: OptionalStore = None,
    write_off: Annotated[
        str | None,
        Option(
            metavar="ID",
            help="Mark a bundle as lost for good, so that workers skip its activation.",
        ),
    ] = None,
    broker: OptionalBroker = None,
    prefix: Prefix = DEFAULT_PREFIX,
    security: Security,
    as_json: AsJson = False,
) -> None:
    """List the bundles in a store, or in Kafka, oldest first.

    \b
    Example:
      casegate bundles --store store
    """
    from casegate_engine.model.bundle.catalog import Catalog
    from casegate_engine.model.bundle.store import Store
    from casegate_engine.streaming.kafka.topics import Topics
    from casegate_engine.values.daytime import day_name

    catalog: Catalog
    if store_folder and store_folder.is_dir():
        catalog = Store(store_folder)
    elif store_folder:
        raise CasegateError(
            f"{store_folder} is not a store. Check --store, or run `casegate train`."
        )
    elif broker:
        catalog = open_catalog(None, security.connection(broker), Topics(prefix))
    else:
        raise CasegateError("Give --store, or --broker for the bundles that were sent to Kafka.")
    if write_off:
        catalog.write_off(write_off)
        if store_folder and broker:
            log.warning(
                "It is written off in the store alone. For workers that take their bundles from "
                "Kafka, run this again without --store."
            )
    desks, entries = catalog.desks(), []
    for each in catalog.ids():
        entry: dict[str, Any] = {
            "bundle": each,
            "created": datetime.fromtimestamp(int(catalog.created(each)), UTC).isoformat(),
            "desks": [desk for desk, current in desks.items() if current == each],
        } | dict.fromkeys(("days", "method", "auc", "value", "error"))
        try:
            manifest = catalog.load(each).manifest
            facts, plan = manifest.history, manifest.plan
            days = f"{day_name(facts.days[0])}..{day_name(facts.days[-1])}"
            entry |= {"days": days, "method": plan.method, "auc": facts.auc, "value": plan.value}
        except BundleError as error:
            entry["error"] = str(error)
        entries.append(entry)
    (print_json if as_json else _print_bundles)({"bundles": entries, "current": desks})


@with_groups
def prune(
    *,
    store_folder: StoreFolder,
    broker: OptionalBroker = None,
    prefix: Prefix = DEFAULT_PREFIX,
    no_workers: Annotated[
        bool, Option("--no-workers", help="In place of --broker: no worker uses these bundles.")
    ] = False,
    keep_days: Annotated[
        int, Option(min=0, help="Keep whatever was made or replaced in the last so many days.")
    ] = 30,
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would be deleted.")] = False,
    security: Security,
    as_json: AsJson = False,
) -> None:
    """Delete old bundles that no desk, rollback or audit needs, from the store and from Kafka.

    \b
    Example:
      casegate prune --store store --broker localhost:9092 --dry-run
    """
    from casegate_engine.model.bundle.store import Store
    from casegate_engine.operations import pruning
    from casegate_engine.streaming.kafka.topics import Topics

    if not broker and not no_workers:
        raise CasegateError(
            "Only Kafka can say which bundles the workers run. Give --broker, or --no-workers if "
            "this store serves none."
        )
    store = Store(store_folder)
    store.current(DEFAULT_DESK)  # This refuses a folder that is no store.
    connection = security.connection(broker) if broker else None
    going, kept = pruning.prune(store, connection, Topics(prefix), keep_days, dry_run=dry_run)
    if as_json:
        print_json({"deleted": going, "kept": kept, "dry_run": dry_run})
        return
    deleted = "would be deleted" if dry_run else "deleted"
    rows = [(each, deleted) for each in going] + [
        (each, f"kept: {why}") for each, why in kept.items()
    ]
    print_table(("bundle", "outcome"), rows, left=2)


def _print_bundles(listing: dict[str, Any]) -> None:
    rows = [
        (
            each["bundle"],
            each["created"][:16].replace("T", " "),
            ", ".join(each["desks"]),
            each["days"] or "-",
            each["method"] or "unreadable",
            figure(each["auc"], 3),
            figure(each["value"]),
        )
        for each in listing["bundles"]
    ]
    header = ("bundle", "created (UTC)", "current for", "days", "method", "AUC", "value/day")
    print_table(header, rows, left=5)
    for each in listing["bundles"]:
        if each["error"]:
            say(each["error"])
