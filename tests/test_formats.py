"""What a release stored must open whole in every later one. Never change a fixture: add one.

Each folder holds a store trained on synthetic rows, the state topic after some events, the
events that came next, and the records that they gave.
"""

import json
import shutil
from base64 import b64decode

import pytest

from casegate_engine.decoding.batch import Batch
from casegate_engine.model.bundle import pieces
from casegate_engine.model.bundle.store import Store
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.records import decode_record, encode_record
from casegate_engine.streaming.changelog.reader import rebuild
from tests.support.commands import as_batch, run
from tests.support.new_fixture import FIXTURES, VERSIONS


def test_the_current_formats_have_a_fixture():
    assert (FIXTURES / VERSIONS).is_dir(), "Run `python -m tests.support.new_fixture`."


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("store*")), ids=lambda folder: folder.name)
def test_a_stored_desk_carries_on_as_it_would_have(folder):
    state, events, records = (
        (folder / name).read_bytes().splitlines()
        for name in ("state.tsv", "events.jsonl", "records.jsonl")
    )
    pairs = (line.split(b"\t") for line in state)
    saved = rebuild([(key, stored_value(value)) for key, value in pairs], "")
    store = Store(folder / "store")
    decider = Decider(store, saved.head.completion_rule)
    for name, desk in saved.states.items():
        assert desk.cases
        assert desk.waiting
        decider.desks[name] = saved.desk(name, store.load(desk.bundle))
    [desk] = decider.desks.values()
    in_hand, seq = {*desk.state.cases, *desk.state.waiting}, desk.state.seq
    found = decider.process(as_batch(events)).records
    found, wanted = list(map(rounded, map(encode_record, found))), list(map(rounded, records))
    assert all(map(decode_record, records))
    if saved.head.format >= 3:
        assert len(found) == len(wanted)
        assert all(then.items() <= now.items() for now, then in zip(found, wanted, strict=True))
        return
    # The rule for waiting has been corrected since, so other transactions may get the analysts.
    tick = json.dumps({"_event": "tick", "time": desk.state.clock + 7 * 86_400}).encode()
    rest = decider.process(Batch([tick], [1e9], [0])).records
    found += map(rounded, map(encode_record, rest))
    numbered = [each for each in found if "seq" in each]
    assert [each["seq"] for each in numbered] == list(range(seq + 1, seq + 1 + len(numbered)))
    assert in_hand <= {each["id"] for each in numbered}
    decided = {each["id"]: each for each in found if each["event"] == "decision"}
    for then in (each for each in wanted if each["event"] == "decision"):
        now = decided[then["id"]]
        assert then.keys() <= now.keys()
        same = ["class", "amount", "probability", "price", "bundle"]
        same += ["contributions"] * (then["decision"] == now["decision"])
        assert [now[key] for key in same] == [then[key] for key in same]


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("*/bundle-topic.txt")), ids=lambda f: f.parent.name
)
def test_a_bundle_that_was_sent_to_kafka_opens_as_the_stores_copy_does(file):
    bundle_id, entry, *parts = file.read_text().splitlines()
    sent = pieces.join(bundle_id, pieces.Entry(**json.loads(entry)), list(map(b64decode, parts)))
    stored = Store(file.parent / "store").load(bundle_id)
    assert (sent.manifest, sent.model) == (stored.manifest, stored.model)


def stored_value(text):
    """Values that are not JSON are in Base64."""
    return text if text.startswith(b"{") else b64decode(text)


def rounded(record):
    """Maths libraries differ in the last digits."""
    return json.loads(record, parse_float=lambda text: f"{float(text):.9g}")


def test_a_list_of_sent_labels_still_says_which_were_sent(tmp_path):
    folder = FIXTURES / "sent1"
    sent = shutil.copy(folder / "labels.sent", tmp_path)
    (tmp_path / "rows.csv").write_text(
        (folder / "rows.csv").read_text() + "9,1,90000,5\n10,0,900000,5\n"
    )
    options = ["--config", folder / "casegate.toml", "--labels-only", "--sent", sent]
    events = run("feed", tmp_path / "rows.csv", *options).records
    assert [each["transaction"]["TransactionID"] for each in events] == [9, 3]
