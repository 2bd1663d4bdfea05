"""`casegate list`, on a real broker."""

import pytest

from casegate_engine.streaming.kafka.topics import Topics
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.value_list import read_values
from tests.support.bundles import COSTS, bundle_of, payment, profiled_bundle, store_of
from tests.support.commands import run

CARD = "4111111111111111"


def test_listings_act_at_once_and_outlast_a_restart_and_a_migrate(rig_for, tmp_path):
    rig = rig_for(store_of(tmp_path / "store", default=bundle_of(costs=COSTS), plain=bundle_of()))

    def list_(*words, status=0):
        ran = run("list", *words, *rig.where, status=status)
        return ran.out + ran.err

    assert "was sent to desk default" in list_("add", "card", CARD, "--by", "ana")
    worker = rig.start().ready()
    (file := tmp_path / "cards.txt").write_text("card\nc1\n\nc2\nc3\n")
    assert "has put 3 values to review" in list_("load", "card", file, "--action", "review")
    assert "has taken 1 value off" in list_("remove", "card", "C2")
    assert "'C2' is not listed" in list_("remove", "card", "C2")
    assert "Check --desk" in list_("show", "card", "c1", "--desk", "typo", status=2)
    assert "needs [costs]" in list_("add", "card", "c1", "--desk", "plain", status=2)
    rig.send([payment(1, 100, p=0, card=int(CARD))])
    rig.verify()
    assert "--until is past" in list_("add", "card", "c4", "--until", 50, status=2)
    assert not any(CARD.encode() in (each.value or b"") for each in rig.read(rig.topics.state))

    worker.kill()
    new = Topics(f"{rig.topics.prefix}-new")
    run("migrate", *rig.where, *rig.store_flags, "--to", new.prefix, "--partitions", 2)
    assert f"--prefix {new.prefix}" in list_("show", "card", "c1", status=2)
    rig.topics, rig.partitions = new, 2
    shown = list_("show", "card", CARD)
    assert ("is listed to decline. It was added by ana" in shown, CARD in shown) == (True, False)
    assert "is not listed" in list_("show", "card", "c2")
    rig.start()
    rig.send(payment(n, 200, p=0, card=card) for n, card in enumerate([CARD, "c1", "c2"], 2))
    assert rig.audit().ok
    found = [(each["action"], each["reason"]) for each in rig.output()["default"]]
    assert found == [("decline", "list"), ("review", "list"), ("approve", "no_value")]


def test_a_profiles_name_is_not_taken_for_its_column(rig_for, tmp_path):
    bundle = profiled_bundle([{"name": "card", "columns": ["card_id"]}], costs=COSTS)
    rig = rig_for(store_of(tmp_path / "store", default=bundle))
    rig.send([payment(1, 1)])
    rig.start().until(lambda: rig.workers[0].events, "the desk to open")
    assert "such as 'card_id'" in run("list", "add", "card", 1, *rig.where, status=2).err
    assert "No profile uses 'ip'" in run("list", "add", "ip", 1, *rig.where).err


def test_a_file_of_values_may_have_titles_a_header_quotes_and_repeats(tmp_path):
    (file := tmp_path / "values.csv").write_text(
        'Stolen in May\r\nCard ID\r\n# by Ana\r\n"a, b"\r\n c1 \r\nc1\r\n', "utf-16"
    )
    assert read_values(file, "card_id", None) == ["a, b", "c1"]


@pytest.mark.parametrize(
    ("text", "words"),
    [("c1\nc2,stolen\n", "line 2"), ("4.11111E+15\n", "line 1"), ("card\n\n", "holds no value")],
)
def test_a_file_that_is_no_list_of_whole_values_is_refused(tmp_path, text, words):
    (file := tmp_path / "values.csv").write_text(text)
    with pytest.raises(CasegateError, match=words):
        read_values(file, "card", None)
