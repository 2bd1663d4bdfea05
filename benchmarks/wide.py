"""Training and the worker on synthetic rows of IEEE-CIS's whole shape, which is very wide."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.bench import bench_on
from benchmarks.command import measured
from benchmarks.real_days import arguments, endless, report
from casegate_engine.model.bundle.store import Store
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.synthetic import synthesise

ROWS, COLUMNS, DAYS = 590_540, 434, 182


def write_wide(folder: Path) -> HistoryFile:
    """The synthetic history, padded with sparse counts, sums and categories that bear on fraud."""
    transactions, identities = synthesise(DAYS, ROWS // DAYS + 60)
    transactions = transactions.head(ROWS)
    identities = identities.filter(pl.col("TransactionID") <= transactions["TransactionID"].max())
    file = HistoryFile(folder / "synthetic_transaction.csv", folder / "synthetic_identity.csv")
    identities.write_csv(file.identity)
    extra, random = COLUMNS - transactions.width - identities.width + 1, np.random.default_rng(0)
    with file.path.open("wb") as out:
        for number, part in enumerate(transactions.iter_slices(50_000)):
            rows, fraud, columns = len(part), part["isFraud"].to_numpy(), {}
            for place in range(extra):
                if place % 30 == 0:  # Features go missing in blocks, as the real ones do.
                    absent = np.flatnonzero(random.random(rows) < (0.1, 0.3, 0.8)[place // 30 % 3])
                values = random.poisson(0.6 + 0.1 * fraud * (place % 9 == 0)).astype(float)
                if place % 5 == 1:
                    values = (values * random.lognormal(4, 1, rows)).round(2)
                column = pl.Series(values)
                if place % 15 == 2:
                    column = "kind " + column.cast(pl.String)
                columns[f"V{place + 1}"] = column.scatter(absent, None)
            part.with_columns(**columns).write_csv(out, include_header=number == 0)
    return file


def wide(work: Path, broker: str | None) -> None:
    file, store = write_wide(work), work / "store"
    arguments = [file.path, "--identity", file.identity, "--store", store, "--publish", "--json"]
    output, seconds, peak = measured("train", *arguments)
    result = json.loads(output)
    megabytes = file.path.stat().st_size / 1e6
    report(
        "wide train",
        rows=result["rows"],
        features=len(result["features"]),
        file_mb=megabytes,
        seconds=seconds,
        peak_mb=peak,
    )
    head = work / "head.csv"
    pl.read_csv(file.path, n_rows=20_000, infer_schema=False).write_csv(head)
    with bench_on(Store(store), endless(HistoryFile(head, file.identity)), broker) as bench:
        report("wide worker", per_second=bench.throughput(150_000))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--broker", help="in place of a broker of its own")
    options = parser.parse_args()
    (work := options.work / "wide").mkdir(parents=True, exist_ok=True)
    wide(work, options.broker)
    shutil.rmtree(work)


if __name__ == "__main__":
    main()
