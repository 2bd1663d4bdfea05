"""Chooses among waiting transactions, by what each is worth per second of review."""

from collections.abc import Iterable, Sequence

from casegate_engine.desk.state import Undecided

#: The most transactions that can wait at one desk.
WAITING_ROOM = 200


def least_worth(waiting: Iterable[Undecided], review_seconds: Sequence[float]) -> Undecided:
    """The one that leaves a full waiting room."""
    return min(waiting, key=lambda each: each.price / review_seconds[each.class_index])


def next_to_review(
    waiting: Iterable[Undecided], thresholds: Sequence[float], review_seconds: Sequence[float]
) -> Undecided | None:
    """The one whose price most exceeds its threshold, or None if that one falls short."""

    def surplus(each: Undecided) -> float:
        return (each.price - thresholds[each.class_index]) / review_seconds[each.class_index]

    best = max(waiting, key=surplus)
    # New costs may have left a waiting transaction with no price.
    return best if surplus(best) >= 0 and best.price > 0 else None
