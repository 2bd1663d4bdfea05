"""A desk's results in words, for the terminal and the report alike."""

from casegate_offline.outcomes.figures import Estimate, Period

UNKNOWN = "unknown"


def with_interval(estimate: Estimate | None, form: str = ",.0f") -> str:
    """For example "120 (95 to 150)". The interval is left out if both ends print the same."""
    if estimate is None:
        return UNKNOWN
    value, low, high = (format(each, form) for each in (estimate.value, *estimate.interval))
    return value if low == high else f"{value} ({low} to {high})"


def summary(total: Period) -> list[str]:
    """The first sentence is the headline."""
    first, last = total.first_day, total.last_day
    days = f"On {first}" if first == last else f"From {first} to {last}"
    return [
        f"{days}, the desk has lost {total.lost_so_far:,.0f} so far to fraud and fees, on "
        f"{total.payments:,} payments.",
        f"Once every fraud is reported, that should come to {with_interval(total.lost_projected)}. "
        f"Its decisions expected {total.lost_expected:,.0f}.",
        _reviews(total),
        _declines(total),
    ]


def _reviews(total: Period) -> str:
    if not total.hit_rate:
        return (
            f"None of its {total.reviews:,} reviews has a verdict, so what they found is unknown."
        )
    return (
        f"Of {total.verdicts:,} reviews with a verdict, {total.hit_rate.value:.0%} found fraud. "
        "The share of reviewed frauds that were caught is "
        f"{with_interval(total.catch_rate, '.0%')}."
    )


def _declines(total: Period) -> str:
    if not total.declined:
        return "It declined no payment without a review."
    if total.good_declined is None:
        return (
            f"How many of its {total.declined:,} declines were good payments is unknown. Only "
            "[spot_checks] with verdicts can show that."
        )
    rest = total.declined - total.declines_covered
    return (
        f"By {total.spot_checks:,} spot checks, {with_interval(total.good_declined)} of "
        f"{total.declines_covered:,} declines were good payments, which cost "
        f"{with_interval(total.good_declined_cost)}."
    ) + f" For {rest:,} more that could not be drawn, it is unknown." * (rest > 0)
