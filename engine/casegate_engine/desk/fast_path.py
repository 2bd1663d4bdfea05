"""Steps a desk through many transactions, and enters it only for those that may change it.

Most transactions are rejected or `auto`, and move nothing but the clock and the count of records.
So a decision is drafted for each of them, a column at a time. While the desk is in a lull, a draft
needs only its number, the busy counts and the threshold. Any other transaction goes to the desk.

`Desk.step` is the definition, and a property test holds this to it.
"""

from collections.abc import Iterable, Mapping
from itertools import count, islice, repeat
from typing import Any

import numpy as np

from casegate_engine.desk.clock_skew import FAR_SECONDS
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.inputs import Transaction
from casegate_engine.desk.lists import Listing
from casegate_engine.desk.recorder import Output
from casegate_engine.schema.records import RECORD_SCHEMA, Decision
from casegate_engine.schema.rules import NO_RULE, has_action
from casegate_engine.values.arrays import Floats, Integers

# By whether a payment is declined.
_ACTIONS = np.array(["approve", "decline"], object)
# By the sort of transaction: one of the four numbers below.
_KINDS = np.array(["reject", "reject", "auto", "reject"], object)
_REASONS = np.array(["below_threshold", "no_value", "auto_review", "rule"], object)
_HAS_PRICE, _HAS_NO_PRICE, _AUTO, _RULED = range(4)


class FastPath:
    """A desk's next transactions. All must be stepped, and before any switch of bundle."""

    def __init__(
        self,
        desk: Desk,
        ids: list[str],
        times: Floats,
        amounts: Floats,
        probabilities: Floats,
        matches: Integers,
        listed: Mapping[int, Listing] | None = None,
    ) -> None:
        """`matches` are the places of the rules that they match, and `listed` is by row."""
        self._desk, self._matches, self._listed = desk, matches, listed or {}
        self._are_new = desk.see_all_if_new(ids)
        config = desk.bundle.config
        prices = config.price(probabilities, amounts)
        classes = config.class_indexes(amounts)
        is_auto = config.is_auto(probabilities, amounts)
        sorts = np.where(is_auto, _AUTO, np.where(prices > 0, _HAS_PRICE, _HAS_NO_PRICE))
        sorts[matches != NO_RULE] = _RULED
        # What each offers for an analyst. NaN offers nothing, since it fails every comparison.
        bids = np.where(sorts == _HAS_PRICE, prices, np.nan)
        bids[has_action(config.rules, matches, "review")] = np.inf
        bids[list(self._listed)] = np.inf  # That sends each of them to the desk.
        self._rules = [*config.rules, None]  # `NO_RULE` is -1, so it looks up the last.
        rule_names = np.array([each and each.name for each in self._rules], object)
        actions: Iterable[Any] = repeat(None)
        if config.costs:
            declines = is_auto | config.costs.declines(probabilities, amounts)
            declines = np.where(
                sorts == _RULED, has_action(config.rules, matches, "decline"), declines
            )
            actions = _ACTIONS[declines.astype(int)].tolist()
        drafts = _drafts(
            schema=repeat(RECORD_SCHEMA),
            desk=repeat(desk.state.name),
            id=ids,
            time=times.tolist(),
            class_name=_names(config.class_names, classes),
            decision=_KINDS[sorts].tolist(),
            reason=_REASONS[sorts].tolist(),
            amount=amounts.tolist(),
            probability=probabilities.tolist(),
            price=prices.tolist(),
            bundle=repeat(desk.state.bundle),
            waited=repeat(0.0),
            contributions=repeat([]),  # Only a review has any, so the drafts share one list.
            action=actions,
            rule=rule_names[matches].tolist(),
        )
        self._rows = zip(count(), drafts, classes.tolist(), bids.tolist())

    def step(self, transactions: int) -> list[Output]:
        """Take so many more. Other events may go to the desk between calls."""
        desk, state, are_new = self._desk, self._desk.state, self._are_new
        checks_declines = desk.bundle.config.spot_check_share > 0  # Then any may open a case.
        contending = desk.contending_prices
        records: list[Output] = []
        until, rejects_under, thresholds, busy = desk.lull()
        for row, draft, class_index, bid in islice(self._rows, transactions):
            if not are_new and desk.is_repeat(draft.id):
                continue
            time = draft.time
            if until <= time <= state.clock + FAR_SECONDS and not state.skew_check:
                records += desk.advance(time)
                until, rejects_under, thresholds, busy = desk.lull()
            if (
                not state.clock - FAR_SECONDS <= time < until
                or bid >= rejects_under[class_index]
                or (checks_declines and draft.action == "decline")
            ):
                rule = self._listed.get(row) or self._rules[self._matches[row]]
                records += desk.admit(
                    Transaction(draft.id, time, draft.amount, draft.probability, row, rule)
                )
                until, rejects_under, thresholds, busy = desk.lull()
                continue
            if time > state.clock:
                state.clock = time
            else:
                draft.time = state.clock
            draft.seq = state.seq = state.seq + 1
            draft.busy = busy
            if contending:
                state.surge.count += bid >= contending[class_index]
            if bid > 0 and thresholds:
                draft.threshold = thresholds[class_index]
            elif bid > 0:
                draft.reason = "no_analyst"
            records.append(draft)
        return records


def _names(names: list[str], indices: Integers) -> Iterable[str]:
    return map(names.__getitem__, indices.tolist())


def _drafts(**columns: Iterable[Any]) -> Iterable[Decision]:
    """Decisions from their columns. A field that is not named is None."""
    return map(Decision, *(columns.get(name, repeat(None)) for name in Decision.__struct_fields__))
