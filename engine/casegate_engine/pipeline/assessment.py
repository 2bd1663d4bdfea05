"""One desk's transactions in a batch: checked, counted in the profiles, and scored.

1. Check each row. One that is refused, or that a rule skips, counts nowhere.
2. Pass the others through the profiles in order, with the labels and remembered rows among them.
3. Score the transactions, on their own columns and on what they saw of their entities.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np

from casegate_engine.decoding.fields import Fields, Rows
from casegate_engine.decoding.formats import PassedOver
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.inputs import Label, Remember
from casegate_engine.desk.lists import Listing
from casegate_engine.desk.warmth import cold_profiles
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.profiles import kernel
from casegate_engine.model.profiles.keys import Hashes, hash_texts
from casegate_engine.model.scoring.features import Statistics, Unreadable
from casegate_engine.model.scoring.scorer import Scores
from casegate_engine.pipeline.transactions import Transactions, read_transactions
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Assessment:
    """The transactions that need a decision, by column, and the events that were refused."""

    bundle: Bundle
    ids: list[str]
    times: Floats
    amounts: Floats
    probabilities: Floats
    #: The place of the rule that each matches.
    matches: Integers
    #: By row, the listing that applies, which goes before its rule.
    listed: dict[int, Listing]
    #: The place of each in the batch.
    places: Integers
    #: None where the user supplies the probabilities.
    scores: Scores | None
    #: By the name of a feature, the values that could not be read.
    unreadable: dict[str, Unreadable]
    #: By profile, the rows whose key was empty.
    keyless: dict[str, Flags]
    #: By the number of a profile, each row's entity.
    keys: dict[int, Hashes]
    #: By place in the batch.
    errors: dict[int, ValidationError | PassedOver]
    #: What each profile lacked that was cold when the first of them was scored.
    cold: dict[str, str]


def assess(
    desk: Desk,
    fields: Fields,
    places: Integers,
    profile_events: Mapping[int, Label | Remember],
    received_at: Floats,
) -> Assessment:
    """Assess the events at these places in the batch. All but `profile_events` need a decision."""
    wrapped = (
        np.isin(places, list(profile_events)) if profile_events else np.zeros(len(places), bool)
    )
    rows = Rows(fields, places, wrapped)
    found = read_transactions(rows, received_at[places], desk.bundle)
    usable = np.ones(len(rows), bool)
    usable[list(found.errors)] = False
    decided = usable & ~wrapped
    statistics: Statistics = {}
    keys: dict[int, Hashes] = {}
    cold: dict[str, str] = {}
    if desk.profile_store.profiles:
        cold = cold_profiles(desk.state, desk.bundle) if decided.any() else {}
        updates = _updates(rows, found, usable, profile_events)
        keys = desk.profile_store.keys_of(rows.take(usable), updates.paid_at)
        statistics = desk.profile_store.advance(keys, updates)
        if cold:  # A warm-up may have ended earlier in this batch.
            seconds_ago = float(updates.times.max() - found.times[decided][0])
            cold = cold_profiles(desk.state, desk.bundle, seconds_ago)
    scores, unreadable = None, dict[str, Unreadable]()
    if (scorer := desk.bundle.live_scorer) and decided.any():
        matrix, by_place = scorer.encoder.encode_events(fields, places[decided], statistics)
        unreadable = {scorer.names[place]: each for place, each in by_place.items()}
        if (place := scorer.encoder.place_of(desk.bundle.config.columns.amount)) is not None:
            matrix[place] = found.amounts[
                decided
            ]  # The feature is the amount in the desk's currency.
        scores = scorer.score(matrix)
    has_costs = desk.bundle.config.costs is not None  # Without them, there are no actions.
    return Assessment(
        bundle=desk.bundle,
        ids=found.ids if decided.all() else list(compress(found.ids, decided.tolist())),
        times=found.times[decided],
        amounts=found.amounts[decided],
        probabilities=scores.probabilities if scores else found.probabilities[decided],
        matches=found.matches[decided],
        listed=desk.lists.matches(rows.take(decided), found.times[decided]) if has_costs else {},
        places=places[decided],
        scores=scores,
        unreadable=unreadable,
        keyless={name: np.isnan(each[:, 0]) for name, each in statistics.items()},
        keys={number: each[decided[usable]] for number, each in keys.items()},
        errors={int(places[row]): error for row, error in found.errors.items()},
        cold=cold,
    )


def _updates(
    rows: Rows, found: Transactions, usable: Flags, profile_events: Mapping[int, Label | Remember]
) -> kernel.Events:
    kinds = np.full(len(rows), kernel.PAYMENT, np.int8)
    times, past = found.times.copy(), rows.wrapped.copy()
    for row in np.flatnonzero(rows.wrapped).tolist():
        if isinstance(label := profile_events[rows.places[row]], Label):
            kinds[row] = kernel.FRAUD_LABEL if label.fraud else kernel.CLEAN_LABEL
            times[row], past[row] = label.time, label.past
    scored = ~rows.wrapped[usable]
    return kernel.Events(
        kinds=kinds[usable],
        ids=hash_texts(found.ids)[usable],
        paid_at=found.times[usable],
        times=times[usable],
        amounts=found.amounts[usable],
        past=past[usable],
        rows=np.where(scored, scored.cumsum() - 1, -1),
    )
