"""Sorts what goes wrong around Kafka: a missing right, a bug of ours, or a failure to wait out."""

import re
from traceback import walk_tb

import aiokafka.errors
import kafka.errors

from casegate_engine.values.errors import BrokerError, CasegateError, UnavailableError

_DENIED = re.compile(r"(Topic|Group|Cluster|TransactionalId)Authorization")
_RESOURCES = {
    "Topic": "a topic",
    "Group": "the consumer group",
    "Cluster": "the cluster",
    "TransactionalId": "a transactional id",
}
_EXPECTED = (aiokafka.errors.KafkaError, kafka.errors.KafkaError, OSError, CasegateError)
_CLIENTS = ("aiokafka", "kafka", "faust", "mode")


def first_cause(error: BaseException) -> BaseException:
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def is_bug(error: BaseException) -> bool:
    """Whether our own code failed, so that trying again would only hide the cause.

    In an outage the clients raise all kinds of errors, failed assertions among them. So an error
    of another kind is ours only if our code is nearer than theirs to where it was raised.
    """
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_bug, error.exceptions))
    if isinstance(error, _EXPECTED) or not isinstance(error, Exception):
        return False
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    packages = (each.partition(".")[0] for each in reversed(modules))
    nearest = next((each for each in packages if each in (*_CLIENTS, "casegate_engine")), None)
    return nearest not in _CLIENTS


def is_fatal(error: BaseException) -> bool:
    """Whether waiting cannot mend it: a bug of ours, or something that the user must put right."""
    is_refusal = isinstance(error, CasegateError) and not isinstance(error, UnavailableError)
    return is_refusal or is_bug(error)


def denial(error: BaseException, command: str | None = None) -> BrokerError | None:
    """None unless Kafka refused for lack of a right, or for a setting that it does not allow."""
    if "InvalidSessionTimeout" in repr(error):
        return BrokerError(
            "Kafka does not allow this worker's session timeout. Give a --session-timeout between "
            "the broker's group.min.session.timeout.ms and its maximum, such as 10."
        )
    found = _DENIED.search(type(error).__name__)
    if not found:
        return None
    named = f" ({error.args[0]})" if error.args else ""
    rights = f"the rights of `{command}`" if command else "this command's rights"
    return BrokerError(
        f"Kafka denies this user the use of {_RESOURCES[found[1]]}{named}. Grant {rights}, which "
        "docs/security.md lists."
    )
