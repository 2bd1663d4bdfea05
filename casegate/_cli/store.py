"""Commands on the store."""

from datetime import UTC, datetime
from typing import Annotated, Any

from typer import Argument, Option

from casegate._cli.options import (
    AsJson,
    DeskName,
    OptionalBroker,
    Prefix,
    Security,
    StoreFolder,
    with_groups,
)
from casegate._cli.terminal import figure, print_json, print_table, say
from casegate_engine.errors import BundleError, CasegateError


@with_groups
def publish(
    *,
    bundle: Annotated[str, Argument(metavar="BUNDLE", help="A bundle's id, or the start of one.")],
    store_folder: StoreFolder,
    desk: DeskName = "default",
    broker: OptionalBroker = None,
    prefix: Prefix = "casegate",
    security: Security,
    as_json: AsJson = False,
) -> None:
    """Make a bundle current. With --broker, switch the running desk too.

    Publishing an older bundle is the rollback.

    \b
    Example:
      casegate publish 3f2a --store store --broker localhost:9092
    """
    from casegate._nightly import publish_bundle
    from casegate_engine.bundle.store import Store
    from casegate_engine.stream.topics import Topics

    store = Store(store_folder)
    bundle = store.resolve(bundle)
    connection = security.connection(broker) if broker else None
    publish_bundle(store, bundle, desk, connection, Topics(prefix))
    if as_json:
        print_json({"bundle": bundle, "desk": desk, "activated": bool(connection)})
    else:
        running = (
            "The running desk was told to switch." if connection else "No running desk was told."
        )
        say(f"Bundle {bundle} is current for desk {desk}. {running}")


def bundles(
    store_folder: StoreFolder,
    write_off: Annotated[
        str | None,
        Option(
            metavar="ID",
            help="Mark a bundle as lost for good, so that workers pass over its activation.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the store's bundles, oldest first.

    \b
    Example:
      casegate bundles --store store
    """
    from casegate_engine.bundle.store import Store
    from casegate_engine.daytime import day_name

    if not store_folder.is_dir():
        raise CasegateError(
            f"{store_folder} is not a store. Check --store, or run `casegate train`."
        )
    store = Store(store_folder)
    if write_off:
        store.write_off(write_off)
    desks, entries = store.desks(), []
    for each in store.ids():
        entry: dict[str, Any] = {
            "bundle": each,
            "created": datetime.fromtimestamp(int(store.created(each)), UTC).isoformat(),
            "desks": [desk for desk, current in desks.items() if current == each],
        } | dict.fromkeys(("days", "method", "auc", "value", "error"))
        try:
            manifest = store.load(each).manifest
            facts, plan = manifest.history, manifest.plan
            days = f"{day_name(facts.days[0])}..{day_name(facts.days[-1])}"
            entry |= {"days": days, "method": plan.method, "auc": facts.auc, "value": plan.value}
        except BundleError as error:
            entry["error"] = str(error)
        entries.append(entry)
    (print_json if as_json else _print_bundles)({"bundles": entries, "current": desks})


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
