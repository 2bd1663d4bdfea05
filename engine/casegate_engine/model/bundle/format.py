"""The bundle: one immutable result of training, and the files that hold it.

    manifest.json    settings, features, facts about the history, and each file's SHA-256
    names.json       the features' names as the user spells them
    model.txt        the LightGBM model, absent where the user supplies probabilities
    *.npy            thresholds, arrival rates and prices

The id is a hash of the manifest, and so of everything but `names.json`. That file is left out
so that the case of a header does not change the id. It is checked against the manifest instead.
"""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct

from casegate_engine.model.bundle.table import ThresholdTable
from casegate_engine.model.scoring.features import Encoder, Feature
from casegate_engine.model.scoring.forest import Forest
from casegate_engine.model.scoring.scorer import Calibration, Scorer
from casegate_engine.schema.config import Config
from casegate_engine.schema.rules import first_matches
from casegate_engine.schema.settings import LearnedSpelling
from casegate_engine.values.arrays import Floats, Integers, Table
from casegate_engine.values.daytime import BINS_A_DAY, LAST_TIME
from casegate_engine.values.errors import BundleError
from casegate_engine.values.spelling import column_key
from casegate_engine.values.time_format import TimeFormat

# An earlier format opens with defaults for the fields that it lacks. Unknown fields are ignored.
BUNDLE_FORMAT = 3
BUNDLE_ID = re.compile(r"[0-9a-f]{16}")
MANIFEST = "manifest.json"
_NAMES = "names.json"
_MODEL = "model.txt"


class Plan(Struct, frozen=True):
    """How the thresholds were found, and what they earn in a day of the learned model."""

    method: str
    states: int
    value: float
    planned_value: float | None = None
    #: How much the plan's prices overstate a day's forced reviews. The values above are net of it.
    forced_premium: float = 0.0


class HistoryFacts(Struct, frozen=True):
    """What the training days looked like, so that drift from them can be measured."""

    start: float
    rows: int
    frauds: int
    #: Local day numbers: all that were used, and those whose labels the classifier saw.
    days: tuple[int, ...]
    fitted_days: tuple[int, ...]
    auc: float | None
    rows_per_day: float
    #: Probabilities that cut the scores into groups, and the share of rows in each group.
    score_edges: tuple[float, ...]
    score_shares: tuple[float, ...]
    #: For each feature, the share of rows in which it was missing.
    missing_shares: tuple[float, ...]
    #: With costs: what a day is expected to lose if nothing is reviewed.
    unreviewed_loss_per_day: float | None = None
    #: The time of the last row, and the median of the positive amounts.
    end: float | None = None
    median_amount: float | None = None


class FitFacts(Struct, frozen=True):
    """What training chose for the classifier, by walk-forward validation."""

    trees: int = 0
    leaves: int = 0
    #: For each feature, its share of the gain of all splits.
    importances: tuple[float, ...] = ()
    #: The groups of profile statistics that did not help.
    dropped_groups: tuple[str, ...] = ()
    #: By the name of each profile that a feature comes from: how much history it needs.
    warm_up_seconds: dict[str, float] = {}


class Baselines(Struct, frozen=True):
    """What replay compares against, tuned on the training days."""

    #: The best probability cut-off, by how many analysts are added to the plan.
    score_cutoffs: dict[int, float]
    #: The least price per second of review that joins a priority queue.
    queue_cutoff: float | None = None
    #: With costs: the best fixed price per second of review, and the best pair of probabilities
    #: from which to review and from which to decline.
    price_cutoff: float | None = None
    two_cutoffs: tuple[float, float] | None = None
    #: With costs and a wait: the best such pair for a first-in, first-out queue.
    fifo_cutoffs: tuple[float, float] | None = None
    #: The policies that did better by letting transactions wait, and were tuned for that.
    waiting: tuple[str, ...] = ()


class Manifest(Struct, frozen=True):
    """All of a bundle that is neither the model nor an array."""

    config: Config
    features: tuple[Feature, ...]
    calibration: Calibration
    plan: Plan
    history: HistoryFacts
    baselines: Baselines
    fit: FitFacts = msgspec.field(default_factory=FitFacts)
    spelling: LearnedSpelling = msgspec.field(default_factory=LearnedSpelling)


class _Envelope(Struct):
    format: int
    checksums: dict[str, str] = {}
    contents: msgspec.Raw = msgspec.Raw()


