"""What sampling costs in money lost, on the Fraud Detection Handbook's simulated rows.

Each bundle is trained on July 24 with the labels known by then, and replayed on the next 21 days.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from msgspec import structs

from benchmarks.real_days import EXAMPLES, arguments, report
from casegate_engine.model.profiles.keys import mix
from casegate_engine.schema.settings import DeskSettings
from casegate_offline.backtest.contenders import Contender
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scoring import score
from casegate_offline.history.day_range import DayRange
from casegate_offline.history.history import History, HistoryFile
from casegate_offline.history.loading import read_history
from casegate_offline.history.settings import read_config
from casegate_offline.training import pipeline, sampling
from casegate_offline.training.window import Window

# The file is too short to be sampled, so these samples are smaller than any that `train` takes.
_SHARES = (0.3, 0.05)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("file", type=Path, help="the Handbook's rows from June to August 2018")
    parser.add_argument("--samples", type=int, default=3, help="of each size")
    options = parser.parse_args()
    costs = read_config(EXAMPLES / "ieee-cis-costs.toml").costs
    config = structs.replace(
        read_config(EXAMPLES / "handbook.toml"), costs=costs, desk=DeskSettings(analysts=2)
    )
    whole = read_history(HistoryFile(options.file), config)
    is_test = DayRange.parse("2018-07-25..").holds(whole.times, "UTC")
    training = Window(label_delay_days=7).of(whole.take(~is_test), "UTC")

    def loss(share: float, seed: int) -> float:
        """Each seed draws other good rows."""
        sample_of = sampling.sample_of

        def drawn(history: History) -> sampling.Sample:
            return sample_of(replace(history, id_hashes=mix(history.id_hashes, np.uint64(seed))))

        with (
            mock.patch.object(sampling, "GOOD_ROWS", int(share * np.sum(training.labels == 0))),
            mock.patch.object(sampling, "LATEST_ROWS", int(min(1, 2 * share) * len(training))),
            mock.patch.object(pipeline, "sample_of", drawn),
        ):
            bundle = pipeline.build_bundle(training, config)
        days = score(whole.take(is_test), bundle).days
        played = Contender(days, partial(policies.published, bundle=bundle)).play(range(10))
        return float(played.result(costs).loss_per_day or 0)

    report(
        "every row", good_rows=int(np.sum(training.labels == 0)), loss_per_day=(full := loss(1, 0))
    )
    for share in _SHARES:
        losses = [loss(share, seed) for seed in range(options.samples)]
        report(
            "sampled",
            share=share,
            losses=np.round(losses).tolist(),
            over_every_row=float(np.mean(losses)) / full,
        )


if __name__ == "__main__":
    main()
