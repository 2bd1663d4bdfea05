"""The analysts' page, in a real browser and on a real broker."""

import re
import time

import pytest
from playwright.sync_api import expect

from casegate_engine.desk.state import DeskState
from casegate_engine.gateway.review.head_count import HeadCount
from tests.support.browser import HOSTILE, assert_fits, watched_pages
from tests.support.bundles import COSTS, bundle_of, payment, profiled_bundle, store_of
from tests.support.commands import run
from tests.support.gateway import TOKENS, tokens_file, trial_gateway
from tests.support.rig import wait_until

CARDS = "4111111111111111", "5555555555554444", "378282246310005"


@pytest.fixture
def rig(rig_for, tmp_path):
    bundle = profiled_bundle(threshold=1e-9, costs=COSTS, auto_review=2)
    rig = rig_for(store_of(tmp_path / "store", default=bundle))
    rig.start()
    return rig


def case(id_, card, **more):
    return payment(id_, 100, 9000, card=CARDS[card], shop="a", **more)


def sign_on(page, url, name=None):
    page.goto(url)
    if name:
        page.get_by_label("Your name").fill(name)
    page.get_by_label("Your name").press("Enter")
    page.get_by_role("button", name="Sign off").wait_for()
    return page


def shown_case(page):
    title = page.get_by_role("heading", name=re.compile("^Case "))
    title.wait_for()
    time.sleep(0.7)  # A new case takes no key at once.
    return title.inner_text().removeprefix("Case ")


def news(page, words):
    page.get_by_role("status").get_by_text(words).wait_for()


def await_head_count(rig, analysts):
    def is_sent():
        counts = [e["analysts"] for e in rig.records(rig.topics.events) if "analysts" in e]
        return counts[-1:] == [analysts]

    wait_until(is_sent, f"a head count of {analysts}")


def test_two_analysts_work_at_once_and_a_closed_tab_loses_no_case(rig, tool, tmp_path):
    gateway = rig.gateway("--tokens", tokens_file(tmp_path), "--deadline-ms", 5000).ready()
    rig.workers[0].ready()

    def decide(transaction):
        return gateway.call("/v1/decisions", transaction, TOKENS["shop"])[1]

    with watched_pages(tool("chromium"), gateway.url, ["401"]) as open_page:
        ana, ben = open_page(), open_page()
        ana.goto(f"{gateway.url}/review")
        ana.get_by_label("Token").fill(TOKENS["ana"])
        ana.keyboard.press("Enter")
        ana.get_by_role("button", name="Sign on").click()
        sign_on(ben, f"{gateway.url}/review?token={TOKENS['ben']}")
        await_head_count(rig, 2)
        assert decide(case("earlier", 0) | {"amount": -5})["action"] == "approve"
        assert decide(case("a", 0, note=HOSTILE))["action"] == "review"
        assert decide(case("b", 1))["action"] == "review"
        pages = {shown_case(page): (name, page) for name, page in (("ana", ana), ("ben", ben))}
        (name, stays), (_, leaves) = pages["a"], pages["b"]

        stays.get_by_role("cell", name="earlier").wait_for()
        text = stays.inner_text("main")
        assert HOSTILE in text
        assert "the risk: " in text
        assert (CARDS[0] in stays.content(), "1111" in text) == (False, True)
        assert stays.locator("main script, main img").count() == 0
        assert_fits(stays)

        leaves.close()
        stays.keyboard.press("g")
        expect(stays.get_by_role("button", name="Undo")).to_be_focused()
        stays.keyboard.press("u")
        news(stays, "Your verdict is undone.")
        stays.keyboard.press("l")
        stays.keyboard.press("f")
        news(stays, "Case a is recorded as fraud. The payment is declined.")
        assert shown_case(stays) == "b"
        await_head_count(rig, 1)
        stays.keyboard.press("g")
        news(stays, "Case b is recorded as good. The payment is approved.")
        stays.get_by_role("button", name="Sign off").click()
        await_head_count(rig, 0)
    following = decide(case("next", 0) | {"at": 4000})
    assert (following["action"], following["reason"]) == ("decline", "list")
    assert f"added by {name}" in run("list", "show", "card", CARDS[0], *rig.where).out
    rig.verify()
    ended = rig.records(rig.topics.completions)
    assert [(e["id"], e["verdict"], e["by"]) for e in ended] == [
        ("a", "fraud", name),
        ("b", "good", name),
    ]
    with_no_fraud = [each.replace(b'"fraud"', b'"good"') for each in rig.events_at_home()]
    assert rig.decide(with_no_fraud)["default"][-1]["probability"] != following["probability"]


