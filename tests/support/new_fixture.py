"""Writes the fixture of the current formats: `python -m tests.support.new_fixture`.

Run it when a format gets a new version. It refuses to touch a fixture that is there.
"""

import shutil
import tempfile
from base64 import b64encode
from pathlib import Path
from unittest import mock

import msgspec

from casegate_engine.desk.state import CompletionRule
from casegate_engine.model.bundle import pieces
from casegate_engine.model.bundle.format import BUNDLE_FORMAT
from casegate_engine.model.bundle.store import STORE_FORMAT, Store
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.records import RECORD_SCHEMA, encode_record
from casegate_engine.streaming.changelog.format import STATE_FORMAT, Head
from casegate_engine.streaming.changelog.writer import Changelog
from casegate_offline.history.synthetic import synthesise, with_entities
from casegate_offline.training import selection
from tests.support.commands import as_batch, as_lines, run

VERSIONS = f"store{STORE_FORMAT}-bundle{BUNDLE_FORMAT}-state{STATE_FORMAT}-records{RECORD_SCHEMA}"
FIXTURES = Path(__file__).parents[1] / "fixtures"
CONFIG = """
[desk]
analysts = 2
max_wait_seconds = 3000

[[classes]]
name = "small"
below = 150
mean_review_seconds = 2000

[[classes]]
name = "large"
mean_review_seconds = 4000

[[profiles]]
name = "card"
columns = ["card_id"]
max_entities = 40

[[profiles]]
name = "merchant"
columns = ["merchant_id"]

[labels]
after_days = 0.02
maturity = [[0.5, 1.0]]

[spot_checks]
share = 0.2

[costs]
fraud_fee = 15
hold_fee_per_hour = 0.1
"""


def synthetic_events(work, store):
    rows = with_entities(synthesise(9, 400)[0]).drop("C1", "D1", "P_emaildomain")
    rows.write_csv(work / "rows.csv")
    (work / "c.toml").write_text(CONFIG)
    files = [work / "rows.csv", "--config", work / "c.toml"]
    with mock.patch.object(selection, "MAX_TREES", 6):
        run("train", *files, "--days", "1..8", "--store", store, "--publish")
    shutil.rmtree(store / "staging", ignore_errors=True)
    (store / ".lock").unlink()
    return with_verdicts(run("feed", *files, "--days", "9").out.encode().splitlines()[-260:], store)


def with_verdicts(events, store):
    """Now and then, the oldest open case ends in a verdict. Two merchants are listed."""
    decider, mixed = Decider(Store(store)), []
    for number, event in enumerate(events):
        added = [event]
        if (
            number % 15 == 5
            and not 150 < number < 205
            and (state := decider.desks["default"].state).cases
        ):
            ended = {"_event": "completion", "id": next(iter(state.cases)), "time": state.clock}
            added.insert(0, msgspec.json.encode(ended | {"verdict": ["fraud", "good"][number % 2]}))
        if number in (50, 120):
            merchant = msgspec.json.decode(events[-number // 3])
            merchant = merchant.get("transaction", merchant)["merchant_id"]
            listed = {"_event": "list", "column": "merchant_id", "value": merchant, "time": 0}
            added.append(msgspec.json.encode(listed | {"action": "decline", "by": "a lead"}))
        decider.process(as_batch(added))
        mixed += added
    return mixed


def write_fixture(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as work:
        events = synthetic_events(Path(work), folder / "store")
    decider = Decider(Store(folder / "store"), CompletionRule())
    changelog = Changelog(
        Head(STATE_FORMAT, "p.events", 1, decider.completion_rule, 0, 0), decider.desks
    )

    def process(part):
        return decider.process(as_batch(part))

    state = []
    for start in (0, 100):
        state += changelog.entry(process(events[start : start + 100]).touched, start + 100)
    lines = [
        key + b"\t" + (value if value[:1] == b"{" else b64encode(value)) for key, value in state
    ]
    later = [*events[190:], b"{oops"]
    store = Store(folder / "store")
    [bundle] = store.ids()
    entry, parts = pieces.cut(bundle, store.files(bundle), 0.0)
    carried = [bundle.encode(), msgspec.json.encode(entry), *map(b64encode, parts)]
    (folder / "bundle-topic.txt").write_bytes(as_lines(carried))
    (folder / "state.tsv").write_bytes(as_lines(lines))
    (folder / "events.jsonl").write_bytes(as_lines(later))
    (folder / "records.jsonl").write_bytes(as_lines(map(encode_record, process(later).records)))


if __name__ == "__main__":
    write_fixture(FIXTURES / VERSIONS)
