"""The command that changes a desk's lists, and looks a value up on them."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from casegate._cli.options import (
    Broker,
    DeskName,
    Encoding,
    Prefix,
    Security,
    read_time_option,
    when_it_acts,
    with_groups,
)
from casegate._cli.terminal import say
from casegate_engine.schema.defaults import DEFAULT_DESK, DEFAULT_PREFIX
from casegate_engine.values.errors import CasegateError, quoted

if TYPE_CHECKING:
    from casegate_engine.desk.lists import Listing


@with_groups
def list_(
    *,
    verb: Annotated[
        Literal["add", "remove", "show", "load"],
        Argument(metavar="VERB", help="add, remove, show, or load to add a file of values."),
    ],
    column: Annotated[str, Argument(metavar="COLUMN", help="The transactions' column.")],
    value: Annotated[
        str, Argument(metavar="VALUE", help="The value. For load, a file with one on each line.")
    ],
    action: Annotated[
        Literal["decline", "approve", "review"],
        Option(help="What happens to a transaction that has the value."),
    ] = "decline",
    until: Annotated[
        str | None,
        Option(metavar="TIME", help="When the listing ends, such as 2024-04-15T00:00:00Z."),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="NAME", help="Who lists it. The default is your login name.")
    ] = None,
    encoding: Encoding = None,
    broker: Broker,
    prefix: Prefix = DEFAULT_PREFIX,
    desk: DeskName = DEFAULT_DESK,
    security: Security,
) -> None:
    """Decline, approve or review every transaction with a given value, at once.

    \b
    Example:
      casegate list add card_id c81 --action decline --broker localhost:9092
    """
    from casegate_engine.model.bundle.catalog import check_desk_name
    from casegate_engine.operations.listing import DeskLists
    from casegate_engine.streaming.kafka.topics import Topics, running_workers
    from casegate_engine.values.spelling import canonical
    from casegate_offline.history.files.value_list import read_values

    check_desk_name(desk)
    values = read_values(Path(value), column, encoding) if verb == "load" else [value]
    if not canonical(values[0]):
        raise CasegateError(f"{quoted(value)} means a missing value, which cannot be listed.")
    ends_at = read_time_option("--until", until, {"never": math.inf}) if until else math.inf
    connection, topics = security.connection(broker), Topics(prefix)
    lists = DeskLists(connection, topics, desk)
    if verb in ("add", "load"):
        lists.check_column(column)
    elif lists.state is None:
        raise CasegateError(f"No worker has served desk {desk!r} yet. Check --desk and --prefix.")
    else:
        found = lists.look_up(column, value)
        if verb == "show" or (found is None and running_workers(connection, topics)):
            return say(f"{column} {quoted(value)} {_in_words(found, lists.clock)}")
    if ends_at <= lists.clock:
        raise CasegateError(
            f"--until is past, as it is {_moment(lists.clock)} on the desk's clock."
        )
    fields: dict[str, object] = {"column": column, "action": None if verb == "remove" else action}
    fields |= {"until": ends_at if ends_at < math.inf else None, "by": by or _login_name()}
    workers = running_workers(connection, topics)
    count = "1 value" if len(values) == 1 else f"{len(values):,} values"
    change = f"taken {count} off" if verb == "remove" else f"put {count} to {action} on"
    if lists.change(values, fields, wait=workers != 0):
        return say(f"Desk {desk} has {change} its list for {column}.")
    return say(f"The change to {count} was sent to desk {desk}. {when_it_acts(workers)}")


def _in_words(listing: "Listing | None", clock: float) -> str:
    if listing is None:
        return "is not listed."
    author = f" by {listing.by}" if listing.by else ""
    end = f" until {_moment(listing.until)}" if listing.until < math.inf else ""
    return (
        f"{'is' if clock < listing.until else 'was'} listed to {listing.action}{end}. "
        f"It was added{author} at {_moment(listing.time)}."
    )


def _moment(seconds: float) -> str:
    from casegate_engine.values.daytime import FIRST_CALENDAR_TIME, LAST_TIME

    if not FIRST_CALENDAR_TIME <= seconds < LAST_TIME:
        return f"second {seconds:.0f}"
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def _login_name() -> str | None:
    import getpass

    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return None
