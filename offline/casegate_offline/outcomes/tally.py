"""Joins a live desk's decisions to the labels, and adds them up by week and by bundle."""

from pathlib import Path

import numpy as np
import polars as pl

from casegate_engine.model.bundle.store import Store
from casegate_engine.schema.config import Config
from casegate_engine.schema.costs import Costs
from casegate_engine.values.arrays import Flags, Floats
from casegate_engine.values.daytime import HOUR, day_name, weekdays_of
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.history import History, HistoryFile
from casegate_offline.history.labels.maturity import shares_reported
from casegate_offline.history.labels.outcomes import Outcomes
from casegate_offline.history.loading import read_with_outcomes
from casegate_offline.history.settings import read_config
from casegate_offline.outcomes.estimates import share, still_to_come, weighted_share
from casegate_offline.outcomes.figures import Estimate, Period, Results
from casegate_offline.progress import Progress, log, silent


def find_results(
    file: HistoryFile, config_file: Path | None, store: Path | None, progress: Progress = silent
) -> Results:
    """The configuration comes from its file, or else from the desk's current bundle in a store."""
    bundle = Store(store).choose(None, file.desk) if store and not config_file else None
    config = bundle.config if bundle else read_config(config_file)
    known = bundle.manifest.spelling if bundle else None
    history, outcomes = read_with_outcomes(file, config, progress, known)
    if outcomes is None or not outcomes.decided.any():
        raise CasegateError(
            f"{file.decisions} has no decision on these payments. Check --decisions and --days."
        )
    history, outcomes = history.take(outcomes.decided), outcomes.take(outcomes.decided)

    def period(name: str, rows: Flags | slice) -> Period:
        return _Tally(history.take(rows), outcomes.take(rows), config).period(name)

    days = history.local_days(config.desk.timezone)
    mondays = days - weekdays_of(days)
    total = period("total", slice(None))
    weeks = [period(day_name(days[mondays == m].item(0)), mondays == m) for m in np.unique(mondays)]
    ids = list(outcomes.bundle_numbers)
    in_turn = pl.Series(outcomes.bundles).unique(maintain_order=True)
    bundles = [period(ids[number], outcomes.bundles == number) for number in in_turn]
    warnings = _warnings(history, config, total, weeks)
    for text in warnings:
        log.warning("%s", text)
    return Results(file.desk, total, tuple(weeks), tuple(bundles), tuple(warnings))


