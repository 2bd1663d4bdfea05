"""The routes under /v1, on a real broker."""

import asyncio
import time
from collections import Counter

import aiohttp

from casegate_engine.decoding.json_object import MAX_EVENT_BYTES
from casegate_engine.gateway.api.bodies import MAX_BYTES_IN_FLIGHT
from tests.support.bundles import COSTS, RULES, bundle_of, payment, store_of
from tests.support.commands import as_bytes
from tests.support.gateway import TOKENS, Caller, tokens_file
from tests.support.interface import assert_keeps_released
from tests.support.rig import wait_until

PATIENT = "--deadline-ms", 5000


def test_a_retry_gets_the_first_answer_from_any_gateway_and_after_a_restart(rig_for, tmp_path):
    bundle = bundle_of(costs=COSTS, rules=RULES, remembered_ids=1000)
    rig = rig_for(store_of(tmp_path / "store", default=bundle, cards=bundle), partitions=2)
    gateways = [rig.gateway("--desk", "cards", *PATIENT) for _ in range(2)]
    rig.start().ready()
    first, second = (Caller(each.ready()) for each in gateways)

    status, case = first.decide(payment("a/b", 10, 90, 0.3))
    assert (status, case["desk"], case["action"]) == (200, "cards", "review")
    assert second.decide(payment("a/b", 11, 1, 0.0)) == second.look_up("a/b") == (200, case)
    assert first.look_up("unknown")[0] == 404
    assert second.post({"_event": "completion", "id": "a/b", "verdict": "fraud"})[0] == 202
    ended = wait_until(lambda: first.look_up("a/b")[1].get("completion"), "the completion")
    assert ended["action"] == "decline"
    assert first.post({"_event": "list", "column": "ip", "value": 9, "action": "decline"})[0] == 202
    assert second.decide(payment(2, 100, p=0, ip=9))[1]["reason"] == "list"

    rig.send(payment(n, 100, p=0, _desk="cards") for n in range(3, 1001))
    gateways[0].kill()
    again = Caller(rig.gateway("--desk", "cards", *PATIENT).ready())
    assert again.decide(payment("a/b", 200)) == (200, case)
    assert again.look_up("a/b") == (200, case | {"completion": ended})

    for body, reason in [
        (b"{oops", "not_json"),
        (payment(None, 100), "bad_id"),
        (payment("x", 100, "lots"), "bad_amount"),
        (payment("x", 100, shop="s2"), "skipped"),
        (payment("x", 100, _desk="default"), "unknown_desk"),
        ({"_event": "staffing", "analysts": 0, "time": 100}, "unknown_event"),
        ({"_EVENT": "activate", "bundle": "f" * 16}, "unknown_event"),
        (b'{"_ev\\u0065nt": "tick", "time": 1e6}', "unknown_event"),
        ({"schema": {}, "payload": {"_event": "tick", "time": 1e6}}, "bad_format"),
    ]:
        status, refusal = again.decide(body)
        assert (status, refusal["reason"]) == (422, reason)
    for event, reason in [
        (payment("x", 100), "unknown_event"),
        ({"_event": "clock", "time": 0}, "unknown_event"),
        ({"_event": "staffing", "analysts": -1}, "bad_analysts"),
        ({"_event": "label", "fraud": True, "transaction": {"id": 1}}, "bad_time"),
    ]:
        status, refusal = again.post(event)
        assert (status, refusal["reason"]) == (422, reason)
    assert again.decide(payment("x", 100))[0] == 200, "A refused id may be put right."
    assert again.gateway.metric("casegate_gateway_requests_total", status="422") == 13
    assert_keeps_released("gateway metrics", again.gateway.metric_names)
    rig.verify()
    assert [each for each in rig.output()["cards"] if each["id"] == "a/b"] == [case, ended]


