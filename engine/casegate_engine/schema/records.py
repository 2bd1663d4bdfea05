"""The records that leave the engine. Their fields are a contract: add, but never remove."""

from base64 import b64encode
from typing import Literal, Self

import msgspec
from msgspec import Struct, field

from casegate_engine.values.cards import mask_card_numbers, mask_card_numbers_in

RECORD_SCHEMA = 1
# JSON may take six bytes to write one, and a dead letter must fit in a 1 MB request.
MAX_ORIGINAL_BYTES = 128 * 1024

DecisionKind = Literal["accept", "reject", "auto"]
Reason = Literal[
    "auto_review",
    "stale",
    "no_value",
    "no_analyst",
    "below_threshold",
    "waiting_room_full",
    "above_threshold",
    "spot_check",
    "rule",
    "list",
]
Action = Literal["approve", "decline", "review"]
Outcome = Literal["completed", "expired"]
Verdict = Literal["fraud", "good"]
Defect = Literal[
    "not_json",
    "too_large",
    "too_deep",
    "unknown_desk",
    "unknown_event",
    "bad_id",
    "bad_time",
    "future_time",
    "bad_amount",
    "bad_probability",
    "bad_analysts",
    "bad_bundle",
    "bad_label",
    "bad_transaction",
    "bad_format",
    "bad_verdict",
    "bad_currency",
    "bad_list",
    "lists_full",
]


class Contribution(Struct, frozen=True, gc=False, omit_defaults=True):
    """How far one feature moved the log-odds of fraud. Positive is towards fraud."""

    feature: str
    value: float | str | None
    contribution: float
    #: For a feature from a profile, its value in words.
    text: str | None = None


class Decision(Struct, tag_field="event", tag="decision", gc=False):
    """Whether a transaction was taken for review and, with costs, what to do with the payment."""

    schema: int
    desk: str
    seq: int
    id: str
    time: float
    class_name: str = field(name="class")
    decision: DecisionKind
    reason: Reason
    amount: float
    probability: float
    price: float
    threshold: float | None
    busy: dict[str, int]
    analyst: int | None
    bundle: str
    waited: float
    contributions: list[Contribution]
    action: Action | None = None
    #: On a spot check, and on every decline that could have been drawn for one: its chance of that.
    spot_check_probability: float | None = None
    #: The name of the rule that it matched, or the column of the list.
    rule: str | None = None


class Completion(Struct, kw_only=True, tag_field="event", tag="completion", gc=False):
    """A case ended, and its analyst is free."""

    schema: int
    desk: str
    seq: int
    id: str
    time: float
    class_name: str = field(name="class")
    outcome: Outcome
    analyst: int
    seconds: float
    price: float
    #: What the analyst found and who they are, as the case tool reported it.
    verdict: Verdict | None = None
    by: str | None = None
    #: What to do with the payment: by the verdict, or by the costs if the case expired.
    action: Literal["approve", "decline"] | None = None


class Hold(Struct, kw_only=True, tag_field="event", tag="hold", gc=False):
    """A transaction waits for an analyst. Its decision follows, at the latest at `until`."""

    schema: int
    desk: str
    id: str
    time: float
    until: float
    class_name: str = field(name="class")
    amount: float
    probability: float
    price: float
    bundle: str
    action: Literal["hold"] = "hold"


class ValidationError(Struct, frozen=True):
    """Why an event cannot be used."""

    reason: Defect
    detail: str
    desk: str | None = None


class Oversized(bytes):
    """The start of an event that was too large to hold in memory."""

    size: int


def size_of(raw: bytes) -> int:
    return raw.size if isinstance(raw, Oversized) else len(raw)


class DeadLetter(Struct, tag_field="event", tag="dead_letter"):
    """An event that could not be used: why, its bytes, and where it came from."""

    schema: int
    reason: Defect
    detail: str
    original: str
    encoding: Literal["utf-8", "base64"]
    size: int
    truncated: bool
    partition: int | None
    offset: int | None
    line: int | None
    #: The user's own topic, if `partition` and `offset` are in that and not in the input topic.
    topic: str | None = None
    #: With the reason `unknown_desk`: the desk that had no bundle, if its name was a valid one.
    desk: str | None = None

    @classmethod
    def of(
        cls,
        error: ValidationError,
        raw: bytes,
        partition: int | None,
        position: int,
        *,
        masked: bool = False,
    ) -> Self:
        """`position` is an offset in `partition`, or a line number where that is None."""
        kept = raw[:MAX_ORIGINAL_BYTES]
        kept = mask_card_numbers_in(kept) if masked else kept
        encoding: Literal["utf-8", "base64"]
        try:
            original, encoding = kept.decode(), "utf-8"
        except UnicodeDecodeError:
            original, encoding = b64encode(kept).decode(), "base64"
        return cls(
            RECORD_SCHEMA,
            error.reason,
            error.detail,
            original,
            encoding,
            size=size_of(raw),
            truncated=len(raw) > MAX_ORIGINAL_BYTES,
            partition=partition,
            offset=None if partition is None else position,
            line=position if partition is None else None,
            desk=mask_card_numbers(error.desk) if masked and error.desk else error.desk,
        )


#: These have a `seq`.
DeskRecord = Decision | Completion
Record = Decision | Completion | DeadLetter

encode_record = msgspec.json.Encoder().encode
#: Many records, each with a newline after it. No record has one inside.
encode_lines = msgspec.json.Encoder().encode_lines
decode_record = msgspec.json.Decoder(Record).decode


def json_schemas() -> dict[str, dict[str, object]]:
    """A JSON Schema for each record, by its `event`."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        str(kind.__struct_config__.tag): dialect | msgspec.json.schema(kind)
        for kind in (Decision, Completion, Hold, DeadLetter)
    }
