"""Files as people save them give the same history, or a message that names the cause."""

import csv
import gzip
import io
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest

from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import Columns, DeskSettings, Spelling
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files import clean_csv, table
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.loading import read_history

CONFIG = Config(Columns("id", "time", "amount", "fraud"))
START = 1_712_000_000  # 2024-04-01T19:33:20Z
HEADER = ["id", "time", "amount", "fraud", "shop", "card_age"]
ROWS = [
    ["007", START, 1234.5, 0, 'Café; "Zoë", Köln', 3.25],
    ["9007199254740993", START + 60, 68.95, 1, "Bar", None],
    ["8", START + 1_200_000, -5.0, 0, None, 1000.0],
    ["10", START + 1_200_000, 2_000_000.0, None, "Bar", 0.5],
]


def text_of(rows=ROWS, header=HEADER, sep=",", end="\n", quoting=csv.QUOTE_MINIMAL, **spellings):
    """`spellings` rewrite the values of a column."""
    writer = csv.writer(out := io.StringIO(), delimiter=sep, lineterminator=end, quoting=quoting)
    writer.writerow(header)
    for row in rows:
        cells = zip(HEADER, row, strict=True)
        writer.writerow("" if v is None else spellings.get(name, str)(v) for name, v in cells)
    return out.getvalue()


def dated(pattern, zone=UTC):
    return lambda time: datetime.fromtimestamp(time, zone).strftime(pattern)


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return buffer.getvalue()


def encrypted(archive):
    flags = archive.index(b"PK\x01\x02") + 8
    return archive[:flags] + b"\x01" + archive[flags + 1 :]


def parquet():
    frame = pl.DataFrame(ROWS, HEADER, orient="row").with_columns(
        pl.from_epoch("time").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
        pl.col("amount").cast(pl.Float32),
        pl.col("fraud").cast(pl.Boolean),
        pl.col("shop").cast(pl.Categorical),
    )
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, identity=None, days=None, config=CONFIG, **spelling):
        for name, each in (("history", content), ("identity", identity or "")):
            (tmp_path / name).write_bytes(each.encode() if isinstance(each, str) else each)
        file = HistoryFile(
            tmp_path / "history", identity and tmp_path / "identity", days, Spelling(**spelling)
        )
        return read_history(file, config)

    return read


def rows_of(history):
    columns = [history.ids, history.times, history.amounts, history.labels]
    columns += [history.column("shop"), history.column("card_age")]
    return [[v if v == v else None for v in row] for row in zip(*columns, strict=True)]


