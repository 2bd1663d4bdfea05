"""`train --if-better`, on pairs of bundles whose true order is known."""

import json

import polars as pl
import pytest

import casegate
from tests.support.scored import COSTS, DAY, MONDAY, ONE_CLASS, OWN, Team, scored_rows

P = pl.col("p")
ROWS = scored_rows(9, (3000,) * 7).with_columns(
    inflated=(P * 1.2).clip(0, 1),
    deflated=P / 1.2,
    noisy=(P + P.shuffle(1)) / 2,
)


def config(score="p", desk="", costs=""):
    return OWN.replace('"p"', f'"{score}"') + f"[desk]\nanalysts = 2\n{desk}\n" + ONE_CLASS + costs


def replaces(folder, candidate, current):
    folder.mkdir()
    team = Team(folder)
    team.train(ROWS, current, "--days", "..2024-04-03")
    team.config.write_text(candidate)
    gated = {"publish": True, "if_better": True, "check_days": 6}
    return casegate.train(team.rows, config=team.config, store=team.store[1], **gated)["published"]


@pytest.mark.parametrize("costs", ["", COSTS], ids=["no costs", "costs"])
@pytest.mark.parametrize("worse", ["inflated", "deflated", "noisy"])
def test_true_scores_replace_worse_ones_and_are_never_replaced_by_them(tmp_path, worse, costs):
    good, bad = config(costs=costs), config(worse, costs=costs)
    assert replaces(tmp_path / "correction", good, bad)
    assert not replaces(tmp_path / "regression", bad, good)


@pytest.mark.parametrize(
    ("auto_review", "costs"),
    [(0.0002, ""), (0.08, ""), (0.02, COSTS)],
    ids=["all", "more", "costs"],
)
def test_sending_more_to_auto_earns_nothing(tmp_path, auto_review, costs):
    greedy = config(desk=f"auto_review = {auto_review}", costs=costs)
    assert not replaces(tmp_path / "greedy", greedy, config(costs=costs))
    assert replaces(tmp_path / "back", config(costs=costs), greedy)


def test_with_own_probabilities_and_late_labels_the_next_night_is_judged(tmp_path):
    team, rows, delay = Team(tmp_path), scored_rows(24), ["--label-delay", 14, "--if-better"]
    team.train(rows.filter(pl.col("at") < MONDAY + 23 * DAY), config(), *delay)
    result = json.loads(team.train(rows, config(), *delay).out)
    assert "on 3 held-out days" in result["reason"]