@dataclass(frozen=True, eq=False)
class Bundle:
    """Everything that a desk needs to decide: the settings, the classifier and the thresholds."""

    id: str
    manifest: Manifest
    feature_names: tuple[str, ...]
    model: str | None
    table: ThresholdTable
    #: (classes, bins) arrivals a second, in the ten-minute bins of the plan's day or week.
    rates: Floats
    #: A sorted sample of prices for each class.
    prices: tuple[Floats, ...]

    @cached_property
    def config(self) -> Config:
        return self.manifest.config

    @cached_property
    def time_format(self) -> TimeFormat:
        spelling, history = self.manifest.spelling, self.manifest.history
        return TimeFormat(
            self.config.desk.timezone,
            spelling.date_order,
            spelling.time_unit,
            spelling.clock,
            spelling.decimals.get(column_key(self.config.columns.times[0])),
            history.start,
            history.end or LAST_TIME,
        )

    def rule_matches(self, events: Table, amounts: Floats) -> Integers:
        """The place of the rule that each event matches. `amounts` are in the desk's currency."""
        config, decimals = self.config, self.manifest.spelling.decimals
        return first_matches(config.rules, events, (config.columns.amount, amounts), decimals)

    @property
    def plan_days(self) -> int:
        """1 if every day has the same plan, and 7 if it spans a week from Monday."""
        return int(self.rates.shape[1]) // BINS_A_DAY

    def amended(self, **changes: Any) -> Self:
        """A copy with other entries in its manifest. It keeps the old id until it is stored."""
        return replace(self, manifest=msgspec.structs.replace(self.manifest, **changes))

    def in_utc(self) -> Self:
        """A copy whose plan runs on UTC, so that a time counts as the desk's time of day."""
        desk = msgspec.structs.replace(self.config.desk, timezone="UTC")
        return self.amended(config=msgspec.structs.replace(self.config, desk=desk))

    @cached_property
    def scorer(self) -> Scorer | None:
        if self.model is None:
            return None
        encoder = Encoder(self.manifest.features, self.manifest.spelling.decimals)
        forest = Forest(self.model, len(self.manifest.features))
        return Scorer(encoder, forest, self.manifest.calibration, self.feature_names)

    @cached_property
    def live_scorer(self) -> Scorer | None:
        """It gives the same scores and reasons, and reads only the features that the trees use."""
        if (whole := self.scorer) is None:
            return None
        used = whole.forest.used.tolist()
        features = [self.manifest.features[place] for place in used]
        encoder = Encoder(features, self.manifest.spelling.decimals)
        names = [self.feature_names[place] for place in used]
        return Scorer(encoder, whole.forest.narrowed(), whole.calibration, names)


def pack(bundle: Bundle) -> tuple[str, dict[str, bytes]]:
    """Return the id that the bundle's contents give it, and its files."""
    arrays: dict[str, Any] = {
        "slots": bundle.table.starts,
        "thresholds": bundle.table.values,
        "clusters": bundle.table.clusters,
        "rates": bundle.rates,
    } | {f"prices-{class_index}": prices for class_index, prices in enumerate(bundle.prices)}
    files = {} if bundle.model is None else {_MODEL: bundle.model.encode()}
    for name, array in arrays.items():
        if array is not None:
            np.save(buffer := io.BytesIO(), np.ascontiguousarray(array), allow_pickle=False)
            files[f"{name}.npy"] = buffer.getvalue()
    checksums = {name: sha256(content).hexdigest() for name, content in files.items()}
    contents = msgspec.Raw(msgspec.json.encode(bundle.manifest))
    envelope = msgspec.json.encode(_Envelope(BUNDLE_FORMAT, checksums, contents))
    files[MANIFEST] = msgspec.json.format(envelope, indent=1) + b"\n"
    files[_NAMES] = msgspec.json.encode(bundle.feature_names)
    return _id_of(files[MANIFEST]), files


def unpack(bundle_id: str, read: Callable[[str], bytes]) -> Bundle:
    """Check and open the bundle whose files `read` returns by name."""
    try:
        return _unpack(bundle_id, read)
    except BundleError:
        raise
    except Exception as error:  # The parsers of three formats fail in more ways than they list.
        raise BundleError(
            f"Bundle {bundle_id} is damaged: {error}. Copy it again from an undamaged store, or "
            "train again on the same input."
        ) from None


def _unpack(bundle_id: str, read: Callable[[str], bytes]) -> Bundle:
    raw = read(MANIFEST)
    envelope = msgspec.json.decode(raw, type=_Envelope)
    if envelope.format > BUNDLE_FORMAT:
        raise BundleError(
            f"Bundle {bundle_id} has the newer format {envelope.format}, and this casegate reads "
            f"up to {BUNDLE_FORMAT}. Upgrade casegate."
        )
    if _id_of(raw) != bundle_id:
        raise ValueError(f"{MANIFEST} does not match the id")
    manifest = msgspec.json.decode(envelope.contents, type=Manifest)
    config = manifest.config

    def checked(name: str) -> bytes:
        content = read(name)
        if sha256(content).hexdigest() != envelope.checksums[name]:
            raise ValueError(f"{name} fails its checksum")
        return content

    def array(name: str, kind: str = "f") -> Any:
        loaded = np.lib.format.read_array(io.BytesIO(checked(f"{name}.npy")), allow_pickle=False)
        if loaded.dtype.kind != kind:
            raise ValueError(f"{name}.npy holds the wrong type")
        return loaded

    names = msgspec.json.decode(read(_NAMES), type=tuple[str, ...])
    if [column_key(name) for name in names] != [feature.key for feature in manifest.features]:
        raise ValueError(f"{_NAMES} does not match the features")
    clusters = array("clusters", "u") if "clusters.npy" in envelope.checksums else None
    table = ThresholdTable(array("slots"), array("thresholds"), clusters)
    table.check(max(config.roster()), len(config.classes))
    model = None if config.columns.probability else checked(_MODEL).decode()
    prices = tuple(array(f"prices-{class_index}") for class_index in range(len(config.classes)))
    bundle = Bundle(bundle_id, manifest, names, model, table, array("rates"), prices)
    _ = bundle.scorer  # A model that cannot be read must fail now, before it is activated.
    return bundle


def _id_of(manifest: bytes) -> str:
    return sha256(manifest).hexdigest()[:16]
