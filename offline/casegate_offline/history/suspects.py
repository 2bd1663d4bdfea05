"""Finds columns that a classifier must not learn from: card numbers, ids, clocks, and leaks."""

import re

import numpy as np
from scipy.stats import rankdata

from casegate_engine.schema.config import Config
from casegate_engine.values.arrays import Cells, Floats
from casegate_engine.values.cards import holds_card_number
from casegate_engine.values.errors import quoted
from casegate_engine.values.spelling import column_key, currency_of, read_category
from casegate_offline.history.files.pieces import spread
from casegate_offline.history.history import History

CARD_NAME = re.compile(r"card|^cc(num|no|$)|^pan$|karte|tarjeta|cart[aã]o|carte|карт|卡号")
_WORDS_BEFORE_ID = (
    "user|customer|cust|client|account|acct|card|merchant|terminal|device|session|order|payment|"
    "transaction|trans|txn|tx|store|shop|seller|buyer|invoice|request|event|product|pos|uu|gu"
)
# The last word is "id", whether a separator, a capital letter or a known word before it shows that.
_ID_NAME = re.compile(rf"(?i:(?:^|[\s_.-]|{_WORDS_BEFORE_ID})id)$|[a-z0-9]I[Dd]$")
_SOUNDS_LATE = re.compile(
    "disput|chargeb|refund|revers|claim|complain|report|investig|review|resol|recover|block|"
    "status|outcome$|confirm|streit|litige|contest|reclam"
)
_CURRENCY_NAME = re.compile(
    "curr(?!ent)|ccy|währung|devise|moneda|moeda|valuta|waluta|валюта|币|通貨"
)
_EXAMINED = 2000
_MOST_CODES = 20


def holds_card_numbers(cells: Cells) -> bool:
    """Whether half of its values have the shape of a card number."""
    values = [
        each for each in cells[spread(len(cells), _EXAMINED)].tolist() if each and each == each
    ]
    # A spreadsheet may have rounded them.
    numbers = (float(v) if re.fullmatch(r"\d\.\d+E\+1\d", str(v)) else v for v in values)
    return sum(map(holds_card_number, numbers)) >= max(1, len(values) / 2)


def sounds_late(key: str) -> bool:
    """Whether a column's name suggests that it is filled in after the transaction."""
    return bool(_SOUNDS_LATE.search(key))


def follows_fraud(key: str, cells: Cells, labels: Floats) -> bool:
    """Whether a column sounds late, and is filled in for nearly every fraud and few other rows."""
    is_filled = cells.astype(bool) if cells.dtype == object else np.nan_to_num(cells) != 0
    is_late = sounds_late(key) and (labels == 1).any() and is_filled.mean() < 0.5
    return bool(is_late and is_filled[labels == 1].mean() > 0.9)


def currencies_in(key: str, cells: Cells) -> list[str]:
    """The currencies that a column names, if it is a column of currencies."""
    by_name = bool(_CURRENCY_NAME.search(key))
    values = set(cells.tolist()) if by_name or cells.dtype == object else set()
    if len(values) > 200:
        return []
    names = {(read_category(each) or "").upper() for each in values} - {""}
    are_codes = all(currency_of(name) == name or (by_name and len(name) == 3) for name in names)
    return sorted(names) if are_codes else []


def mixed_currencies(history: History, config: Config) -> str | None:
    acknowledged = set(map(column_key, config.columns.keep))
    if config.currencies:
        return None
    some = history.take(spread(len(history)))
    for key, name in history.names.items():
        if key not in acknowledged and len(found := currencies_in(key, some.column(key))) > 1:
            return (
                f"Column {name!r} holds several currencies, {quoted(found)}, and all amounts are "
                f"taken as one. Name it as `currency` under [columns], and give [currencies]. "
                f"If {config.columns.amount!r} is in one already, add {name!r} to `keep`."
            )
    return None


def is_coded_category(name: str, cells: Cells) -> bool:
    """Whether a column that is named like an id, such as `ChannelId`, has only a few values."""
    if not _ID_NAME.search(name):
        return False
    distinct = len({each for each in cells.tolist() if each == each})
    return distinct <= min(_MOST_CODES, len(cells) / _MOST_CODES)


def objection(name: str, cells: Cells, labels: Floats) -> str | None:
    """Why a column, in time order, would teach the classifier something false."""
    if _ID_NAME.search(name) and not is_coded_category(name, cells):
        return "is an id"
    is_text = cells.dtype == object
    values = _by_first_appearance(cells) if is_text else cells
    known = values[~np.isnan(values)]
    distinct = len(np.unique(known))
    if is_text and len(known) >= 100 and distinct > 0.9 * len(known):
        return "differs on almost every row, like an id or a time"
    if _gives_away(values, labels, is_text):
        return "gives the label away"
    if distinct > 1 and len(known) > len(values) / 2 and _follows_time(known):
        return "only counts time"
    return None


def _by_first_appearance(cells: Cells) -> Floats:
    codes: dict[str | None, float] = {None: np.nan}
    names = {text: read_category(text) for text in set(cells.tolist())}
    return np.array([codes.setdefault(names[text], len(codes)) for text in cells], float)


def _follows_time(values: Floats) -> bool:
    ranks = rankdata(values)
    steps = np.diff(ranks)
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    return bool(abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > 0.98)


def _gives_away(values: Floats, labels: Floats, is_text: bool) -> bool:
    """Whether this column alone all but separates fraud from the rest."""
    values, fraud = values[~np.isnan(labels)], labels[~np.isnan(labels)] == 1
    if not 10 <= fraud.sum() <= len(fraud) - 10:
        return False
    distinct, groups = np.unique(values, return_inverse=True)
    scores = [] if is_text else [groups, np.where(np.isnan(values), -1, groups)]
    if len(distinct) <= 20:
        scores.append((np.bincount(groups, fraud) / np.bincount(groups))[groups])
    else:
        scores.append(np.isnan(values))
    for score in scores:
        ranks = rankdata(score)
        auc = 0.5 + (ranks[fraud].mean() - ranks[~fraud].mean()) / len(ranks)
        if max(auc, 1 - auc) >= 0.998:
            return True
    return False
