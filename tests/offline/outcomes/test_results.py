"""`casegate results`, on simulated desks whose truth is known."""

from collections import Counter

import numpy as np
import polars as pl
import pytest

import casegate
from tests.support.browser import assert_fits, watched_page
from tests.support.commands import run
from tests.support.interface import assert_keeps_released
from tests.support.live_desk import (
    COLUMNS,
    CURVE,
    DESK,
    Files,
    decide_live,
    stopped_ids,
    teams_table,
    true_rows,
)
from tests.support.scored import COSTS, DAY, MONDAY

pytestmark = pytest.mark.long

OWN = COLUMNS + 'probability = "p"\n' + DESK + COSTS + "review_fee = 0.5\n"
CHECKED = OWN + f"[labels]\nmaturity = {CURVE}\n[spot_checks]\nshare = 0.3\n"


def team_with(folder, config):
    team = Files(folder, config).save(true_rows(3, 300), keep=["p"])
    team.run("train", "--publish")
    return team


def results_of(team, rows, *, late=True, catch_rate=0.9, seed=0):
    records = decide_live(team.store, rows, catch_rate, seed)
    team.save(teams_table(rows, records, late), records, keep=["p"])
    return casegate.results(team.rows, decisions=team.decisions, store=team.store), records


def truth_of(rows, records):
    missed = rows.filter(pl.col("fraud") == 1, ~pl.col("id").is_in(stopped_ids(records)))
    reviews = sum(each["action"] == "review" for each in records)
    covered = [
        int(each["id"])
        for each in records
        if each["action"] == "decline" and each.get("spot_check_probability")
    ]
    return {
        "lost_projected": missed["amount"].sum() + 15 * len(missed) + 0.5 * reviews,
        "frauds_projected": len(missed),
        "good_declined": len(rows.filter(pl.col("id").is_in(covered), pl.col("fraud") == 0)),
    }


def test_with_every_label_in_the_figures_are_plain_counts(tmp_path):
    team, rows = team_with(tmp_path, OWN), true_rows(10, 300, seed=1)
    found, records = results_of(team, rows, late=False)
    total, truth = found["total"], truth_of(rows, records)
    assert total["lost_so_far"] == pytest.approx(truth["lost_projected"])
    assert total["lost_projected"]["interval"] == [total["lost_so_far"]] * 2
    assert total["frauds_so_far"] == truth["frauds_projected"] > 0
    verdicts = Counter(each.get("verdict") for each in records)
    assert total["hit_rate"]["value"] == verdicts["fraud"] / (verdicts["fraud"] + verdicts["good"])
    assert [(w["first_day"], w["last_day"]) for w in found["weeks"]] == [
        ("2024-04-01", "2024-04-07"),
        ("2024-04-08", "2024-04-10"),
    ]
    assert sum(each["lost_so_far"] for each in found["weeks"]) == pytest.approx(
        total["lost_so_far"]
    )
    assert [each["name"] for each in found["bundles"]] == [records[0]["bundle"]]

    assert_keeps_released("results", found)
    assert total["good_declined"] is None
    report = tmp_path / "results.html"
    ran = team.run("results", "--decisions", team.decisions, "--report", report)
    for text in (ran.out, report.read_text()):
        assert f"How many of its {total['declined']} declines were good payments is unknown" in text
        assert f"lost {total['lost_so_far']:,.0f} so far" in text
    assert team.run("results", "--decisions", team.decisions, "--json").json == found


def test_the_intervals_hold_the_truth_in_nine_runs_of_ten(tmp_path):
    """The scores are off by a factor, and the analysts are worse than the costs say."""
    team, held, runs, widths = team_with(tmp_path, CHECKED), Counter(), 60, []
    for seed in range(runs):
        rows = true_rows(28, 200, seed).with_columns(pl.col("p") * (0.7 + 0.1 * (seed % 5)))
        found, records = results_of(team, rows, catch_rate=0.85, seed=seed)
        total, truth = found["total"], truth_of(rows, records) | {"catch_rate": 0.85}
        for name, value in truth.items():
            low, high = total[name]["interval"]
            held[name] += low <= value <= high
        widths.append(np.ptp(total["lost_projected"]["interval"]) / truth["lost_projected"])
        assert total["lost_so_far"] < truth["lost_projected"]
    assert min(held.values()) >= 0.9 * runs, held
    assert np.median(widths) < 1.1, "An interval can hold the truth by saying nothing."


def test_spot_checks_expose_a_pattern_that_has_turned_good(tmp_path):
    team, rows = team_with(tmp_path, CHECKED), true_rows(21, 500, seed=2)
    assert not results_of(team, rows)[0]["warnings"]
    turned = (pl.col("risk") > 0.97) & (pl.col("at") >= MONDAY + 14 * DAY)
    found, _ = results_of(team, rows.with_columns(pl.col("fraud") * ~turned))
    [warning] = found["warnings"]
    assert "good payments were declined from 2024-04-15 to 2024-04-21" in warning
    last = found["weeks"][-1]
    assert last["good_declined"]["value"] > 0.9 * last["declines_covered"]


def test_decisions_of_other_days_get_a_message(tmp_path):
    team = team_with(tmp_path, OWN)
    results_of(team, true_rows(2, 100))
    team.save(true_rows(9, 100).filter(pl.col("id") > 500), keep=["p"])
    ran = run("results", team.rows, "--decisions", team.decisions, "--store", team.store, status=2)
    assert "covers the days 2024-04-01..2024-04-02" in ran.err


def test_the_report_fits_a_phone_with_a_large_teams_figures(tmp_path, tool):
    team, report = team_with(tmp_path, CHECKED), tmp_path / "results.html"
    results_of(team, true_rows(10, 300, seed=1))
    team.run("results", "--decisions", team.decisions, "--report", report)
    with watched_page(tool("chromium"), report.as_uri()) as page:
        page.goto(report.as_uri())
        page.locator("td.figure").evaluate_all("all => all.forEach(e => e.prepend('1,234,'))")
        assert_fits(page)
