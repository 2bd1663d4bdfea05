"""A replay's answer, in words."""

from casegate_offline.replay.results import Replay


def headline(result: Replay) -> str:
    gain = result.gain
    ours, theirs = (
        result.policies[name].expected_per_day for name in ("published", "score-cutoff")
    )
    gap = f"{abs(gain.per_day):,.0f} {'more' if gain.per_day >= 0 else 'less'}"
    doubt = "too few whole days for an interval"
    if gain.interval:
        doubt = f"95% interval {gain.interval[0]:+,.0f} to {gain.interval[1]:+,.0f}"
    if gain.analysts_to_match == gain.analysts:
        match = "matches it with the same team"
    else:
        needed = (
            f"about {gain.analysts_to_match}"
            if gain.analysts_to_match
            else f"more than {gain.analysts_tried}"
        )
        match = f"would need {needed} analysts to match it"
    if queue := result.policies.get("priority-queue"):
        match += f". A priority queue, which may also wait, reviews {queue.expected_per_day:,.0f}"
    return (
        f"With {gain.analysts} analysts, casegate reviews {ours:,.0f} worth of expected fraud a "
        f"day: {gap} ({doubt}) than the {theirs:,.0f} of the best fixed cut-off, which {match}."
    )
