"""`train`, on small synthetic histories."""

import json
import multiprocessing
import random
from functools import partial

import numpy as np
import polars as pl
import pytest

import casegate
from casegate_engine.model.bundle.format import pack
from casegate_engine.model.bundle.store import Store
from casegate_engine.schema.settings import LearnedSpelling
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.synthetic import synthesise
from tests.support.commands import as_lines, run
from tests.support.exports import PLAIN, ROWS, SMALL_DESK, Export

DAY = 86_400
DESK = "[desk]\nanalysts = 3\n"
OWN_MODEL = '[columns]\nprobability = "score"\n' + DESK
FRAME = synthesise(9, 700)[0]
SCORED = FRAME.with_columns(score=0.002 * pl.col("C1") ** 2 / (1 + 0.002 * pl.col("C1") ** 2))


@pytest.fixture
def train(tmp_path):
    def train(frame, *options, config=DESK, status=0, **csv):
        frame.write_csv(tmp_path / "rows.csv", **csv)
        (tmp_path / "desk.toml").write_text(config)
        where = ["--config", tmp_path / "desk.toml", "--store", tmp_path / "store"]
        return run("train", tmp_path / "rows.csv", *where, "--json", *options, status=status)

    train.store = Store(tmp_path / "store")
    return train


@pytest.mark.long
def test_the_same_rows_give_the_same_bundle_however_they_are_saved(train):
    first = train(FRAME).json
    messy = (
        FRAME.sample(fraction=1, shuffle=True, seed=1).select(FRAME.columns[::-1]).rename(str.upper)
    )
    assert train(messy, separator=";").json["bundle"] == first["bundle"]
    # With decimal commas, it differs only in remembering them for live events.
    commas = train.store.load(train(messy, separator=";", decimal_comma=True).json["bundle"])
    assert commas.manifest.spelling.decimals["transactionamt"] == ","
    assert pack(commas.amended(spelling=LearnedSpelling()))[0] == first["bundle"]
    assert train(FRAME.head(-1)).json["bundle"] != first["bundle"]
    assert first["auc"] > 0.75
    assert train.store.desks() == {}


def test_it_does_not_learn_from_leaks_ids_or_clocks(train):
    rows = pl.int_range(pl.len())
    frame = FRAME.with_columns(
        scenario=pl.col("isFraud") * (1 + rows % 3),
        disputed_on=pl.when(pl.col("isFraud") == 1).then(rows),
        CustomerID=rows % 50,
        day=pl.col("TransactionDT") // DAY,
        receipt=pl.format("r{}", rows * 7919 % 100_003),
        amount_paid=rows % 7,
        ignored=rows % 3,
        TerminalID=rows % 9,
    )
    ran = train(frame, config='[columns]\nignore = ["ignored"]\nkeep = ["TerminalID"]\n' + DESK)
    kept = set(FRAME.columns) - {"TransactionID", "TransactionDT", "isFraud"}
    assert set(ran.json["features"]) == kept | {"amount_paid", "TerminalID"}
    for warning in (
        "'scenario' gives the label away",
        "'day' only counts time",
        "'CustomerID' is an id",
    ):
        assert warning in ran.err


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (FRAME.head(200), "at least 100 rows over 20 hours"),
        (FRAME.with_columns(isFraud=0), "marks 0 of"),
        (FRAME.drop("isFraud"), "No row has a label"),
        (FRAME.with_columns(TransactionAmt=-1), "nothing to choose from"),
        (FRAME.with_columns(isFraud=pl.col("TransactionID") % 2), "fraud rate is about 50%"),
        (
            FRAME.with_columns(pl.from_epoch(pl.col("TransactionDT") + 10**9).dt.date()),
            "no times of day",
        ),
    ],
)
def test_a_history_that_cannot_teach_is_refused_and_leaves_no_store(train, frame, cause):
    assert cause in train(frame, status=2).err
    assert not train.store.path.exists()


def test_a_desk_too_large_is_refused_before_the_file_is_read(train):
    assert "states" in train(pl.DataFrame(), config="[desk]\nanalysts = 900", status=2).err


def test_an_empty_class_and_a_gap_of_days_give_a_sound_bundle(train):
    whole = train(SCORED, config=OWN_MODEL).json
    days = pl.col("TransactionDT") // DAY
    frame = SCORED.filter(pl.col("TransactionAmt") < 500, ~days.is_between(4, 6))
    ran = train(frame, "--publish", config=OWN_MODEL)
    assert "class 'high_val'" in ran.err
    assert "outages" in ran.err
    rates = train.store.choose(None).rates.mean(axis=1)
    np.testing.assert_allclose(
        rates, train.store.load(whole["bundle"]).rates.mean(axis=1) * [1, 1, 0], rtol=0.1
    )
    event = {"TransactionID": 1, "TransactionDT": 1, "TransactionAmt": 9000, "score": 0.09}
    [decision] = run("decide", "--store", train.store.path, stdin=as_lines([event])).records
    assert (decision["class"], decision["decision"], decision["price"]) == (
        "high_val",
        "accept",
        810,
    )


