"""Runs a desk over past days as a live team would, retraining on only what it would have known.

1. The desk decides the payments, ten minutes at a time, with its profiles as they then are.
2. Each review ends in a verdict, drawn from the truth by the catch and false alarm rates.
3. A stopped payment is never charged back. Any other label comes when `[labels]` says.
4. Every so many days, a candidate is trained on the team's table and the desk's decisions, and
   the gate says whether it replaces the current bundle.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.fast_path import FastPath
from casegate_engine.desk.inputs import Tick
from casegate_engine.desk.recorder import Output
from casegate_engine.desk.state import CompletionRule, DeskState, draw
from casegate_engine.model.bundle.format import Bundle, pack
from casegate_engine.schema.records import Decision
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_engine.values.daytime import BIN_SECONDS, DAY, day_name
from casegate_engine.values.errors import CasegateError
from casegate_offline.backtest.contenders import Contender
from casegate_offline.backtest.results import Retraining
from casegate_offline.evaluation.profiling import profile_events
from casegate_offline.evaluation.scored_days import Draw, ScoredDays
from casegate_offline.history.history import Fate, History
from casegate_offline.history.labels.maturity import with_maturity
from casegate_offline.history.labels.outcomes import Outcomes, with_outcomes
from casegate_offline.progress import Progress, silent
from casegate_offline.training.gate import judge
from casegate_offline.training.pipeline import build_bundle
from casegate_offline.training.window import Window


@dataclass(frozen=True)
class Schedule:
    every_days: int
    window: Window


def schedule_of(every_days: int | None, last_days: int | None, label_delay: int) -> Schedule | None:
    if every_days is None:
        if last_days or label_delay:
            raise CasegateError(
                "In a replay, --last-days and --label-delay are for retraining. Add "
                "--retrain-every."
            )
        return None
    if every_days < 1:
        raise CasegateError(f"retrain_every is {every_days}. Give 1 or more days.")
    return Schedule(every_days, Window(last_days, label_delay))


@dataclass(frozen=True)
class Walk:
    """What the desk did. Each array has an entry for every row that it decided."""

    probabilities: Floats
    #: As in a `Draw`.
    opened: Floats
    waited: Floats
    #: The bundles that it ran, and the place among them of the one that decided each row.
    bundles: list[Bundle]
    bundle_of_row: Integers
    retrainings: list[Retraining]

    def contender(self, days: ScoredDays) -> Contender:
        """`days` must have this walk's probabilities."""
        return Contender(
            days.with_spot_checks,
            lambda own, _: Draw(self.opened[own.eligible], self.waited[own.eligible]),
        )


