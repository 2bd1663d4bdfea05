"""A case as an analyst sees it, in words, and with no whole card number."""

from dataclasses import dataclass

from msgspec import Struct

from casegate_engine.decoding.json_object import Row, by_key, flatten, parse_nested
from casegate_engine.desk.state import Case
from casegate_engine.gateway.mirror import Mirror
from casegate_engine.schema.records import Completion, Contribution, Decision, Verdict
from casegate_engine.values.cards import mask_card_numbers
from casegate_engine.values.spelling import LONGEST_TEXT, canonical, column_key, read_id

_MOST_FIELDS, _MOST_RECENT = 500, 5
_FINAL_ACTIONS = {"approve": "approved", "decline": "declined"}


@dataclass(frozen=True)
class Payment:
    """What is read from a case's own event."""

    fields: list[tuple[str, str]]
    card: int | None = None
    #: The card's column and value, if one column names it. Listing one of several would also
    #: block every other card that shares that value.
    listable: tuple[str, object] | None = None


class RecentDecision(Struct):
    id: str
    seconds_ago: float
    amount: float
    probability: float
    outcome: str


class CaseView(Struct):
    id: str
    amount: float
    probability: float | None
    seconds_left: float
    reasons: list[str]
    #: Empty if the event is no longer in the input.
    fields: list[tuple[str, str]]
    #: None if the desk has no profile, or the payment no card.
    recent: list[RecentDecision] | None
    #: The column by which the card can be listed.
    list_column: str | None


async def read_payment(id_: str, event: bytes | None, mirror: Mirror) -> Payment:
    """After a `migrate`, another event is at the case's old offset."""
    config = mirror.bundle.config
    cards = await mirror.cards_in([event]) if event else {}
    plain = mirror.event_format.as_json(event) if event and mirror.event_format else event
    nested = parse_nested(plain) if isinstance(plain, bytes) else None
    row = by_key(nested) if isinstance(nested, dict) else {}
    if not isinstance(nested, dict) or read_id(row.get(column_key(config.columns.id))) != id_:
        return Payment([])
    profile = config.profiles[0] if config.profiles and config.costs else None
    if profile is None or len(profile.columns) > 1 or profile.age_days or id_ not in cards:
        return Payment(_shown_fields(nested), cards.get(id_))
    [column] = profile.columns
    return Payment(_shown_fields(nested), cards[id_], (column, canonical(row[column_key(column)])))


def case_view(id_: str, case: Case, payment: Payment, mirror: Mirror) -> CaseView:
    decision, now = mirror.answers.decision(id_), mirror.now()
    return CaseView(
        id=id_,
        amount=case.amount,
        probability=case.probability,
        seconds_left=max(0.0, case.ends_at - now),
        reasons=_reasons(decision) if decision else [],
        fields=payment.fields,
        recent=None if payment.card is None else _recent(id_, payment.card, mirror),
        list_column=payment.listable[0] if payment.listable else None,
    )


def ending_in_words(id_: str, ended: Completion | None, name: str, said: Verdict | None) -> str:
    """What became of a case that is no longer open, for the analyst who had it."""
    late = "Your verdict came too late." if said else "It is too late for a verdict."
    if ended is None:
        return f"Case {id_} has ended. {late}"
    action = f" The payment is {_FINAL_ACTIONS[ended.action]}." if ended.action else ""
    if ended.outcome == "expired":
        return f"Case {id_} expired. {late}{action}"
    if ended.by == name and ended.verdict:
        return f"Case {id_} is recorded as {ended.verdict}.{action}"
    return f"Case {id_} was ended by {ended.by or 'someone else'}. {late}{action}"


def _shown_fields(row: Row) -> list[tuple[str, str]]:
    values = ((n, v) for n, v in flatten(row) if v is not None and not isinstance(v, dict | list))
    return [(_shown(n), _shown(v)) for n, v in values if column_key(n) != "_desk"][:_MOST_FIELDS]


def _shown(value: object) -> str:
    """It is masked before it is cut, so that no cut leaves a number too short to recognise."""
    text = value if isinstance(value, str) else canonical(value)
    masked = mask_card_numbers(text[: 2 * LONGEST_TEXT])
    shown = masked if len(masked) <= LONGEST_TEXT else masked[:LONGEST_TEXT] + "..."
    return shown.encode(errors="replace").decode()


def _reasons(decision: Decision) -> list[str]:
    forced = {
        "rule": f"The rule {decision.rule!r} asks for a review.",
        "list": f"Its {decision.rule} is listed for review.",
        "spot_check": "It would have been declined, and was drawn as a spot check.",
    }
    lead = [forced[decision.reason]] if decision.reason in forced else []
    return lead + list(map(_contribution_in_words, decision.contributions))


def _contribution_in_words(each: Contribution) -> str:
    value = f"{each.value:.6g}" if isinstance(each.value, float) and each.value % 1 else each.value
    what = each.text or f"{each.feature} is {'missing' if value is None else _shown(value)}"
    return f"{'Raises' if each.contribution > 0 else 'Lowers'} the risk: {_shown(what)}."


def _recent(id_: str, card: int, mirror: Mirror) -> list[RecentDecision]:
    recent = []
    for other in mirror.card_history.ids(card):
        if other != id_ and (decision := mirror.answers.decision(other)):
            outcome = _outcome(decision, mirror.answers.completion(other))
            seconds_ago = max(0.0, mirror.now() - decision.time + decision.waited)
            recent.append(
                RecentDecision(other, seconds_ago, decision.amount, decision.probability, outcome)
            )
    return recent[:_MOST_RECENT]


def _outcome(decision: Decision, ended: Completion | None) -> str:
    if decision.decision != "accept":
        return _FINAL_ACTIONS.get(decision.action or "", "not reviewed").capitalize()
    if ended is None:
        return "In review"
    if ended.verdict:
        return f"Reviewed: {ended.verdict}"
    return "Review expired" if ended.outcome == "expired" else "Reviewed"
