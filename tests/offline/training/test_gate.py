"""`train --if-better`, on pairs of bundles whose true order is known."""

import json
from functools import cache

import polars as pl
import pytest

from casegate_engine.model.bundle.store import Store
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.loading import read_history
from casegate_offline.training.gate import judge
from tests.support.scored import COSTS, DAY, MONDAY, ONE_CLASS, OWN, Team, scored_rows

pytestmark = pytest.mark.long

P = pl.col("p")
ROWS = scored_rows(9, (3000,) * 7).with_columns(
    inflated=(P * 1.2).clip(0, 1),
    deflated=P / 1.2,
    noisy=(P + P.shuffle(1)) / 2,
)


def config(score="p", desk="", costs=""):
    return OWN.replace('"p"', f'"{score}"') + f"[desk]\nanalysts = 2\n{desk}\n" + ONE_CLASS + costs


@pytest.fixture(scope="module")
def replaces(tmp_path_factory):
    """Each configuration is trained once on three days, and judged on the next six."""

    @cache
    def trained(settings):
        team = Team(tmp_path_factory.mktemp("team"))
        team.train(ROWS, settings, "--days", "..2024-04-03")
        bundle = Store(team.store[1]).choose(None)
        return bundle, read_history(HistoryFile(team.rows, days="2024-04-04.."), bundle.config)

    return lambda candidate, current: judge(trained(candidate), trained(current)).publish


@pytest.mark.parametrize("costs", ["", COSTS], ids=["no costs", "costs"])
@pytest.mark.parametrize("worse", ["inflated", "deflated", "noisy"])
def test_true_scores_replace_worse_ones_and_are_never_replaced_by_them(replaces, worse, costs):
    good, bad = config(costs=costs), config(worse, costs=costs)
    assert replaces(good, bad)
    assert not replaces(bad, good)


@pytest.mark.parametrize(
    ("auto_review", "costs"),
    [(0.0002, ""), (0.08, ""), (0.02, COSTS)],
    ids=["all", "more", "costs"],
)
def test_sending_more_to_auto_earns_nothing(replaces, auto_review, costs):
    greedy = config(desk=f"auto_review = {auto_review}", costs=costs)
    assert not replaces(greedy, config(costs=costs))
    assert replaces(config(costs=costs), greedy)


def test_with_own_probabilities_and_late_labels_the_next_night_is_judged(tmp_path):
    team, rows, delay = Team(tmp_path), scored_rows(24), ["--label-delay", 14, "--if-better"]
    team.train(rows.filter(pl.col("at") < MONDAY + 23 * DAY), config(), *delay)
    result = json.loads(team.train(rows, config(), *delay).out)
    assert "on 3 held-out days" in result["reason"]


def test_a_window_that_is_all_held_out_is_refused_with_the_remedy(tmp_path):
    team = Team(tmp_path)
    team.train(scored_rows(9), config())
    ran = team.train(scored_rows(9), config(), "--if-better", "--last-days", 3, status=2)
    assert "Raise --last-days" in ran.err
