"""`--decisions`: a live desk's saved records, checked against a history and joined to it by id."""

from collections import Counter
from itertools import compress, islice
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from casegate_engine.schema.costs import Rate
from casegate_engine.schema.records import Action, DecisionKind, Verdict
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_engine.values.daytime import DAY, LAST_TIME, day_name
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import read_id
from casegate_offline.history.files.pieces import PIECE_ROWS
from casegate_offline.history.files.records import read_records
from casegate_offline.history.history import History
from casegate_offline.history.ids import IdIndex, hash_ids
from casegate_offline.history.labels.outcomes import Outcomes
from casegate_offline.progress import log


class _Record(Struct, gc=False):
    """The fields of a decision or a completion that say what became of a payment."""

    event: Literal["decision", "completion"]
    desk: str
    id: str | int
    time: Annotated[float, Meta(ge=0, lt=LAST_TIME)]
    action: Action | None = None
    shadow: bool = False
    decision: DecisionKind | None = None
    amount: float | None = None
    probability: Rate | None = None
    bundle: str = ""
    waited: float = 0.0
    spot_check_probability: Rate | None = None
    verdict: Verdict | None = None

    def __post_init__(self) -> None:
        if self.event == "decision" and None in (self.decision, self.probability):
            raise ValueError("a decision lacks `decision` or `probability`")


def read_outcomes(path: Path, desk: str, history: History, encoding: str | None) -> Outcomes:
    """Exports may overlap, and come in any order. Records of other payments are left out."""
    index, outcomes = IdIndex(history.id_hashes), Outcomes.blank(len(history))
    records, same_amount = (
        read_records(path, _Record, encoding, ["dead_letter", "hold"]),
        np.zeros(len(history), bool),
    )
    counts, first, last = Counter[tuple[str, str]](), np.inf, -np.inf
    while piece := list(islice(records, PIECE_ROWS)):
        if any(each.shadow for each in piece):
            raise CasegateError(
                f"{path} holds a shadow's records. A shadow stops no payment, so they say nothing "
                "about the labels. Export the live desk's, or leave out --decisions."
            )
        counts.update((each.desk, each.event) for each in piece)
        own = [each for each in piece if each.desk == desk]
        times = _field(own, "time")
        first, last = times.min(initial=first), times.max(initial=last)
        rows = index.find(hash_ids([read_id(each.id) for each in own]))
        own, rows = list(compress(own, rows >= 0)), rows[rows >= 0]
        _note(outcomes, own, rows)
        same_amount[rows[np.isclose(_field(own, "amount"), history.amounts[rows], 0.01, 0.01)]] = (
            True
        )
    # A case may have ended inside the export, and begun before it.
    outcomes.declined[~outcomes.decided] = False
    if counts:
        _check_desk(path, desk, counts)
        days = f"{day_name(int(first // DAY))}..{day_name(int(last // DAY))}"
        _check_payments(path, days, history, same_amount[outcomes.decided])
        _warn_of_gaps(path, history, outcomes)
    else:
        log.warning("%s holds no records, so no payment is taken as stopped.", path)
    return outcomes


def _field(records: list[_Record], name: str) -> Floats:
    return np.array(list(map(attrgetter(name), records)), float)


def _note(outcomes: Outcomes, records: list[_Record], rows: Integers) -> None:
    """Write each record into its row."""
    for row, record in zip(rows.tolist(), records, strict=True):
        if record.verdict:
            outcomes.verdicts[row] = record.verdict == "fraud"
            outcomes.verdict_times[row] = record.time
        elif record.action == "decline":
            outcomes.declined[row] = True
    is_decision = np.array([each.event == "decision" for each in records], bool)
    decisions, rows = list(compress(records, is_decision)), rows[is_decision]
    numbers = outcomes.bundle_numbers
    outcomes.bundles[rows] = [numbers.setdefault(each.bundle, len(numbers)) for each in decisions]
    outcomes.reviewed[rows] = [each.decision == "accept" for each in decisions]
    outcomes.probabilities[rows] = _field(decisions, "probability")
    outcomes.waited[rows] = _field(decisions, "waited")
    outcomes.spot_check_probabilities[rows] = _field(decisions, "spot_check_probability")


def _check_desk(path: Path, desk: str, counts: Counter[tuple[str, str]]) -> None:
    if counts[desk, "decision"]:
        return
    if counts[desk, "completion"]:
        raise CasegateError(f"{path} has completions but no decisions. Export without --only.")
    others = sorted({name for name, _ in counts})
    raise CasegateError(
        f"{path} is from another desk: it has records of {quoted(others)}, and none of {desk!r}. "
        "Check --desk, and the prefix that was exported."
    )


def _check_payments(path: Path, days: str, history: History, same_amount: Flags) -> None:
    """`same_amount` has an entry for each row that has a decision."""
    own = "..".join(day_name(int(time // DAY)) for time in history.times[[0, -1]])
    if not len(same_amount):
        raise CasegateError(
            f"{path} has no decision on any of these payments. It covers the days {days}, and the "
            f"history covers {own}. Give both for the same days, with the same ids."
        )
    if same_amount.mean() < 0.5:
        raise CasegateError(
            f"{path} decides other payments with the same ids, since most of their amounts differ. "
            f"It covers the days {days}, and the history covers {own}. Give both for the same desk "
            "and days, and check `amount_scale`."
        )


def _warn_of_gaps(path: Path, history: History, outcomes: Outcomes) -> None:
    reviews, decided = outcomes.reviewed.sum(), outcomes.decided
    if (silent := np.sum(outcomes.reviewed & np.isnan(outcomes.verdicts))) > reviews / 2:
        log.warning(
            "%s: %d of %d reviews have no verdict, so they keep the history's label. A fraud that "
            "an analyst stopped may then count as good. Send `verdict` with each completion.",
            path,
            silent,
            reviews,
        )
    since_live = history.times >= history.times[decided.argmax()]
    if (lacking := since_live & ~decided).sum() > since_live.sum() / 10:
        days = np.unique(history.times[lacking] // DAY).astype(int).tolist()
        log.warning(
            "%s has no decision on %d later payments, on the days %s..%s. Those that were stopped "
            "may count as good. Export every night, and give the folder of all the exports.",
            path,
            lacking.sum(),
            day_name(days[0]),
            day_name(days[-1]),
        )
    frauds = np.sum(history.labels[outcomes.declined] == 1)
    if frauds >= max(10, outcomes.probabilities[outcomes.declined].sum() / 2):
        log.warning(
            "%s: the history marks %d declined payments as fraud. If those are chargebacks, these "
            "decisions stopped nothing, so leave out --decisions.",
            path,
            frauds,
        )
