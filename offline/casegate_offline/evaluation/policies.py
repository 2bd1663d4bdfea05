"""The policies that can be replayed. Each says what it did with each arrival, in one draw."""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.fast_path import FastPath
from casegate_engine.desk.inputs import Tick
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.bundle.table import ThresholdTable
from casegate_engine.pipeline.decider import SLICE_EVENTS
from casegate_engine.schema.records import Decision
from casegate_engine.values.arrays import Flags, Floats, Integers, compiled
from casegate_engine.values.daytime import DAY, MINUTE
from casegate_offline.evaluation.scored_days import Draw, ScoredDays
from casegate_offline.solver.problem import flat_table
from casegate_offline.solver.simulation import admit

#: It takes the days, and a seed of review times.
Policy = Callable[[ScoredDays, int], Draw]


def published(days: ScoredDays, seed: int, bundle: Bundle) -> Draw:
    """The real desk, as `decide --completions simulated` runs it."""
    # Only arrivals can change the desk, but the others show its clock that a gap is real.
    shown = days.eligible | (days.is_never_offered & (bundle.config.desk.max_wait_seconds > 0))
    rows, scores, matches = days.history.take(shown), days.probabilities[shown], days.matches[shown]
    desk = Desk(
        DeskState("replay", bundle.id, bundle.id), bundle, CompletionRule("simulated", seed)
    )
    ids, noted = rows.ids.tolist(), dict[str, Decision]()

    def note(records: Sequence[object]) -> None:
        noted.update({e.id: e for e in records if type(e) is Decision and (e.analyst or e.waited)})
        desk.to_describe.clear()

    for start in range(0, len(ids), SLICE_EVENTS):
        span = slice(start, start + SLICE_EVENTS)
        columns = rows.times[span], rows.amounts[span], scores[span], matches[span]
        note(FastPath(desk, ids[span], *columns).step(SLICE_EVENTS))
    note(desk.step(Tick(days.closing_time)))
    decisions = list(map(noted.get, days.arrivals.ids))
    return Draw(
        np.array([each.time if each and each.analyst else np.nan for each in decisions]),
        np.array([each.waited if each else 0.0 for each in decisions]),
    )


def by_table(days: ScoredDays, seed: int, table: ThresholdTable, plan_days: int = 1) -> Draw:
    """Nothing waits."""
    stream = days.stream(seed)
    in_plan = replace(stream, seconds_of_period=stream.seconds_of_period % (plan_days * DAY))
    return Draw(np.where(admit(in_plan, table), stream.times, np.nan), np.zeros(len(days.arrivals)))


def score_cutoff(
    days: ScoredDays, seed: int, cutoff: float, *, waits: bool = False, extra_analysts: int = 0
) -> Draw:
    """Review whatever scores at least `cutoff`. Of those that wait, the highest goes first."""
    ranks = days.scores if waits else None
    return queue(days, seed, days.scores >= cutoff, ranks, extra_analysts)


def price_cutoff(days: ScoredDays, seed: int, cutoff: float, *, waits: bool = False) -> Draw:
    """Review whatever has a price of at least `cutoff` for each second of review, in turn."""
    ranks = -days.arrivals.times if waits else None
    return queue(days, seed, days.prices_per_second >= cutoff, ranks)


def priority_queue(days: ScoredDays, seed: int, cutoff: float) -> Draw:
    """As `price_cutoff`, but a free analyst takes the best of what waits."""
    priorities = days.prices_per_second
    return queue(days, seed, priorities >= cutoff, priorities)


def two_cutoffs(
    days: ScoredDays,
    seed: int,
    cutoffs: tuple[float, float],
    *,
    waits: bool = False,
    in_turn: bool = False,
) -> Draw:
    """Review the scores between two cut-offs. The caller declines those above, and no others."""
    ranks = -days.arrivals.times if in_turn else days.scores if waits else None
    return queue(days, seed, (days.scores >= cutoffs[0]) & (days.scores < cutoffs[1]), ranks)


def first_come(days: ScoredDays, seed: int, *, waits: bool = False) -> Draw:
    return price_cutoff(days, seed, -np.inf, waits=waits)


def no_review(days: ScoredDays, seed: int) -> Draw:
    return Draw(np.full(len(days.arrivals), np.nan), np.zeros(len(days.arrivals)))


def queue(
    days: ScoredDays, seed: int, chosen: Flags, ranks: Floats | None, extra_analysts: int = 0
) -> Draw:
    """Review each arrival that is `chosen`, if an analyst is free.

    With `ranks`, the others wait until their deadline, and a free analyst takes the highest.
    A review that a rule forces is always chosen, and goes first.
    """
    passing = np.flatnonzero(chosen | days.forced)
    offered, draw = days.stream(seed).where(passing), no_review(days, seed)

    def staffed(head_counts: Integers) -> Integers:
        return (head_counts + extra_analysts * (head_counts > 0)).clip(0)

    if ranks is None:
        everything = flat_table(np.full(len(days.config.classes), -np.inf))
        taken = admit(replace(offered, head_counts=staffed(offered.head_counts)), everything)
        draw.opened[passing] = np.where(taken, offered.times, np.nan)
        return draw
    wait_seconds = days.config.desk.max_wait_seconds
    draw.opened[passing] = opened = _queue(
        offered.times,
        offered.seconds_of_period,
        np.where(days.forced, np.inf, ranks)[passing],
        offered.review_seconds,
        staffed(days.roster),
        wait_seconds,
    )
    draw.waited[passing] = np.nan_to_num(opened - offered.times, nan=wait_seconds)
    return draw


@compiled()
def _queue(
    times: Floats,
    seconds_of_period: Floats,
    priorities: Floats,
    seconds: Floats,
    roster: Integers,
    wait_seconds: float,
) -> Floats:
    opened = np.full(len(times), np.nan)
    ends, waiting = [np.inf], [(np.inf, -1)]  # Heaps, each with a sentinel.
    arrival, now = 0, 0.0
    while arrival < len(times) or (len(waiting) > 1 and now < times[-1] + wait_seconds):
        # The head count may rise on any minute.
        minute = (now // MINUTE + 1) * MINUTE if len(waiting) > 1 else np.inf
        now = min(times[arrival] if arrival < len(times) else np.inf, ends[0], minute)
        if now == ends[0]:
            heapq.heappop(ends)
        elif arrival < len(times) and now == times[arrival]:
            heapq.heappush(waiting, (-priorities[arrival], arrival))
            arrival += 1
        phase = (seconds_of_period[arrival - 1] + now - times[arrival - 1]) % (len(roster) * MINUTE)
        while len(waiting) > 1 and len(ends) <= roster[int(phase // MINUTE)]:
            best = heapq.heappop(waiting)[1]
            if now <= times[best] + wait_seconds:
                opened[best] = now
                heapq.heappush(ends, now + seconds[best])
    return opened
