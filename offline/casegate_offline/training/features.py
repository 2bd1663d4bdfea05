"""Which columns the classifier may learn from, and their categories."""

from collections import Counter

import numpy as np

from casegate_engine.config import Columns
from casegate_engine.scoring.features import Feature
from casegate_engine.spelling import column_key, read_category
from casegate_offline.progress import log
from casegate_offline.reading.history import History
from casegate_offline.reading.suspects import objection
from casegate_offline.reading.table import Cells

MAX_CATEGORIES = 250
_LEAST_ROWS_IN_A_CATEGORY = 5
_ROWS_EXAMINED = 100_000


def choose_features(history: History, columns: Columns) -> tuple[Feature, ...]:
    """The features of labelled rows, sorted so that the order of columns never matters."""
    kept = {column_key(name) for name in (*columns.keep, columns.amount)}
    sample = history.take(slice(None, None, -(-len(history) // _ROWS_EXAMINED)))
    features = []
    for key, name in sorted(history.names.items()):
        cells = history.column(key)
        categories = _categories(cells) if cells.dtype == object else None
        if key not in kept and (cause := objection(key, sample.column(key), sample.labels)):
            log.warning(
                "Column %r %s, so it is left out. Add it to `ignore` under [columns] to accept "
                "that, or to `keep` to learn from it all the same.",
                name,
                cause,
            )
        elif categories or (categories is None and not np.isnan(cells).all()):
            features.append(Feature(key, categories))
    return tuple(features)


def _categories(cells: Cells) -> tuple[str, ...]:
    counts: Counter[str] = Counter()
    for text, count in Counter(cells.tolist()).items():
        if name := read_category(text):
            counts[name] += count
    common = [name for name, count in counts.items() if count >= _LEAST_ROWS_IN_A_CATEGORY]
    return tuple(sorted(common, key=lambda name: (-counts[name], name))[:MAX_CATEGORIES])
