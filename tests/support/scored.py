"""Synthetic histories that carry their true probability, `p`, so that no classifier is fitted."""

import numpy as np
import polars as pl

from tests.support.commands import run

DAY = 86_400
#: 2024-04-01, a Monday.
MONDAY = 1_711_929_600
OWN = '[columns]\nid = "id"\ntime = "at"\namount = "amount"\nlabel = "fraud"\nprobability = "p"\n'
ONE_CLASS = '[[classes]]\nname = "all"\nmean_review_seconds = 1200\n'
COSTS = "[costs]\nfraud_fee = 15\ndecline_share = 0.3\ncatch_rate = 0.9\n"


def scored_rows(days, by_weekday=(800,) * 7, seed=0):
    """Busier by day than by night. About 6% are fraud."""
    random = np.random.default_rng(seed)
    volumes = random.poisson(np.resize(by_weekday, days))
    rows = volumes.sum()
    times = np.sort(np.repeat(np.arange(days), volumes) + random.beta(2, 1.6, rows))
    p = random.beta(0.35, 5.5, rows).round(5)
    amounts = random.lognormal(4, 0.8, rows).round(2)
    columns = {
        "id": np.arange(rows),
        "at": (MONDAY + times * DAY).round(),
        "amount": amounts,
        "p": p,
    }
    return pl.DataFrame(columns | {"fraud": (random.random(rows) < p).astype(int)})


class Team:
    """A history, a configuration and a store in one folder."""

    def __init__(self, folder):
        self.rows, self.config = folder / "rows.csv", folder / "casegate.toml"
        self.store = ["--store", folder / "store"]

    def train(self, frame, config, *options, status=0):
        frame.write_csv(self.rows)
        self.config.write_text(config)
        files = [self.rows, "--config", self.config, *self.store]
        return run("train", *files, "--publish", "--json", *options, status=status)

    def replay(self, days, *options):
        return run("replay", self.rows, *self.store, "--days", days, *options)
