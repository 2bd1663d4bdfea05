"""What a desk loses when it retrains on a world that its own declines have changed.

The rows are the Fraud Detection Handbook's, which are simulated. Each world starts from the same
bundle, and retrains every week through the gate. Losses are counted by the true labels.
"""

from pathlib import Path

import numpy as np
from msgspec import structs

from benchmarks.real_days import EXAMPLES, arguments, report
from casegate_engine.model.bundle.store import Store
from casegate_engine.schema.settings import DeskSettings
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_offline.backtest.walk_forward import Schedule, WalkForward
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.labels.outcomes import Outcomes
from casegate_offline.history.loading import read_history
from casegate_offline.history.settings import read_config
from casegate_offline.training.job import Job, run_job
from casegate_offline.training.window import Window

WINDOW = Window(last_days=21, label_delay_days=7)


class StoppedCountAsGood(WalkForward):
    """The team forgets --decisions, and its case tool sends no verdicts."""

    def exported(self, rows: Integers | slice) -> Outcomes:
        return Outcomes.blank(len(self.outcomes.declined[rows]))


class EveryLabel(StoppedCountAsGood):
    """Every true label arrives after a week, as a plain backtest assumes."""

    def never_charged_back(self, rows: Integers | slice) -> Flags:
        return np.zeros_like(self.outcomes.declined[rows])


WORLDS = {
    "every label": EveryLabel,
    "chargebacks and verdicts": WalkForward,
    "stopped payments count as good": StoppedCountAsGood,
}


def by_week(losses: Floats) -> Floats:
    """The mean a day in each week, along the last axis. The last week may be short."""
    starts = range(0, losses.shape[-1], 7)
    return np.stack([losses[..., start : start + 7].mean(-1) for start in starts], -1)


def daily_losses(path: Path, work: Path, seeds: range, worlds: list[str]) -> dict[str, Floats]:
    """By world, the loss on each day, as (seeds, days)."""
    costs = read_config(EXAMPLES / "ieee-cis-costs.toml").costs
    config = structs.replace(
        read_config(EXAMPLES / "handbook.toml"), costs=costs, desk=DeskSettings(analysts=2)
    )
    assert costs
    store = Store(work / "feedback")
    trained = run_job(Job(HistoryFile(path, days="..2018-06-28"), config, store, window=WINDOW))
    history = read_history(HistoryFile(path, days="2018-06-29.."), config)
    found = {}
    for name in worlds:
        by_seed = []
        for seed in seeds:
            bundle = store.load(trained.bundle)
            walk = WORLDS[name](history, bundle, Schedule(7, WINDOW), seed).run()
            days = ScoredDays(history, walk.probabilities, config)
            played = walk.contender(days).play(range(seed, seed + 1))
            by_seed.append(losses := played.losses(costs).sum(0))
            report(
                name,
                seed=seed,
                loss_per_day=float(losses.mean()),
                by_week=by_week(losses).round().tolist(),
                published=[each.published for each in walk.retrainings],
            )
        found[name] = np.array(by_seed)
    return found


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("file", type=Path, help="the Handbook's rows from June to August 2018")
    parser.add_argument("--seeds", type=int, default=1, help="of review times and verdicts")
    options = parser.parse_args()
    losses = daily_losses(options.file, options.work, range(options.seeds), list(WORLDS))
    for name, own in losses.items():
        every = losses["every label"]
        report(
            "against every label",
            world=name,
            loss_per_day=float(own.mean()),
            by_week=by_week(own.mean(0)).round().tolist(),
            ratios=(own.mean(1) / every.mean(1)).round(3).tolist(),
            worst_weeks=(by_week(own) / by_week(every)).max(1).round(3).tolist(),
        )


if __name__ == "__main__":
    main()