CLEAN = text_of()
VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "windows line ends": text_of(end="\r\n"),
    "old mac line ends": text_of(end="\r"),
    "tabs": text_of(sep="\t"),
    "all quoted": text_of(quoting=csv.QUOTE_ALL),
    "decimal commas": text_of(sep=";", amount=european, card_age=european),
    "quoted decimal commas": text_of(amount=lambda v: f"{european(v)}\xa0€", card_age=european),
    "dollars": text_of(amount=lambda v: f"${v:,.2f}" if v > 0 else f"(${-v:,.2f})"),
    "full-width digits": CLEAN.translate({digit: digit + 0xFEE0 for digit in b"2345678"}),
    "swiss": text_of(amount=lambda v: f"CHF {v:,.2f}".replace(",", "'")),
    "padded": text_of(
        id=" {} ".format, amount=" {} ".format, time=" {}".format, fraud="{} ".format
    ),
    "title and empty rows": "Export, April\n,,,,,\n\n" + CLEAN.replace("\n", "\n\n,,,,,\n"),
    "excel's separator line": "sep=;\n" + text_of(sep=";"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "two files joined": text_of(ROWS[:2]) + text_of(ROWS[2:]),
    "header case and spaces": text_of(
        header=[" ID", "Time ", "AMOUNT", "Fraud", "Shop", "Card Age"]
    ),
    "unsorted": text_of(ROWS[::-1]),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(export=CLEAN),
    "parquet": parquet(),
    "milliseconds": text_of(time=lambda time: time * 1000),
    "iso": text_of(time=dated("%Y-%m-%dT%H:%M:%SZ")),
    "iso with an offset": text_of(time=dated("%Y-%m-%d %H:%M:%S%z", timezone(timedelta(hours=-5)))),
    "day first": text_of(time=dated("%d.%m.%Y %H:%M:%S")),
    "month first": text_of(time=dated("%m/%d/%y %I:%M:%S %p")),
    "month names": text_of(time=dated("%a, %d %b %Y %H:%M:%S GMT")),
    "true and false": text_of(fraud=lambda label: ["FALSE", "True"][label]),
    "yes and no": text_of(fraud=lambda label: ["no", "Yes"][label]),
    "labels as floats": text_of(fraud=float),
    "spelled gaps": CLEAN.replace("Bar,\n", "Bar,#N/A\n"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_it_reads_the_same_values(read, name, caplog):
    assert rows_of(read(VARIANTS[name])) == ROWS
    assert not caplog.messages


@pytest.mark.parametrize(
    ("content", "cause", "spelling"),
    [
        (CLEAN.encode("cp1252"), "line 2: byte 0xe9.*--encoding", {"encoding": "cp1252"}),
        (
            text_of(ROWS[:2], time=dated("%d/%m/%Y %H:%M:%S")),
            "'01/04/2024 19:33:20'.*--date-order",
            {"date_order": "day-first"},
        ),
        (text_of(time=lambda t: t / 86_400 + 25_569), "--time-unit", {"time_unit": "spreadsheet"}),
    ],
)
def test_where_it_would_have_to_guess_it_asks(read, content, cause, spelling):
    with pytest.raises(CasegateError, match=cause):
        read(content)
    assert rows_of(read(content, **spelling))[:2] == ROWS[:2]


@pytest.mark.parametrize(("sep", "amount"), [(",", '"1,234"'), (";", "1.234"), (";", "1,234")])
def test_thousands_or_decimals_are_not_guessed(read, sep, amount):
    content = f"id{sep}time{sep}amount\n1{sep}5{sep}{amount}\n2{sep}6{sep}70\n"
    with pytest.raises(CasegateError, match=r"234' in 'amount'.*--decimal"):
        read(content)
    assert {read(content, decimal=mark).amounts[0] for mark in ".,"} == {1.234, 1234}


def test_relative_milliseconds_are_not_taken_for_seconds(read):
    content = "id,time,amount\n" + "".join(f"{n},{(86_400 + n) * 1000},5\n" for n in range(30))
    with pytest.raises(CasegateError, match="--time-unit"):
        read(content)
    assert read(content, time_unit="milliseconds").times[1] == 86_401


def test_times_without_a_zone_and_dates_in_days_are_the_desks(read):
    tokyo = Config(CONFIG.columns, DeskSettings(timezone="Asia/Tokyo"))
    content = text_of(time=dated("%Y-%m-%d %H:%M:%S", timezone(timedelta(hours=9))))
    assert rows_of(read(content, config=tokyo, days="2024-04-02..2024-04-02")) == ROWS[:2]
    assert rows_of(read(content, config=tokyo, days=f"{START // 86_400 + 1}..")) == ROWS[2:]


def test_unusable_rows_are_counted_and_shown_by_line(read, caplog):
    good = "".join(f"{n},{n},5,0\n" for n in range(100, 140))
    bad = '1,soon,5,0\n2,2,"a\nlot",0\n,3,5,0\n4,4,5,maybe\n5,5\n'
    bad += "6,6,5,0,x\n100,999,5,0\n1.2E+15,1,5,0\n"
    history = read("Title\nid,time,amount,fraud\n" + good + bad)
    assert (len(history), history.unusable) == (40, 8)
    assert caplog.messages[0].splitlines()[1:] == [
        "  line 43: time is 'soon', not seconds or a date and time",
        "  line 44: amount is 'a lot', not a number",
        "  line 46: id is empty, not an id in full",
        "  line 47: fraud is 'maybe', not 0/1, true/false or yes/no",
        "  line 48: 2 fields, where the header has 4",
        "  line 49: 5 fields, where the header has 4",
        "  line 50: id '100' repeats line 3",
        "  line 51: id is '1.2E+15', not an id in full",
    ]


def test_a_misspelt_ignore_is_not_passed_over_and_a_doubled_export_is_read(read, caplog):
    config = Config(Columns("id", "time", "amount", "fraud", ignore=("card_ag",)))
    assert rows_of(read(text_of(ROWS * 2), config=config)) == ROWS
    assert "'card_ag', which is no column; the nearest is 'card_age'" in caplog.text


def test_a_column_is_typed_by_all_of_its_rows(read, monkeypatch):
    monkeypatch.setattr(clean_csv, "_CHUNK_BYTES", 300_000)
    rows = [f"{n},{n},5,," for n in range(100_000)] + ["a,100000,5,0.1,visa", "b,100001,5.1,2,7"]
    history = read("id,time,amount,late,later\n" + "\n".join(rows))
    np.testing.assert_array_equal(history.column("late")[-3:], [np.nan, 0.1, 2])
    assert history.column("later")[-3:].tolist() == [None, "visa", "7"]
    assert history.amounts[-2:].tolist() == [5, 5.1]


def test_identity_joins_by_id_also_inside_kaggles_zip(read):
    identity = "ID,id-01\n10.0,-5\n007,-10\n"
    kaggle = zipped(train_transaction=CLEAN, train_identity=identity, test_transaction="x")
    for history in (read(CLEAN, identity), read(kaggle)):
        np.testing.assert_array_equal(history.column("id_01"), [-10, np.nan, np.nan, -5])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([""], "is empty"),
        (["id,time,amount\n"], "no rows"),
        (["id,time,amont\n1,2,3\n"], "no amount column 'amount'; the nearest is 'amont'"),
        (["id,time,amount,Amount\n1,2,3,4\n"], "read as one name"),
        (["id,time,amount\n1,2,x\n"], "1 of 1 rows are unusable"),
        (['id,time,amount\n1,2,"3\n2,3,4\n'], "line 2: a quote is opened"),
        (['id,time,amount,who\n1,2,3,"Joe\n2,3,4,"Ann"\n'], "line 2: a quote is opened"),
        (["id;time;amount;version\n1;2;1.250;10.5\n2;3;980;9.1\n"], "--decimal"),
        (["id\ttime\tamount\n1\t2\t1.250 €\n"], "--decimal"),
        (["id,time,amount\n1,2,USD 50\n2,3,€40\n"], "one currency"),
        (["id,time,amount,note\n1,2,1,250.00,\n2,3,4,\n"], "5 fields"),
        (["id,time,amount\n" + "".join(f"{n % 3},{n},5\n" for n in range(9))], "6 of 9 rows"),
        (
            ["id,time,amount\n" + "".join(f"{n},24-04-0{n} 10:30,5\n" for n in (1, 2, 3))],
            "four digits",
        ),
        (["id,time,amount\n1,45385.85,5\n"], "unit is unclear"),
        (["id,time,amount\n1,202404011730,5\n"], "unit is unclear"),
        ([encrypted(zipped(export=CLEAN))], "unzip it first"),
        ([gzip.compress(CLEAN.encode())[:-20]], "file is whole"),
        ([parquet()[:-20]], "damaged"),
        ([zipped(a=CLEAN, b=CLEAN)], "Name one as"),
        ([b"\x01\x02\x03\x04\x00\x00"], "not text"),
        ([CLEAN, "id,x\n555,1\n"], "shares no id"),
        ([CLEAN, CLEAN], "Check --identity"),
        ([CLEAN, None, "1..2"], "It has 2024-04-01..2024-04-15"),
        ([CLEAN, None, "9..1"], "Write the first and the last day"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(read, arguments, cause):
    with pytest.raises(CasegateError, match=cause):
        read(*arguments)


def test_a_file_beyond_the_limits_is_refused(read, monkeypatch):
    with pytest.raises(CasegateError, match="2,003 columns"):
        read("id,time,amount," + ",".join(f"v{n}" for n in range(2000)))
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(CasegateError, match="4 rows or more"):
        read(CLEAN)
