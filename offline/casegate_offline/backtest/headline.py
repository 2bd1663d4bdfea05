"""A replay's answer, in words. It claims a gain only where the days bear one out."""

from casegate_engine.values.daytime import HOUR, duration
from casegate_offline.backtest.results import Comparison, Interval, Replay

#: A title and a description for each policy. Any other name is that of a second bundle.
POLICIES = {
    "published": ("casegate", "Thresholds that follow the time and who is busy."),
    "two-cutoffs": ("Two cut-offs", "Declines above one score, and reviews above another."),
    "two-cutoffs-fifo": (
        "Two cut-offs with a queue",
        "Declines above one score, and queues those above another, first in, first out.",
    ),
    "price-cutoff": (
        "Fixed price",
        "Reviews what saves over a fixed sum for each minute of review, tuned on past days.",
    ),
    "no-review": ("No review", "The cheaper of approve and decline."),
    "approve-all": ("Approve all", "Declines and reviews nothing."),
    "score-cutoff": ("Best fixed cut-off", "Reviews all above one score, if anyone is free."),
    "priority-queue": ("Priority queue", "A free analyst takes the best of what is waiting."),
    "stationary": ("Stationary", "Thresholds that follow who is busy, but not the time."),
    "grid": (
        "Fixed price by grid search",
        "Reviews what saves over a fixed sum for each minute of review, tuned in simulation.",
    ),
    "average-class": ("Average class", "Plans as if every review took equally long."),
    "first-come": ("First come", "Reviews anything, whenever an analyst is free."),
}


def headline(result: Replay) -> str:
    ours, analysts = result.policies["published"], result.gain.analysts
    team = f"With {analysts} analyst{'s' * (analysts != 1)}, casegate"
    held = ""
    if ours.held_per_day:
        length = duration(HOUR * ours.hours_held_per_day / ours.held_per_day)
        held = f" It holds {ours.held_per_day:,.0f} payments a day, for {length} on average."
    if not (parts := ours.loss_parts):
        return f"{team} reviews {ours.expected_per_day:,.0f} worth of expected fraud a day.{held}"
    if ours.loss_per_day is not None:
        total = f"loses {ours.loss_per_day:,.0f} a day by the labels"
    else:
        total = f"expects to lose {ours.expected_loss_per_day:,.0f} a day"
    fees = (
        f"{parts.review_fees + parts.hold_fees:,.0f} in {'' if parts.hold_fees else 'review '}fees"
    )
    return (
        f"{team} {total}: {parts.missed_fraud:,.0f} to missed fraud, {parts.declined_good:,.0f} to "
        f"good payments declined, and {fees}. It declines "
        f"{ours.decline_rate:.1%} of payments.{held}"
    )


def comparisons(result: Replay) -> list[str]:
    if result.strongest.policy == result.usual.policy:
        lines = [_sentence(result, result.usual, "the usual policy, and the strongest simple one")]
    else:
        lines = [
            _sentence(result, result.strongest, "the strongest simple policy"),
            _sentence(result, result.usual, "the usual policy"),
        ]
    gain = result.gain
    saves_staff = result.usual.is_gain and gain.analysts_to_match != gain.analysts
    if result.usual.measure == "expected" and saves_staff and not result.caveats:
        if gain.analysts_to_match:
            needed = f"about {gain.analysts_to_match}"
        else:
            needed = f"over {gain.analysts_tried}"
        lines[-1] += f" It would need {needed} analysts to match."
    return lines


def _sentence(result: Replay, found: Comparison, role: str) -> str:
    theirs = getattr(result.policies[found.policy], f"{found.measure}_per_day")
    verb, better, worse = (
        ("reviews", "more", "less") if found.measure == "expected" else ("loses", "less", "more")
    )
    opening = f"{POLICIES[found.policy][0]}, {role}, {verb} {theirs:,.0f} a day."
    if found.interval is None:
        return f"{opening} There are too few whole days to tell them apart."
    low, high = found.interval
    if found.is_gain or high < 0:
        low, high = sorted(map(abs, found.interval))
        return (
            f"{opening} casegate {verb} {abs(found.per_day):,.0f} "
            f"{better if found.is_gain else worse} (95% interval {low:,.0f} to {high:,.0f})."
        )
    if low > 0 and found.labelled_interval:
        return (
            f"{opening} The labels do not confirm a gain: the 95% interval for the difference is "
            f"{_signed(found.interval)} in expected value, but {_signed(found.labelled_interval)} "
            "in labelled fraud."
        )
    return (
        f"{opening} These days cannot tell casegate from it: the 95% interval for the difference "
        f"is {_signed(found.interval)}."
    )


def _signed(interval: Interval) -> str:
    return f"{interval[0]:+,.0f} to {interval[1]:+,.0f}"