def test_a_verdict_outlasts_the_gateway_and_the_browser_and_a_late_one_is_told_so(rig, tool):
    gateway, other = rig.gateway().ready(), rig.gateway().ready()
    url = f"{gateway.url}/review"
    with watched_pages(tool("chromium"), gateway.url, ["net::ERR_"]) as open_page:
        page = sign_on(open_page(), url, "ana")
        await_head_count(rig, 1)
        rig.send([case("a", 0)])
        assert shown_case(page) == "a"
        wait_until(lambda: other.call("/review/turn", {"name": "ben"})[0] == 409, "a refusal")
        page.keyboard.press("f")
        page.get_by_text("to undo").wait_for()
        gateway.kill()
        page.get_by_role("alert").get_by_text("cannot be reached").wait_for()
        page.close()
        assert not rig.records(rig.topics.completions)
        gateway = rig.gateway(port=gateway.port).ready()
        page = sign_on(open_page(page.context), url, "ana")
        news(page, "Case a is recorded as fraud.")

        rig.send([case("b", 1)])
        assert shown_case(page) == "b"
        page.keyboard.press("g")
        rig.send([{"_event": "tick", "time": 100_000}])
        news(page, "Case b expired. Your verdict came too late.")

        rig.send([case("c", 2) | {"at": 100_000}])
        assert shown_case(page) == "c"
        page.keyboard.press("f")
        page.get_by_text("to undo").wait_for()
        page.route("**/turn", lambda route: route.abort(), times=2)
        page.keyboard.press("u")
        page.get_by_role("alert").get_by_text("cannot be reached").wait_for()
        news(page, "Your verdict is undone.")
        gateway.stop()
        await_head_count(rig, 0)
    rig.verify()
    ended = rig.records(rig.topics.completions)
    assert [(e["id"], e["verdict"]) for e in ended] == [("a", "fraud"), ("b", None)]


@pytest.mark.long
def test_a_verdict_in_the_last_seconds_is_sent_at_once_and_counts(tmp_path):
    store = store_of(tmp_path / "store", default=bundle_of(costs=COSTS))
    with trial_gateway(store, tmp_path) as gateway:
        gateway.call("/review/turn", {"name": "ana"})
        gateway.call("/v1/decisions", payment("a", 100, 90, 0.3))
        gateway.call("/v1/decisions", payment("later", 897, p=0))
        _, view = gateway.call("/review/turn", {"name": "ana", "case": "a", "action": "fraud"})
        assert (view["verdict"], view["undo_seconds"]) == ("fraud", 0)
        ended = wait_until(lambda: gateway.call("/v1/decisions/a")[1].get("completion"), "its end")
    assert ended["verdict"] == "fraud"


def test_a_gateway_takes_over_from_one_that_has_fallen_silent():
    count, state = HeadCount("here"), DeskState("default", "", "", analysts=3)
    state.staffed_by = HeadCount("there").signature
    count.see(state, 0)
    count.see(state, 14)
    assert (count.rival, count.is_due(0, 14)) == ("there", False)
    count.see(state, 20)
    assert (count.rival, count.is_due(0, 20)) == (None, True)