class WalkForward:
    """Rows are numbered as in the whole file, since the earlier ones are for training."""

    def __init__(self, history: History, bundle: Bundle, schedule: Schedule, seed: int) -> None:
        assert history.whole is not None
        self._rows = slice(int(history.places_in_whole[0]), int(history.places_in_whole[-1]) + 1)
        self._config, self._schedule, self._seed = bundle.config, schedule, seed
        whole = replace(history.whole.take(slice(self._rows.stop)), whole=None)
        self._known_at = self._report_times(whole)
        labelled_at = np.maximum(whole.labelled_at, self._known_at)
        self._whole = whole = replace(whole, labelled_at=labelled_at)
        state = DeskState("replay", bundle.id, bundle.id)
        self._desk = Desk(state, bundle, CompletionRule("simulated", seed))
        self._desk.keep_profiles()
        self._row_of = {id_: row for row, id_ in enumerate(history.ids, self._rows.start)}
        self.outcomes = Outcomes.blank(len(whole))
        self._opened = np.full(len(whole), np.nan)
        #: The rows whose labels reach the profiles, in that order, and how many have.
        order = np.argsort(whole.labelled_at, kind="stable")
        self._label_order = order[: np.count_nonzero(~np.isnan(whole.labelled_at))]
        self._label_times, self._labels_taken = whole.labelled_at[self._label_order], 0
        self._new_verdicts: list[int] = []

    def never_charged_back(self, rows: Integers | slice) -> Flags:
        """The rows that look good in the team's table, whatever they were.

        `benchmarks/feedback.py` overrides this and `exported`, for teams that know more or less.
        """
        return self.outcomes.take(rows).stopped

    def exported(self, rows: Integers | slice) -> Outcomes:
        """What the team knows of the desk's decisions on these rows."""
        return self.outcomes.take(rows)

    def run(self, progress: Progress = silent) -> Walk:
        whole, rows, bundles, retrainings = self._whole, self._rows, [self._desk.bundle], []
        self._warm_up()
        days = whole.take(rows).local_days(self._config.desk.timezone)
        periods = (days - days[0]) // self._schedule.every_days
        bundle_of_row = np.zeros(len(days), int)
        for period in _runs(periods, rows.start):
            if period.start > rows.start:
                progress("Walking forward", (period.start - rows.start) / len(days))
                day = day_name(int(days[period.start - rows.start]))
                retrainings.append(self._retrain(period.start, day))
                if self._desk.bundle is not bundles[-1]:
                    bundles.append(self._desk.bundle)
                    bundle_of_row[period.start - rows.start :] += 1
            for part in _runs(whole.times[period] // BIN_SECONDS, period.start):
                self._decide(part)
        self._note(
            self._desk.step(Tick(float(whole.times[-1]) + self._config.desk.max_wait_seconds))
        )
        own = self.outcomes.take(rows)
        return Walk(
            own.probabilities, self._opened[rows], own.waited, bundles, bundle_of_row, retrainings
        )

    def _warm_up(self) -> None:
        earlier = self._whole.times[: self._rows.start] if self._config.profiles else np.empty(0)
        for part in _runs(earlier // BIN_SECONDS, 0):
            self._advance_profiles(part)

    def _decide(self, part: slice) -> None:
        rows, scorer = self._whole.take(part), self._desk.bundle.scorer
        statistics = self._advance_profiles(part) if self._config.profiles else {}
        probabilities = rows.probabilities
        if scorer:
            probabilities = scorer.score(
                scorer.encoder.encode_table(rows, statistics)
            ).probabilities
        self.outcomes.probabilities[part] = probabilities
        columns = rows.times, rows.amounts, probabilities, rows.rule_matches(self._config)
        path = FastPath(self._desk, rows.ids.tolist(), *columns)
        self._note(path.step(len(rows)))
        self._desk.to_describe.clear()

    def _advance_profiles(self, part: slice) -> dict[str, Floats]:
        """First the verdicts and labels that have come since the last part, then its payments."""
        whole, verdicts = self._whole, np.array(self._new_verdicts, int)
        verdicts = verdicts[(self.exported(verdicts).verdicts == 1)]
        taken = int(np.searchsorted(self._label_times, whole.times[part.start]))
        due = self._label_order[self._labels_taken : taken]
        due = due[~self.exported(due).stopped]
        values = np.where(self.never_charged_back(due), 0.0, whole.labels[due])
        if self._config.labels and self._config.labels.reported == "fraud":
            due, values = due[values == 1], values[values == 1]
        self._labels_taken, self._new_verdicts = taken, []
        rows = whole.take(np.concatenate([verdicts, due, np.arange(part.start, part.stop)]))
        is_label = np.arange(len(rows)) < len(verdicts) + len(due)
        rows.labels[is_label] = np.append(np.ones(len(verdicts)), values)
        times = rows.times.copy()
        times[is_label] = np.append(self.outcomes.verdict_times[verdicts], whole.labelled_at[due])
        store = self._desk.profile_store
        events = profile_events(rows, is_label, times, ~is_label)
        return store.advance(store.keys_of(rows, rows.times), events)

    def _note(self, records: list[Output]) -> None:
        outcomes = self.outcomes
        for record in records:
            row = self._row_of[record.id]
            if isinstance(record, Decision):
                outcomes.declined[row] = record.action == "decline"
                outcomes.waited[row] = record.waited
                if record.analyst:
                    outcomes.reviewed[row], self._opened[row] = True, record.time
            elif not np.isnan(truth := np.fmax(self._whole.labels[row], self._whole.assumed[row])):
                costs = self._config.costs
                caught, alarmed = (costs.catch_rate, costs.false_alarm_rate) if costs else (1, 0)
                chance = truth * caught + (1 - truth) * alarmed
                outcomes.verdicts[row] = draw(f"verdict {self._seed}", record.id) < chance
                outcomes.verdict_times[row] = record.time
                if self._config.profiles_take_labels:
                    self._new_verdicts.append(row)

    def _retrain(self, end: int, day: str) -> Retraining:
        current, window, zone = self._desk.bundle, self._schedule.window, self._config.desk.timezone
        history = window.of(self._known_before(end), zone)
        try:
            history, held_out = window.hold_out(history, zone, current)
            candidate = build_bundle(history, self._config)
        except CasegateError as error:  # A nightly job that fails leaves the desk as it is.
            return Retraining(day, None, False, str(error))
        candidate = replace(candidate, id=pack(candidate)[0])
        gate = judge((candidate, held_out), (current, held_out))
        if gate.publish:
            self._note(self._desk.switch(candidate))
        return Retraining(day, candidate.id, gate.publish, gate.reason)

    def _known_before(self, end: int) -> History:
        """The rows before `end`, as `train --decisions` would have read them at that moment."""
        now, rows = float(self._whole.times[end]), slice(end)
        history, settings = self._whole.take(rows), self._config.labels
        truth = np.where(self.never_charged_back(rows), 0.0, history.labels)
        # With a curve, a row counts as good until it is reported. Otherwise it waits to settle.
        wait = settings.after_days or 0.0 if settings and not settings.maturity else 0.0
        settled = (history.times + wait * DAY <= now) & ~np.isnan(truth)
        known = self._known_at[rows] <= now
        labels = np.where(known, truth, np.where(settled, 0.0, np.nan))
        is_sent = (labels == 1) | bool(settings and settings.reported == "all")
        history = replace(
            history,
            labels=labels,
            labelled_at=np.where(is_sent & known, history.labelled_at, np.nan),
            as_of=now,
        )
        history = with_outcomes(history, self.exported(rows), self._config)
        return with_maturity(history, self._config).as_whole()

    def _report_times(self, history: History) -> Floats:
        """As the file says. Otherwise they are drawn from the curve, or follow `after_days`."""
        settings = self._config.labels
        delays = np.full(len(history), settings.after_days or 0.0 if settings else 0.0)
        if history.maturity:
            ages, shares = zip((0.0, 0.0), *history.maturity, strict=True)
            frauds = history.take(history.labels == 1)
            draws = [draw(f"report {self._seed}", id_) for id_ in frauds.ids]
            delays[history.labels == 1] = np.interp(draws, shares, ages, right=np.inf)
        caught_at = np.fmax(history.labelled_at, history.times)
        stated = np.where(history.fates == Fate.CAUGHT, caught_at, history.reported_at)
        return np.where(np.isnan(stated), history.times + delays * DAY, stated)


def _runs(values: Floats | Integers, start: int) -> list[slice]:
    """The runs of equal values, as slices that count from `start`."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [slice(start + first, start + end) for first, end in pairwise(edges) if first < end]