class _Tally:
    """Some decided payments."""

    def __init__(self, history: History, outcomes: Outcomes, config: Config) -> None:
        self._history, self._outcomes = history, outcomes
        self._zone, self._costs = config.desk.timezone, config.costs or Costs(catch_rate=1.0)
        self._passed = ~outcomes.stopped
        self._missed = self._passed & (history.labels == 1)
        #: For each row, the chance that a fraud which went through has been reported by now.
        self._reported = np.where(np.isnan(history.labels), 0.0, shares_reported(history))

    def period(self, name: str) -> Period:
        history, outcomes, costs = self._history, self._outcomes, self._costs
        # Only a review with a verdict can have caught a fraud.
        slips = np.where(np.isnan(outcomes.verdicts), 1.0, 1 - costs.catch_rate)
        if_fraud = costs.losses(np.ones(len(history)), history.amounts)[0]
        fees = costs.review_fee * float(outcomes.reviewed.sum())
        fees += costs.hold_fee_per_hour * float(outcomes.waited.sum()) / HOUR
        lost, frauds = float(if_fraud @ self._missed) + fees, int(self._missed.sum())
        more_lost, more_frauds = self._unreported(slips, if_fraud)
        projected = more_frauds.mapped(lambda more: frauds + more)
        verdicts = outcomes.verdicts[~np.isnan(outcomes.verdicts)].astype(float)
        covered = outcomes.declined & ~outcomes.reviewed & (outcomes.spot_check_probabilities > 0)
        checks = ~np.isnan(outcomes.verdicts) & (outcomes.spot_check_probabilities > 0)
        good = self._good_share(checks)
        if_good = float(costs.losses(np.zeros(len(history)), history.amounts)[1] @ covered)
        first_day, last_day = history.take(np.array([0, -1])).local_days(self._zone).tolist()
        return Period(
            name=name,
            first_day=day_name(first_day),
            last_day=day_name(last_day),
            payments=len(history),
            declined=int(outcomes.declined.sum()),
            reviews=int(outcomes.reviewed.sum()),
            verdicts=len(verdicts),
            lost_so_far=lost,
            lost_projected=more_lost.mapped(lambda more: lost + more),
            lost_expected=float(outcomes.probabilities * slips * ~outcomes.declined @ if_fraud)
            + fees,
            frauds_so_far=frauds,
            frauds_projected=projected,
            fraud_rate=projected.mapped(lambda count: count / max(1, self._passed.sum())),
            hit_rate=share(float(verdicts.sum()), len(verdicts)),
            catch_rate=self._catch_rate(),
            spot_checks=int(checks.sum()),
            declines_covered=int(covered.sum()),
            good_declined=good and good.mapped(lambda part: part * covered.sum()),
            good_declined_cost=good and good.mapped(lambda part: part * if_good),
            good_declined_expected=float((1 - outcomes.probabilities) @ covered),
        )

    def _unreported(self, slips: Floats, if_fraud: Floats) -> tuple[Estimate, Estimate]:
        """The money and the number of frauds that went through and are not reported yet."""
        chances = self._outcomes.probabilities.clip(max=1 - 1e-6)
        chances = chances * slips / (1 - chances + chances * slips) * self._passed
        hidden = chances * (1 - self._reported) / (1 - chances * self._reported) * ~self._missed
        so_far = int(self._missed.sum()), float(chances @ self._reported)
        money, count = (still_to_come(hidden, v, *so_far) for v in (if_fraud, np.ones(len(hidden))))
        return money, count

    def _catch_rate(self) -> Estimate | None:
        """A catch is known at once, and a miss only when it is charged back."""
        caught, cleared = np.sum(self._outcomes.verdicts == 1), self._outcomes.verdicts == 0
        seen = self._share_of_misses_reported(cleared)
        found = share(float(caught), float(caught + np.sum(cleared & self._missed)))
        if found is None or not seen:
            return None
        return found.mapped(lambda rate: rate * seen / (1 - rate + rate * seen))

    def _good_share(self, checks: Flags) -> Estimate | None:
        """Of the declines. A check that looks good may be a missed fraud, not yet reported."""
        looks_good = (self._passed & ~self._missed)[checks].astype(float)
        found = weighted_share(looks_good, 1 / self._outcomes.spot_check_probabilities[checks])
        if_fraud = (1 - self._costs.catch_rate) * (1 - self._share_of_misses_reported(checks))
        if_good = 1 - self._costs.false_alarm_rate
        return found and found.mapped(
            lambda rate: min(max((rate - if_fraud) / (if_good - if_fraud), 0.0), 1.0)
        )

    def _share_of_misses_reported(self, rows: Flags) -> float:
        """If no row of these went through, it is that of all the reviews."""
        rows = rows & self._passed if (rows & self._passed).any() else self._outcomes.reviewed
        weights = self._outcomes.probabilities[rows] + 1e-9
        return float(np.average(self._reported[rows], weights=weights)) if rows.any() else 0.0


def _warnings(history: History, config: Config, total: Period, weeks: list[Period]) -> list[str]:
    found = []
    for each in [total, *weeks]:
        if each.good_declined and each.good_declined.interval[0] > each.good_declined_expected:
            low, high = each.good_declined.interval
            found.append(
                f"Spot checks show that {low:,.0f} to {high:,.0f} good payments were declined from "
                f"{each.first_day} to {each.last_day}, where the scores expected "
                f"{each.good_declined_expected:,.0f}. A pattern may have turned good. Look at the "
                "spot checks with a verdict of good, and retrain with --decisions."
            )
    found = found[-1:]  # The latest is the one to act on.
    if not config.costs:
        found.append(
            "There are no [costs], so a fraud is taken to lose its amount, and nothing else to "
            "cost anything. Give a --config or --store that has them."
        )
    if np.isnan(history.labels[~history.is_settled_by_desk]).all():
        found.append(
            f"No payment has a label in {config.columns.label!r}, so no loss is known yet. Give "
            "the chargebacks as --labels."
        )
    elif not history.maturity:
        found.append(
            "There is no `maturity` under [labels], so a payment that is labelled good is taken to "
            "stay so. If chargebacks are still coming, the projection is too low."
        )
    return found