def test_a_payment_that_waits_is_answered_at_once_and_then_by_its_decision(rig_for, tmp_path):
    office = [{"from": "09:00", "to": "17:00", "analysts": 2}]
    bundle = bundle_of(shifts=office, max_wait_seconds=86_400, costs=COSTS)
    rig = rig_for(store_of(tmp_path / "store", default=bundle))
    early = rig.gateway(*PATIENT).ready()  # There is no topic of holds yet.
    rig.start("--holds").ready()
    held = (202, {"id": "1", "action": "hold", "until": 30_000 + 86_400})
    assert Caller(early).decide(payment(1, 30_000, 90, 0.3)) == held
    late = Caller(rig.gateway(*PATIENT).ready())
    assert late.look_up(1) == late.decide(payment(1, 30_000, 90, 0.3)) == held
    rig.send([{"_event": "tick", "time": 32_401}])
    wait_until(lambda: late.look_up(1)[0] == 200, "the decision")
    assert late.decide(payment(1, 30_000))[1]["waited"] == 2400


def test_with_no_worker_the_deadline_and_the_bounds_are_kept_and_nothing_is_lost(rig_for):
    rig = rig_for()
    caller = Caller(gateway := rig.gateway("--deadline-ms", 1500).ready())
    started = time.monotonic()
    status, refusal = caller.decide(payment(1, 1))
    assert (status, refusal["reason"]) == (504, "deadline")
    assert time.monotonic() - started >= 1.5

    async def unfinished(session, size):
        """A request that has declared its size, and whose body does not come."""

        async def body():
            yield b"{"
            await asyncio.sleep(30)

        headers = {"Content-Length": str(size)}
        async with session.post("/v1/decisions", data=body(), headers=headers) as answer:
            return answer.status

    async def crowd(*sizes):
        async with aiohttp.ClientSession(gateway.url) as session:
            return Counter(await asyncio.gather(*(unfinished(session, each) for each in sizes)))

    fitting = MAX_BYTES_IN_FLIGHT // MAX_EVENT_BYTES
    sizes = [MAX_EVENT_BYTES] * (fitting + 5) + [MAX_EVENT_BYTES + 1]
    assert asyncio.run(crowd(*sizes)) == {504: fitting, 503: 5, 413: 1}
    assert gateway.metric("casegate_gateway_in_flight") == 0

    rig.start().ready()
    status, decision = wait_until(lambda: (e := caller.look_up(1))[0] == 200 and e, "the decision")
    assert caller.decide(payment(1, 1)) == (200, decision)
    large = payment(2, 2, note="")
    assert caller.decide(large | {"note": "x" * (MAX_EVENT_BYTES - len(as_bytes(large)))})[0] == 200
    gateway.stop()
    assert len(rig.output()["default"]) == 2


def test_a_verdict_and_a_listing_carry_the_name_of_their_token(rig_for, tmp_path):
    rig = rig_for(store_of(tmp_path / "store", default=bundle_of(costs=COSTS)))
    gateway = rig.gateway("--tokens", tokens_file(tmp_path), *PATIENT)
    rig.start().ready()
    caller, case = Caller(gateway.ready()), payment(1, 10, 90, 0.3)
    assert caller.decide(case)[0] == 401
    assert caller.decide(case, TOKENS["shop"])[1]["action"] == "review"
    label = {"_event": "label", "fraud": True, "transaction": case}
    assert caller.post(label, TOKENS["shop"])[0] == 202
    for event in (
        {"_event": "completion", "id": 1, "verdict": "good", "by": "ana", "BY": "ben"},
        {"_event": "list", "column": "card", "value": 9, "action": "approve", "by": "ana"},
        {"_event": "staffing", "analysts": 0},
    ):
        assert [caller.post(event, TOKENS[name])[0] for name in ("shop", "lena")] == [403, 202]
    rig.verify()
    assert rig.output()["default"][1]["by"] == "lena"
    assert [each.get("by") for each in rig.records(rig.topics.events)[-3:]] == ["lena"] * 3
