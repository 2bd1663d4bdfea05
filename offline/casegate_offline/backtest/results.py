"""What a replay found. `replay --json` prints it, and the report takes its figures from it."""

from typing import Literal

from msgspec import Struct

Interval = tuple[float, float]


class LossParts(Struct, frozen=True):
    """A loss a day, by its cause."""

    missed_fraud: float
    declined_good: float
    review_fees: float
    hold_fees: float


class PolicyResult(Struct, frozen=True):
    """Means over the days, and over the draws of review times."""

    #: The prices of completed reviews.
    expected_per_day: float
    #: The amounts of those that really were fraud. None without labels.
    labelled_per_day: float | None
    reviews_per_day: float
    expected_by_day: tuple[float, ...]
    labelled_by_day: tuple[float, ...] | None
    #: How many transactions waited for their decision, and for how long in all.
    held_per_day: float
    hours_held_per_day: float
    #: The rest is None without costs. The loss by the labels is also None without labels.
    loss_per_day: float | None = None
    loss_by_day: tuple[float, ...] | None = None
    expected_loss_per_day: float | None = None
    expected_loss_by_day: tuple[float, ...] | None = None
    #: Of the loss by the labels, or else of the expected loss.
    loss_parts: LossParts | None = None
    #: The share of all transactions that are declined without a review.
    decline_rate: float | None = None


class Comparison(Struct, frozen=True):
    """The published policy against a simple one, day by day. Positive is in its favour."""

    policy: str
    #: The figure of `PolicyResult` that is compared, less its `_per_day`.
    measure: Literal["loss", "expected_loss", "expected"]
    per_day: float
    #: A paired 95% confidence interval over days. None with fewer than two whole days.
    interval: Interval | None
    #: For the measure "expected": the same for the labelled value, if there are labels.
    labelled_interval: Interval | None
    #: Whether every interval is above zero, so that a gain can be claimed.
    is_gain: bool


class Sensitivity(Struct, frozen=True):
    """Each policy's loss a day for the same actions, if one cost were `factor` times ours."""

    cost: str
    factor: float
    loss_per_day: dict[str, float]


class Gain(Struct, frozen=True):
    """The published policy against the best fixed cut-off, in expected value."""

    per_day: float
    #: A 95% confidence interval over days. None with fewer than two whole days.
    interval: tuple[float, float] | None
    ratio: float | None
    analysts: int
    #: What the cut-off, tuned again, would need to match. None if more than `analysts_tried`.
    #: It is the same team while the interval holds zero.
    analysts_to_match: int | None
    analysts_tried: int


class CalibrationGroup(Struct, frozen=True):
    predicted: float
    observed: float
    rows: int


class ClassifierResult(Struct, frozen=True):
    """The measures that need labels are None without them."""

    auc: float | None
    average_precision: float | None
    mean_probability: float
    fraud_rate: float | None
    auto_share: float
    auto_share_of_fraud: float | None
    calibration: tuple[CalibrationGroup, ...]
    #: The features that matter most, each with its share of the gain of all splits.
    importances: dict[str, float]


class Drift(Struct, frozen=True):
    """These days against the training days."""

    volume_ratio: float
    #: The population stability index of the scores.
    score_shift: float
    #: For the features that moved the most: the share missing in training, and now.
    missing: dict[str, tuple[float, float]]
    retrain_reasons: tuple[str, ...]


class Retraining(Struct, frozen=True):
    """One run of the nightly job, in a replay that walks forward."""

    #: The day that it came before.
    day: str
    #: The candidate, or None if none could be trained.
    bundle: str | None
    published: bool
    reason: str


class RuleResult(Struct, frozen=True):
    """What one rule did. A `skip` has only a count, which is of the whole file."""

    name: str
    action: str
    #: How many transactions it applied to, and how many of those with a label were fraud.
    fired: int
    frauds: float | None = None
    fraud_rate: float | None = None
    #: How much more would be lost without it. Negative if it costs money.
    saved_per_day: float | None = None


class Replay(Struct, frozen=True):
    bundle: str
    days: tuple[str, ...]
    rows: int
    unusable_rows: int
    draws: int
    seed: int
    policies: dict[str, PolicyResult]
    #: The most expected value a day that any policy could review.
    foresight_per_day: float
    gain: Gain
    #: Against the simple policy that did best on these days, and the one that teams usually run.
    strongest: Comparison
    usual: Comparison
    sensitivity: tuple[Sensitivity, ...]
    classifier: ClassifierResult
    drift: Drift
    #: Reasons to doubt the whole result. They also come first among the warnings.
    caveats: tuple[str, ...]
    warnings: tuple[str, ...]
    retrainings: tuple[Retraining, ...] = ()
    rules: tuple[RuleResult, ...] = ()
