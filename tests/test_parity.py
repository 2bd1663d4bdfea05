"""A value means the same live as it did in training. Both sides start from the raw text."""

import csv

import polars as pl
import pytest

from casegate_offline.evaluation.scoring import score
from tests.support.exports import PLAIN, ROWS, SECONDS, Export

AMOUNT, TIME = pl.col("amount"), pl.col("time")
EVENT = {"id": "a", "time": "2024-05-09 02:26:50", "amount": 50, "risk": 0.5, "country": "FR"}
EVENT_SECONDS = 1_715_221_610


def written(column, grouping, decimal):
    marks = str.maketrans(",.", grouping + decimal)
    return column.map_elements(lambda n: f"{n:,}".removesuffix(".0").translate(marks), pl.String)


SPELLINGS = {
    "plain": {},
    "german": {
        "amount": written(pl.when(AMOUNT > 1000).then(AMOUNT.round()).otherwise(AMOUNT), ".", ","),
        "risk": written(pl.col("risk"), ".", ","),
        "time": (TIME + pl.duration(days=9)).dt.strftime("%d.%m.%Y %H:%M"),
    },
    "american": {
        "amount": "$" + written(AMOUNT, ",", "."),
        "time": (TIME + pl.duration(days=9)).dt.strftime("%m/%d/%Y %I:%M:%S %p"),
    },
    "milliseconds": {"time": TIME.dt.epoch("ms")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_files_own_text_is_decided_as_it_was_trained_on(tmp_path, spelling):
    export = Export(tmp_path).save(ROWS.with_columns(**SPELLINGS[spelling]), separator=";")
    export.train(PLAIN)
    history = export.read()
    with export.file.open() as file:
        records = export.decide(csv.DictReader(file, delimiter=";")).records
    decisions = [each for each in records if "decision" in each]
    assert history.amounts.sum() == pytest.approx(ROWS["amount"].sum(), rel=1e-3)
    assert [each["amount"] for each in decisions] == history.amounts.tolist()
    assert [each["time"] for each in decisions] == history.times.tolist()
    in_training = score(history, export.bundle).days.probabilities.tolist()
    assert [each["probability"] for each in decisions] == in_training
    assert len(set(in_training)) > 5


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    export = Export(tmp_path_factory.mktemp("plain")).save(ROWS)
    export.train(PLAIN)
    return export


def decided(export, **changes):
    [record] = export.decide([EVENT | changes]).records
    return record


@pytest.mark.parametrize("moment", ["2024-05-09T02:26:50+00:00[UTC]", EVENT_SECONDS * 10**6])
def test_a_time_is_read_as_java_and_as_a_database_write_it(export, moment):
    assert decided(export, time=moment)["time"] == EVENT_SECONDS


def test_namibia_is_a_country_in_any_case_and_inside_an_avro_union(export):
    spellings = ("NA", "na", {"string": "NA"}, None)
    *namibia, missing = (decided(export, country=each)["probability"] for each in spellings)
    assert len(set(namibia)) == 1
    assert namibia[0] > 1.5 * missing


def test_a_feature_that_is_gone_or_unreadable_is_named(export):
    events = [EVENT | {"id": number, "risk": None} for number in range(30)]
    assert "scores without 'risk'" in export.decide(events).err
    assert "cannot read 'risk' = 'high'" in export.decide([EVENT | {"risk": "high"}]).err
    assert "Warning" not in export.decide([EVENT | {"id": number} for number in range(30)]).err


def test_cents_get_a_warning_until_they_are_declared(export, tmp_path):
    cents = [EVENT | {"id": number, "amount": 5000} for number in range(20)]
    assert "amount_scale = 0.01" in export.decide(cents).err
    scaled = Export(tmp_path).save(ROWS.with_columns((AMOUNT * 100).round().cast(int)))
    scaled.train(PLAIN + "amount_scale = 0.01\n")
    ran = scaled.decide(cents)
    assert "Warning" not in ran.err
    assert (ran.records[0]["amount"], ran.records[0]["probability"]) == (
        50,
        decided(export)["probability"],
    )


def test_paths_reach_the_same_values_in_an_export_and_in_nested_events(tmp_path):
    paths = {name: f"data.object.{name}" for name in ("amount", "risk")}
    nested = Export(tmp_path).save(ROWS.rename(paths))
    nested.train(PLAIN.replace('"amount"', '"data.object.amount"'))
    inner = {"data": {"object": {"amount": 70, "risk": 0.99}}}
    record = decided(nested, amount=None, risk=None, **inner)
    assert record["amount"] == 70
    assert (
        record["probability"]
        > 3 * decided(nested, data={"object": {"amount": 70, "risk": 0.1}})["probability"]
    )


def test_a_card_number_names_a_profile_and_is_in_no_bundle_decision_or_log(tmp_path):
    cards = range(4_000_000_066_420_000, 4_000_000_066_420_400, 10)
    frame = ROWS.with_columns(
        cc_num=pl.Series(cards).sample(len(ROWS), with_replacement=True, seed=0)
    )
    export = Export(tmp_path).save(frame)
    assert export.init()["profiles"] == [{"name": "card", "columns": ["cc_num"]}]
    trained = export.train()
    assert "cc_num" not in trained.json["features"]
    events = frame.with_columns(time=SECONDS).head(200).to_dicts()
    ran = export.decide(events)
    stored = [path.read_bytes() for path in export.store.rglob("*") if path.is_file()]
    shown = export.config.read_text() + trained.out + trained.err + ran.out + ran.err
    assert len(ran.records) >= 200
    assert not any(b"400000006642" in each for each in (*stored, shown.encode()))


def test_a_line_of_200_megabytes_is_a_dead_letter_with_its_true_size(export):
    [letter, decision] = export.decide([b"x" * 200_000_000, EVENT]).records
    assert (letter["reason"], decision["id"]) == ("too_large", "a")
    assert "200,000,000" in letter["detail"]
