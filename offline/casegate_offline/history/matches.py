"""The team's rules, tried on a long table a piece at a time."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from casegate_engine.schema.rules import NO_RULE, Rule, first_matches
from casegate_engine.values.arrays import Floats, Integers, Table
from casegate_engine.values.spelling import DecimalMark
from casegate_offline.history.files.pieces import by_pieces


def rule_matches(
    rules: Sequence[Rule],
    part: Callable[[slice], Table],
    amounts: tuple[str, Floats],
    decimals: Mapping[str, DecimalMark],
) -> Integers:
    """As `first_matches`, for the table whose rows `part` gives."""
    name, values = amounts
    return by_pieces(
        lambda span: first_matches(rules, part(span), (name, values[span]), decimals), len(values)
    )


def count_matches(rules: Sequence[Rule], matches: Integers) -> Counter[str]:
    """By the name of each rule that matched any row."""
    places, counts = np.unique(matches[matches != NO_RULE], return_counts=True)
    return Counter({rules[at].name: n for at, n in zip(places, counts.tolist(), strict=True)})
