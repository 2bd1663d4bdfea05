"""What a replay found. `replay --json` prints it, and the report takes its figures from it."""

from msgspec import Struct


class PolicyResult(Struct, frozen=True):
    """Means over the days, and over the draws of review times."""

    #: The prices of completed reviews.
    expected_per_day: float
    #: The amounts of those that really were fraud. None without labels.
    labelled_per_day: float | None
    reviews_per_day: float
    expected_by_day: tuple[float, ...]


class Gain(Struct, frozen=True):
    """The published policy against the best fixed cut-off, in expected value."""

    per_day: float
    #: A 95% confidence interval over days. None for a single day.
    interval: tuple[float, float] | None
    ratio: float | None
    analysts: int
    #: What the cut-off, tuned again, would need to match. None if more than `analysts_tried`.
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
    classifier: ClassifierResult
    drift: Drift
    warnings: tuple[str, ...]
