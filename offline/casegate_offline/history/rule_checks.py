"""Tries the rules on a history, and warns by name of each that cannot be doing its job."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from casegate_engine.schema.config import Config
from casegate_engine.schema.rules import NO_RULE, has_action
from casegate_engine.values.errors import CasegateError
from casegate_engine.values.spelling import column_key
from casegate_offline.history.files.table import nearest_name
from casegate_offline.history.history import History
from casegate_offline.history.matches import count_matches, rule_matches
from casegate_offline.progress import log


def apply_rules(history: History, config: Config, names: Collection[str]) -> History:
    """Leave out what a rule skips by a column of the identity file. `names` are all the columns."""
    rules, matches = config.rules, history.rule_matches(config)
    counts = Counter(history.skipped) + count_matches(rules, matches)
    keys, amounts = set(map(column_key, names)), (config.columns.amount, history.amounts)
    for rule in rules:
        if unknown := [name for name in rule.when if column_key(name) not in keys]:
            log.warning(
                "Rule %r names %r, which is no column of this history; %s. Mend it, unless live "
                "transactions have that field.",
                rule.name,
                unknown[0],
                nearest_name(unknown[0], names),
            )
        elif not counts[rule.name]:
            is_hidden = (rule_matches([rule], history.take, amounts, {}) != NO_RULE).any()
            cause = "earlier rules take all its rows" if is_hidden else "check its values"
            log.warning("Rule %r never matches in this history; %s.", rule.name, cause)
    skipped = {rule.name: counts[rule.name] for rule in rules if rule.action == "skip"}
    kept = ~has_action(rules, matches, "skip")
    if not kept.any():
        raise CasegateError(f"The rules skip every row: {skipped}. Mend [[rules]] in --config.")
    for name, count in skipped.items():
        if count:
            log.info("Rule %r skips %s rows.", name, f"{count:,}")
    return replace(history.take(kept), skipped=skipped)
