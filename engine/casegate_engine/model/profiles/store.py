"""All the profiles of one desk, through its switches of bundle.

A profile is known by its columns, and not by its name. One that a new bundle does not use is
still kept up to date, so that a rollback finds it warm. At a switch, those that have been unused
for a month are dropped, and then the longest unused until `MAX_PROFILES` are left.
"""

import math
from collections.abc import Iterable

import numpy as np

from casegate_engine.model.profiles.kernel import FRAUD_VERDICT, Events
from casegate_engine.model.profiles.keys import EMPTY, Hashes, entity_keys, hash_texts
from casegate_engine.model.profiles.profile import Profile, ProfileState
from casegate_engine.schema.config import MAX_PROFILES, Config
from casegate_engine.schema.settings import ProfileSettings
from casegate_engine.values.arrays import Floats, Table
from casegate_engine.values.daytime import MONTH

#: A payment's entities: the number of each profile, and the key there.
EntityKeys = list[tuple[int, int]]


class ProfileStore:
    """The profiles that a desk keeps, by their numbers."""

    def __init__(self, profiles: Iterable[Profile] = ()) -> None:
        self.profiles = {each.state.number: each for each in profiles}

    @property
    def states(self) -> list[ProfileState]:
        return [each.state for each in self.profiles.values()]

    @property
    def skipping(self) -> list[str]:
        """The profiles that skipped part of a warm-up in the last `advance`."""
        return [each.state.settings.name for each in self.profiles.values() if each.skipped]

    def adopt(self, config: Config, clock: float, numbers_used: int = 0) -> int:
        """Start keeping a bundle's profiles. Return how many numbers have now been used."""
        wanted = set()
        for settings in config.profiles:
            state = state_of(self.states, settings, config)
            if state is None:
                numbers_used += 1
                state = ProfileState(numbers_used, settings, config.desk.timezone)
                self.profiles[state.number] = Profile(state)
            partner = config.partner_of(settings)
            state.settings, state.unused_since = settings, None
            state.partner = partner.identity if partner else ()
            self.profiles[state.number].resize()
            wanted.add(state.number)
        for state in self.states:
            if state.number not in wanted and state.unused_since is None:
                state.unused_since = clock

        def used_until(state: ProfileState) -> float:
            return math.inf if state.unused_since is None else state.unused_since

        for rank, state in enumerate(sorted(self.states, key=used_until, reverse=True)):
            if rank >= MAX_PROFILES or used_until(state) < clock - MONTH:
                del self.profiles[state.number]
        return numbers_used

    def keys_of(self, table: Table, paid_at: Floats) -> dict[int, Hashes]:
        """Each row's entity, by the number of the profile."""
        hashed: dict[str, Hashes] = {}
        return {
            s.number: entity_keys(table, paid_at, s.settings, s.timezone, hashed)
            for s in self.states
        }

    def advance(self, keys: dict[int, Hashes], events: Events) -> dict[str, Floats]:
        """Take one event for each row. Return the statistics of the profiles in use, by name."""
        states, rows = self.states, int(np.count_nonzero(events.rows >= 0))
        statistics = {}
        for state in states:
            partner = next((s for s in states if s.settings.identity == state.partner), None)
            partners = keys[partner.number] if partner else np.zeros_like(events.ids)
            found = self.profiles[state.number].advance(events, keys[state.number], partners, rows)
            if state.unused_since is None:
                statistics[state.settings.name] = found
        return statistics

    def count_verdict(self, id_: str, entities: EntityKeys, paid_at: float, time: float) -> None:
        """Count a payment as fraud, in those of its profiles that are still kept."""
        known = dict(entities)
        keys = {number: np.array([known.get(number, EMPTY)], np.uint64) for number in self.profiles}
        verdict = Events(
            kinds=np.array([FRAUD_VERDICT], np.int8),
            ids=hash_texts([id_]),
            paid_at=np.array([paid_at], float),
            times=np.array([time], float),
            amounts=np.zeros(1),
            past=np.zeros(1, bool),
            rows=np.array([-1]),
        )
        self.advance(keys, verdict)


def state_of(
    states: Iterable[ProfileState], settings: ProfileSettings, config: Config
) -> ProfileState | None:
    """The profile among `states` that has the same entities as `settings` describes."""
    for state in states:
        same_days = not settings.age_days or state.timezone == config.desk.timezone
        if state.settings.identity == settings.identity and same_days:
            return state
    return None
