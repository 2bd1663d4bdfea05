"""What a release stored must open whole in every later one. Never change a fixture: add one.

Each folder holds a store trained on synthetic rows, the state topic after some events, the
events that came next, and the records that they gave.
"""

import json
from pathlib import Path

import pytest

from casegate_engine.bundle.format import BUNDLE_FORMAT
from casegate_engine.bundle.store import STORE_FORMAT, Store
from casegate_engine.decider import Decider
from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.desk import Desk
from casegate_engine.records import RECORD_SCHEMA, decode_record, encode_record
from casegate_engine.stream.journal import STATE_FORMAT, rebuild

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_current_formats_have_a_fixture():
    versions = (
        f"store{STORE_FORMAT}-bundle{BUNDLE_FORMAT}-state{STATE_FORMAT}-records{RECORD_SCHEMA}"
    )
    assert (FIXTURES / versions).is_dir()


@pytest.mark.parametrize("folder", sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def test_a_stored_desk_carries_on_as_it_would_have(folder):
    state, events, records = (
        (folder / name).read_bytes().splitlines()
        for name in ("state.tsv", "events.jsonl", "records.jsonl")
    )
    store, saved = Store(folder / "store"), rebuild([line.split(b"\t") for line in state], "")
    decider = Decider(store, saved.head.completion_rule)
    for name, desk in saved.states.items():
        assert desk.cases
        assert desk.waiting
        decider.desks[name] = Desk(
            desk, store.load(desk.bundle), decider.completion_rule, saved.seen[name]
        )
    found = decider.process(Batch(events, [1e9] * len(events), range(len(events)))).records
    assert len(found) == len(records)
    for now, then in zip(found, records, strict=True):
        assert type(decode_record(then)) is type(now)
        assert rounded(then).items() <= rounded(encode_record(now)).items()


def rounded(record):
    """Maths libraries differ in the last digits."""
    return json.loads(record, parse_float=lambda text: f"{float(text):.9g}")
