"""What planning the wait earns on the real days, against a tuned priority queue.

The classifier is the same for every team, so it is fitted once.
"""

import time
from functools import partial
from itertools import product
from unittest import mock

import msgspec

from benchmarks.real_days import RealDays, arguments, report
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.config import Config
from casegate_engine.values.daytime import HOUR
from casegate_offline.backtest.contenders import Contender, cutoff_baselines
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import score
from casegate_offline.history.loading import read_history
from casegate_offline.progress import silent
from casegate_offline.training import pipeline
from casegate_offline.training.sampling import sample_of

QUICK = [
    {"name": "small", "below": 150, "mean_review_seconds": 240},
    {"name": "large", "mean_review_seconds": 480},
]
TEAMS: dict[str, dict[str, object]] = {
    "office": {"shifts": [{"from": "14:00", "to": "22:00", "analysts": 6}], "classes": QUICK},
    "all hours": {"desk": {"analysts": 2}, "classes": QUICK},
    "the paper's": {},
}
FEES = (0.0, 0.25)


def config_of(team: str, wait_seconds: float, fee: float | None) -> Config:
    """With no fee, there are no costs at all."""
    settings = dict(TEAMS[team])
    settings["desk"] = {"max_wait_seconds": wait_seconds, **settings.get("desk", {})}
    if fee is not None:
        settings["costs"] = {"fraud_fee": 15, "hold_fee_per_hour": fee}
    return msgspec.convert(settings, Config)


class Trials:
    def __init__(self, days: RealDays, draws: int) -> None:
        self._training = read_history(days.file("1..14"), Config())
        self._test, self._seeds = read_history(days.file("15..28"), Config()), range(draws)
        self._classifier = pipeline.fit_classifier(sample_of(self._training), Config(), silent)
        self._scores = score(self._test, self._train(Config())).days.probabilities

    def _train(self, config: Config) -> Bundle:
        with mock.patch.object(pipeline, "fit_classifier", return_value=self._classifier):
            return pipeline.build_bundle(self._training, config)

    def run(self, config: Config) -> dict[str, dict[str, float]]:
        """By policy: the expected savings less fees, the loss by the labels, and the hours held."""
        bundle, days = self._train(config), ScoredDays(self._test, self._scores, config)
        contenders = {"published": Contender(days, partial(policies.published, bundle=bundle))}
        found = {}
        for name, each in (contenders | cutoff_baselines(days, bundle)).items():
            result = each.play(self._seeds).result(config.costs)
            fees = result.hours_held_per_day * HOUR * config.hold_fee_per_second
            found[name] = {
                "saved": round(result.expected_per_day - fees),
                "lost": round(result.loss_per_day or 0),
                "hours": round(result.hours_held_per_day),
            }
        return found


def training_seconds(days: RealDays, config: Config) -> float:
    started = time.monotonic()
    pipeline.build_bundle(read_history(days.file("1..14"), config), config)
    return time.monotonic() - started


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--draws", type=int, default=3, help="of review times")
    parser.add_argument("--part", choices=["no fee", "fee", "short", "training"], help="only this")
    options = parser.parse_args()
    days = RealDays(options.data, options.work)
    trials = Trials(days, options.draws)
    for fee, team, hours in product(FEES, TEAMS, (0, 1, 4, 24)):
        if options.part in (None, "fee" if fee else "no fee") and (hours or not fee):
            found = trials.run(config_of(team, hours * HOUR, fee))
            report("waiting", team=team, hours=hours, fee=fee, **found)
    for minutes in (0, 5, 15) if options.part in (None, "short") else ():
        report(
            "short waits",
            minutes=minutes,
            **trials.run(config_of("the paper's", 60 * minutes, None)),
        )
    for team in TEAMS if options.part in (None, "training") else ():
        without, waiting = (
            training_seconds(days, config_of(team, h * HOUR, 0.25)) for h in (0, 24)
        )
        report("training", team=team, without=without, waiting=waiting, ratio=waiting / without)


if __name__ == "__main__":
    main()
