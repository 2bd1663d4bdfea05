"""Profiles from a file: the same in training as live, and never from the future."""

import numpy as np
import polars as pl
import pytest

from casegate_engine.model.bundle.store import Store
from casegate_engine.model.profiles.store import ProfileStore
from casegate_engine.pipeline.decider import Decider
from casegate_offline.evaluation.profiling import profile_statistics
from casegate_offline.evaluation.scoring import score
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.loading import read_history
from casegate_offline.history.settings import read_config
from casegate_offline.history.synthetic import synthesise, with_entities
from tests.support.commands import as_batch, run

DAY = 86_400


def with_card_testing(frame):
    """Twice a day, eight cards are tried at one merchant within a minute."""
    tries = pl.int_range(192, eager=True)
    bursts = frame.sample(192, seed=0).with_columns(
        TransactionID=tries,
        TransactionDT=DAY + 9000 + tries // 8 * DAY // 2 + tries % 8 * 7,
        isFraud=pl.lit(1, int),
        merchant_id=pl.format("m{}", tries // 8),
    )
    return pl.concat([frame, bursts])


COLUMNS = ["TransactionID", "TransactionDT", "TransactionAmt", "isFraud", "card_id", "merchant_id"]
FRAME = with_card_testing(with_entities(synthesise(12, 600)[0]).select(COLUMNS))
PROFILES = """
[columns]
ignore = ["merchant_id"]
[desk]
analysts = 2
auto_review = 2
[[profiles]]
name = "card"
columns = ["card_id"]
[[profiles]]
name = "merchant"
columns = ["merchant_id"]
"""
LABELS = "[labels]\nafter_days = 1\n"
TIME = pl.col("TransactionDT")


def saved(folder, frame=FRAME, config=PROFILES + LABELS):
    frame.write_csv(folder / "rows.csv")
    (folder / "c.toml").write_text(config)
    return [folder / "rows.csv", "--config", folder / "c.toml"]


def statistics(files, days):
    config = read_config(files[2])
    found = profile_statistics(read_history(HistoryFile(files[0], None, days), config), config)
    return np.hstack([found["card"], found["merchant"]])


@pytest.fixture(scope="module")
def profiled(tmp_path_factory):
    files = saved(folder := tmp_path_factory.mktemp("profiled"))
    trained = run("train", *files, "--days", "2..9", "--store", folder, "--publish", "--json").json
    return files, Store(folder), trained


def test_profiles_see_what_single_rows_cannot(profiled):
    _, store, trained = profiled
    assert trained["auc"] > 0.8
    assert "merchant: payments in the last minute" in trained["features"]
    assert "merchant: new cards in the last hour" in trained["features"]
    assert sum(store.choose(None).manifest.fit.importances) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("batch", [37, 5000])
def test_every_statistic_is_the_same_live_as_in_training(profiled, batch, monkeypatch):
    files, store, _ = profiled
    events = run("feed", *files, "--days", "10..12", "--warm-up").out.encode().splitlines()
    expected, live, advance = statistics(files, "10..12"), [], ProfileStore.advance
    bundle = store.choose(None)
    offline = score(read_history(HistoryFile(files[0], None, "10..12"), bundle.config), bundle)

    def spy(*arguments):
        live.append(np.hstack(list((found := advance(*arguments)).values())))
        return found

    monkeypatch.setattr(ProfileStore, "advance", spy)
    decider, records = Decider(store), []
    for start in range(0, len(events), batch):
        part = events[start : start + batch]
        result = decider.process(as_batch(part))
        records += result.records
        assert not result.notices
    np.testing.assert_array_equal(np.vstack(live), expected)
    scores = [each.probability for each in records if hasattr(each, "probability")]
    assert scores == offline.days.probabilities.tolist()


def test_later_rows_and_labels_that_are_not_yet_known_change_nothing(profiled, tmp_path):
    def changed(**columns):
        return statistics(saved(tmp_path, FRAME.with_columns(**columns)), "8")

    def flipped_from(day):
        return pl.when(day * DAY <= TIME).then(1 - pl.col("isFraud")).otherwise("isFraud")

    before = statistics(profiled[0], "8")
    later_cards = pl.when(TIME >= 9 * DAY).then(pl.lit("c1")).otherwise("card_id")
    np.testing.assert_array_equal(changed(isFraud=flipped_from(8), card_id=later_cards), before)
    assert not np.array_equal(changed(isFraud=flipped_from(7.5)), before, equal_nan=True)


def test_with_shuffled_labels_there_is_nothing_to_learn(tmp_path):
    shuffled = (pl.int_range(pl.len()) % 6 == 0).cast(int).shuffle(seed=1)
    files = saved(
        tmp_path, FRAME.with_columns(isFraud=shuffled), PROFILES + "[labels]\nafter_days = 0"
    )
    trained = run("train", *files, "--store", tmp_path, "--json").json
    assert trained["auc"] == pytest.approx(0.5, abs=0.035)
    assert len(Store(tmp_path).load(trained["bundle"]).manifest.fit.dropped_groups) >= 5


def test_without_labels_in_the_configuration_no_feature_uses_any(tmp_path):
    def without(frame):
        return statistics(saved(tmp_path, frame, PROFILES), "8")

    np.testing.assert_array_equal(without(FRAME), without(FRAME.with_columns(isFraud=1)))


ROWS = """TransactionID,TransactionDT,TransactionAmt,isFraud,card_id,merchant_id,disputed
1,2024-04-01 10:00,5,1,6011000990139424123,m,2024-04-01
2,2024-04-01 23:00,5,0,6011000990139424124,m,
3,2024-04-02 09:00,5,1,,m,
4,2024-04-03 09:00,5,0,7,m,
"""


@pytest.mark.parametrize(
    ("labels", "options", "sent"),
    [
        ("after_days = 1", [], "1 2 3 fraud:1 clean:2 4"),
        ('after_days = 0\nreported = "fraud"', [], "1 fraud:1 2 3 fraud:3 4"),
        ('time = "disputed"', [], "1 2 fraud:1 3 4"),
        ("after_days = 1", ["--days", "2024-04-03"], "fraud:1 clean:2 4"),
        ("after_days = 0.5", ["--days", "2024-04-02", "--warm-up"], "r:1 fraud:1 r:2 3"),
        ("after_days = 0.5", ["--days", "..2024-04-02", "--warm-up-only"], "r:1 fraud:1 r:2 r:3"),
    ],
)
def test_feed_sends_each_label_when_it_became_known(tmp_path, labels, options, sent):
    files = saved(tmp_path, config=f"{PROFILES}[labels]\n{labels}")
    files[0].write_text(ROWS)
    events = run("feed", *files, *options).records

    def short(event):
        kind = {None: "r:", True: "fraud:", False: "clean:"}[event.get("fraud")]
        return kind * ("_event" in event) + str(event.get("transaction", event)["TransactionID"])

    assert " ".join(map(short, events)) == sent
    first = events[0].get("transaction", events[0])
    assert (first["card_id"], first["merchant_id"]) == ("6011000990139424123", "m")
    assert ("disputed" in first) == ("disputed" not in labels)