@pytest.mark.parametrize(
    "method",
    [
        "order-stats --clusters 5 --time-step 60",
        "discrete --time-step 60",
        "average-class",
        "stationary",
        "grid",
    ],
)
def test_every_kind_of_table_can_be_served(train, tmp_path, method):
    trained = train(
        SCORED.drop("isFraud"), "--publish", "--method", *method.split(), config=OWN_MODEL
    ).json
    assert (trained["method"], trained["auc"]) == (method.split()[0], None)
    events = run("feed", tmp_path / "rows.csv", "--config", tmp_path / "desk.toml").out.encode()
    records = run(
        "decide", "--store", train.store.path, "--completions", "simulated", stdin=events
    ).records
    reviewed = sum(record["price"] for record in records if record["event"] == "completion")
    assert reviewed / 9 == pytest.approx(trained["value"], rel=0.15)


def test_late_labels_are_not_trusted_but_their_rows_still_count(train):
    recent = pl.col("TransactionDT") >= 8 * DAY
    wrong = FRAME.with_columns(isFraud=pl.when(recent).then(0).otherwise("isFraud"))
    options = ["--last-days", 5, "--label-delay", 2]
    bundle = train(FRAME, *options).json["bundle"]
    assert train(wrong, *options).json["bundle"] == bundle
    facts = train.store.load(bundle).manifest.history
    assert (facts.fitted_days, facts.days) == ((3, 4, 5, 6, 7), (3, 4, 5, 6, 7, 8, 9))


def test_review_times_are_learned_with_expired_cases_censored(train, tmp_path):
    rng, records = random.Random(0), [{"event": "decision"}]
    for seq in range(4000):
        seconds = rng.expovariate(1 / 5000)  # A quarter outlast the 7,200 s at which they expire.
        outcome = "completed" if seconds < 7200 else "expired"
        record = {"event": "completion", "desk": "default", "seq": seq, "class": "low_val"}
        records.append(record | {"outcome": outcome, "seconds": min(seconds, 7200)})
    records += [records[1] | {"desk": "other", "seconds": 1e8}, *records[:9], b"{oops"]
    (tmp_path / "done.jsonl").write_bytes(as_lines(records))
    ran = train(SCORED, "--completions", tmp_path / "done.jsonl", config=OWN_MODEL)
    means = ran.json["mean_review_seconds"]
    assert means == {"low_val": pytest.approx(5000, rel=0.04), "med_val": 3600, "high_val": 10_800}
    assert train.store.load(ran.json["bundle"]).config.review_seconds == list(means.values())
    assert f"line {len(records)}" in ran.err


def test_if_better_publishes_the_better_keeps_the_current_and_says_why(train):
    gated = ["--publish", "--if-better"]
    blind = '[columns]\nignore = ["C1", "D1", "ProductCD", "P_emaildomain"]\n' + DESK
    first = train(FRAME, "--days", "1..4", *gated, config=blind).json
    assert (first["published"], first["reason"]) == (True, "the desk has no bundle yet")

    better = train(FRAME, *gated).json
    assert better["published"]
    assert "3 held-out days, the candidate catches" in better["reason"]
    assert train.store.load(better["bundle"]).manifest.history.days == (1, 2, 3, 4, 5, 6)

    for frame, config, why in (
        (FRAME, blind, "log losses"),
        (FRAME.head(4000), blind, "was fitted on"),
    ):
        worse = json.loads(train(frame, *gated, config=config, status=3).out)
        assert not worse["published"]
        assert why in worse["reason"]
    assert "wait for later labels" in worse["reason"]
    assert train.store.current("default") == better["bundle"]


def test_learning_that_reviews_are_slower_does_not_lose_the_gate(train):
    classes = '[[classes]]\nname = "all"\nmean_review_seconds = {}\n'.format
    train(SCORED, "--days", "1..6", "--publish", config=OWN_MODEL + classes(600))
    assert train(SCORED, "--publish", "--if-better", config=OWN_MODEL + classes(3000)).json[
        "published"
    ]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_told_to_use_spawn_and_does_not_hang(tmp_path):
    export = Export(tmp_path).save(ROWS)
    export.config.write_text(PLAIN + SMALL_DESK)
    train = partial(casegate.train, export.file, config=export.config, store=export.store)
    train()
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(CasegateError, match="spawn"),
    ):
        pool.apply_async(train).get(30)
