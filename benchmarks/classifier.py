"""What profiles add to the classifier: by the Fraud Detection Handbook's protocol, and on IEEE-CIS.

Every score comes through `feed --warm-up | decide`. The Handbook's data is simulated.
"""

import io
import shlex
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

import polars as pl
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.real_days import EXAMPLES, RealDays, arguments, report

FIRST_KNOWN, TEST_DAYS = date(2018, 7, 25), [date(2018, 8, day) for day in range(8, 15)]


def scores(
    history: list[object], training: str, test: str, store: Path
) -> tuple[pl.DataFrame, float]:
    """Each test row's probability by id, and the seconds that training took."""

    def command(*words: object) -> str:
        return shlex.join([sys.executable, "-m", "casegate", *map(str, words)])

    def shell(line: str) -> bytes:
        return subprocess.run(
            ["bash", "-o", "pipefail", "-c", line], stdout=subprocess.PIPE, check=True
        ).stdout

    started = time.monotonic()
    shell(command("train", *history, "--days", training, "--store", store, "--publish"))
    seconds = time.monotonic() - started
    feed = command("feed", *history, "--days", test, "--warm-up")
    records = shell(f"{feed} | {command('decide', '--store', store)}")
    frame = pl.read_ndjson(io.BytesIO(records), schema={"id": pl.String, "probability": pl.Float64})
    return frame.drop_nulls().cast({"id": pl.Int64}), seconds


def by_the_book(rows: pl.DataFrame, scored: pl.DataFrame) -> dict[str, float]:
    """Chapter 3: each day leaves out the customers with a fraud that is known by then."""
    rows = rows.with_columns(day=pl.col("TX_DATETIME").dt.date())
    frauds = rows.filter(pl.col("TX_FRAUD") == 1)
    rows = rows.join(scored, left_on="TRANSACTION_ID", right_on="id")
    days, precisions, found = [], [], set()
    for day in TEST_DAYS:
        known = frauds.filter(pl.col("day").is_between(FIRST_KNOWN, day - timedelta(8)))
        days.append(rows.filter(day=day).join(known, "CUSTOMER_ID", "anti"))
        customers = days[-1].filter(~pl.col("CUSTOMER_ID").is_in(found)).group_by("CUSTOMER_ID")
        highest = customers.agg(pl.max("probability", "TX_FRAUD"))
        top = highest.sort("probability", "CUSTOMER_ID", descending=True).head(100)
        precisions.append(top["TX_FRAUD"].mean())
        found |= set(top.filter(TX_FRAUD=1)["CUSTOMER_ID"])
    test = pl.concat(days)
    return ranking(test["TX_FRAUD"], test["probability"]) | {
        "card_precision": sum(precisions) / len(precisions)
    }


def ranking(labels: pl.Series, probabilities: pl.Series) -> dict[str, float]:
    return {
        "rows": len(labels),
        "frauds": labels.sum(),
        "auc": roc_auc_score(labels, probabilities),
        "average_precision": average_precision_score(labels, probabilities),
        "predicted_over_real": probabilities.mean() / labels.mean(),
    }


def handbook(file: Path, work: Path) -> None:
    history = [file, "--config", EXAMPLES / "handbook.toml"]
    for training in ("2018-07-01..2018-07-31", "2018-07-25..2018-07-31"):
        scored, seconds = scores(history, training, "2018-08-08..2018-08-14", work / "handbook")
        figures = by_the_book(pl.read_parquet(file), scored)
        report("handbook (simulated)", training=training, seconds=seconds, **figures)


def ieee(days: RealDays) -> None:
    file, example = days.file(None), (EXAMPLES / "ieee-cis-profiles.toml").read_text()
    labels = pl.read_csv(file.path, columns=["TransactionID", "isFraud"])
    configs = {"none": "", "no reports": example.partition("[labels]")[0], "with reports": example}
    for name, text in configs.items():
        (config := days.work / "profiles.toml").write_text(text)
        history = [file.path, "--identity", file.identity, "--config", config]
        scored, seconds = scores(history, "1..14", "15..28", days.work / "profiles")
        test = labels.join(scored, left_on="TransactionID", right_on="id")
        report(
            "ieee", profiles=name, seconds=seconds, **ranking(test["isFraud"], test["probability"])
        )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--handbook", type=Path, help="its rows of 2018-06-01 to 08-14, as Parquet")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    if options.handbook:
        handbook(options.handbook, options.work)
    else:
        ieee(RealDays(options.data, options.work))


if __name__ == "__main__":
    main()
