"""Training at a real team's size, on synthetic rows, beside an earlier release on far fewer."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.command import LAST_RELEASE, measured
from benchmarks.real_days import EXAMPLES, RealDays, arguments, report
from casegate_engine.values.daytime import DAY
from casegate_offline.history.synthetic import synthesise, with_entities
from tests.support.released import check_out

PARTS = ("ten-million", "forty-million", "nightly", "calendar", "large-desk")
_ROWS_A_DAY, _FIRST_DAY = 300_000, 19_723
_CONFIG = """
[[profiles]]
name = "card"
columns = ["card_id"]

[[profiles]]
name = "merchant"
columns = ["merchant_id"]

[labels]
after_days = 7
"""


def write_days(folder: Path, rows: int, rows_a_day: int = _ROWS_A_DAY) -> Path:
    """A CSV file for each day, with 15 columns, text ids and ISO times. About 3% are fraud."""
    if folder.exists():
        return folder
    folder.mkdir(parents=True)
    day = 0
    while rows > 0:
        payments, identities = synthesise(1, rows_a_day, seed=day)
        frame = (
            with_entities(payments, seed=day).join(identities, "TransactionID", "left").head(rows)
        )
        random = np.random.default_rng(day)
        # Each day's cards are a window that moves through two million.
        card = (pl.col("card_id").str.slice(1).cast(int) + 9000 * day) * 7919 % 2_000_000
        frame.with_columns(
            TransactionID=pl.format("tx_{}_{}", pl.lit(day), "TransactionID"),
            TransactionDT=pl.from_epoch(pl.col("TransactionDT") + (_FIRST_DAY + day) * DAY),
            card_id=pl.format("c{}", card),
            country=pl.Series(random.choice(["US", "GB", "DE", "BR"], len(frame))),
        ).write_csv(folder / f"day-{day:03}.csv", datetime_format="%Y-%m-%dT%H:%M:%SZ")
        day, rows = day + 1, rows - len(frame)
    return folder


def train(name: str, work: Path, *words: object, release: Path | None = None) -> float:
    shutil.rmtree(store := work / f"store-{name}", ignore_errors=True)
    words += ("--store", store, "--publish", "--json")
    output, seconds, peak = measured("train", *words, release=release)
    found = json.loads(output)
    figures = {key: found[key] for key in ("rows", "auc", "method", "value")}
    report(name, seconds=seconds, peak_mb=peak, **figures)
    return seconds


def ten_million(work: Path, config: Path) -> None:
    """The release reads no folder, and gets as many days as the ten million rows have."""
    release = check_out(LAST_RELEASE, work)
    days = write_days(work / "one-million", 1_000_000, _ROWS_A_DAY // 10)
    pl.read_csv(days / "*", infer_schema=False).write_csv(single := work / "one-million.csv")
    for code in (release, None):  # So that neither is timed while it compiles its kernels.
        some = work / "some.csv"
        pl.read_csv(single, n_rows=40_000, infer_schema=False).write_csv(some)
        train("warm-up", work, some, "--config", config, release=code)
    theirs = train("release", work, single, "--config", config, release=release)
    ours = train("ten-million", work, write_days(work / "ten", 10_000_000), "--config", config)
    report("ten million, over the release's one million", times=ours / theirs)


def forty_million(work: Path, config: Path) -> None:
    """The last three days are then played, and the desk's decisions are joined to the history."""
    history = [write_days(work / "forty", 40_000_000), "--config", config]
    train("forty-million", work, *history)
    store, days = ["--store", work / "store-forty-million"], ["--days", f"{_FIRST_DAY + 131}.."]
    events, records = work / "events.jsonl", work / "records.jsonl"
    runs = {
        "replay": measured("replay", history[0], *days, *store, "--draws", 3),
        "feed": measured("feed", *history, *days, out=events),
        "decide": measured("decide", *store, stdin=events, out=records),
        "results": measured("results", *history, "--decisions", records),
    }
    for name, (_, seconds, peak) in runs.items():
        report(name, seconds=seconds, peak_mb=peak)


def decided_history(work: Path, config: Path) -> tuple[Path, Path]:
    """Forty million rows, and the records of a desk that was trained on their first ten days."""
    history, records = write_days(work / "forty", 40_000_000), work / "all-records.jsonl"
    if not records.exists():
        train("first", work, write_days(work / "first", 3_000_000), "--config", config)
        # With no configuration, it sends no labels, which would double the events.
        measured("feed", history, out=(events := work / "all-events.jsonl"))
        desk = "--store", work / "store-first", "--completions", "simulated"
        measured("decide", *desk, stdin=events, out=records)
        events.unlink()
    return history, records


def nightly(work: Path, config: Path) -> None:
    """The tutorial's nightly `train`, with a decision on every row and a bundle to beat."""
    history, records = decided_history(work, config)
    shutil.rmtree(store := work / "store-nightly", ignore_errors=True)
    shutil.copytree(work / "store-first", store)
    job = ["--decisions", records, "--completions", records, "--store", store, "--if-better"]
    job += ["--last-days", 120, "--label-delay", 14, "--publish", "--json"]
    output, seconds, peak = measured("train", history, "--config", config, *job)
    found = json.loads(output)
    report("nightly", seconds=seconds, peak_mb=peak, rows=found["rows"], gate=found["reason"])


def calendar(work: Path) -> None:
    """The same 20,000 rows, over four weeks and over eighteen years."""
    for days in (28, 18 * 365):
        rows = synthesise(28, 720)[0].head(20_000)
        on_day = np.arange(len(rows)) * days // len(rows) + 10_000
        times = pl.col("TransactionDT") % DAY + pl.Series(on_day) * DAY
        rows.with_columns(times).write_csv(file := work / "calendar.csv")
        train(f"{days}-days", work, file, "--config", EXAMPLES / "ieee-cis-costs.toml")
        report_file = work / "calendar.html"
        store = work / f"store-{days}-days"
        _, seconds, peak = measured("replay", file, "--store", store, "--report", report_file)
        report(f"{days}-days replay", seconds=seconds, peak_mb=peak)


def large_desk(work: Path, days: RealDays) -> None:
    bounds = {"a": (50, 400), "b": (150, 750), "c": (300, 1500), "d": (500, 3000), "e": (0, 4500)}
    classes = (
        f'[[classes]]\nname = "{name}"\nmean_review_seconds = {seconds}\n'
        + f"below = {below}\n" * bool(below)
        for name, (below, seconds) in bounds.items()
    )
    (config := work / "large-desk.toml").write_text("[desk]\nanalysts = 60\n" + "".join(classes))
    file = days.file("1..14")
    train(
        "large-desk",
        work,
        file.path,
        "--identity",
        file.identity,
        "--days",
        file.days,
        "--config",
        config,
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    options = parser.parse_args()
    (work := options.work.resolve() / "training").mkdir(parents=True, exist_ok=True)
    parts, config = options.only or PARTS, work / "casegate.toml"
    config.write_text((EXAMPLES / "ieee-cis-costs.toml").read_text() + _CONFIG)
    if "ten-million" in parts:
        ten_million(work, config)
    if "forty-million" in parts:
        forty_million(work, config)
    if "nightly" in parts:
        nightly(work, config)
    if "calendar" in parts:
        calendar(work)
    if "large-desk" in parts:
        large_desk(work, RealDays(options.data, options.work))


if __name__ == "__main__":
    main()
