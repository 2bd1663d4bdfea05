"""What the classifier may learn from: columns with their categories, and profile statistics."""

from collections import Counter

import numpy as np
from msgspec import structs

from casegate_engine.model.profiles.statistics import LABEL_GROUPS, STATISTICS
from casegate_engine.model.scoring.features import Feature
from casegate_engine.schema.config import Config
from casegate_engine.values.arrays import Cells
from casegate_engine.values.cards import holds_card_number
from casegate_engine.values.spelling import column_key, read_category
from casegate_offline.history.files.pieces import spread
from casegate_offline.history.history import History
from casegate_offline.history.suspects import holds_card_numbers, is_coded_category, objection
from casegate_offline.progress import log

MAX_CATEGORIES = 250
_LEAST_ROWS_IN_A_CATEGORY = 5
_ROWS_EXAMINED = 100_000


def column_features(history: History, config: Config) -> tuple[Feature, ...]:
    """The features of labelled rows, sorted so that the order of columns never matters."""
    kept = {column_key(name) for name in (*config.columns.keep, config.columns.amount)}
    in_profiles = {key for profile in config.profiles for key in profile.identity}
    sample = history.take(spread(len(history), _ROWS_EXAMINED))
    features = []
    for key, name in sorted(history.names.items()):
        cells = history.column(key)
        if key != column_key(config.columns.amount) and holds_card_numbers(cells):
            if key not in in_profiles:
                log.warning(
                    "Column %r holds card numbers, which are never a feature. Add it to `ignore` "
                    "under [columns], or name a profile by it.",
                    name,
                )
            continue
        is_category = cells.dtype == object or is_coded_category(name, cells)
        categories = _categories(cells) if is_category else None
        if key not in kept and (cause := objection(name, sample.column(key), sample.labels)):
            if key in in_profiles:
                continue
            log.warning(
                "Column %r %s, so it is left out. Add it to `ignore` under [columns] to accept "
                "that, or to `keep` to learn from it all the same.",
                name,
                cause,
            )
        elif categories or (categories is None and not np.isnan(cells).all()):
            features.append(Feature(key, categories))
    return tuple(features)


def profile_features(config: Config) -> tuple[Feature, ...]:
    """Every statistic of every profile that the configuration gives the means to compute."""
    unknown: tuple[str, ...] = LABEL_GROUPS
    if config.labels and config.labels.are_timed:
        unknown = ("clean labels",) if config.labels.reported == "fraud" else ()
    features = []
    for profile in config.profiles:
        partner = config.partner_of(profile)
        for each in STATISTICS:
            if each.group not in unknown and (partner or "{partner}" not in each.words):
                found = Feature("", None, profile.name, each.name, partner.name if partner else "")
                features.append(structs.replace(found, key=column_key(profile_feature_name(found))))
    return tuple(features)


def profile_feature_name(feature: Feature) -> str:
    """For example "device: new cards in the last hour"."""
    return f"{feature.profile}: {feature.statistic.replace('partner', feature.partner)}"


def _categories(cells: Cells) -> tuple[str, ...]:
    texts, counts = Counter(cells.tolist()), Counter[str]()
    for text, count in texts.items():
        if name := read_category(text):
            counts[name] += count
    # Among two-letter codes, in a column that leaves its gaps empty, NA is Namibia.
    if texts[None] and all(len(name) == 2 for name in counts):
        counts["NA"] = texts["NA"]
    common = [n for n, count in counts.items() if count >= _LEAST_ROWS_IN_A_CATEGORY]
    common = [name for name in common if not holds_card_number(name)]
    return tuple(sorted(common, key=lambda name: (-counts[name], name))[:MAX_CATEGORIES])
