"""Kills of the gateway, the worker and the broker, while callers retry."""

import asyncio
import json
import signal
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import count

import aiohttp

from casegate._broker import LocalBroker
from tests.support.bundles import COSTS, payment, profiled_bundle, store_of
from tests.support.rig import Rig, wait_until


class Checkouts:
    """Each sends a payment until it has an answer, and then asks the other gateway for it too."""

    def __init__(self, urls):
        self._urls, self._numbers, self._done = urls, count(), threading.Event()
        self.answers, self.statuses = defaultdict(list), Counter()

    @contextmanager
    def calling(self):
        with ThreadPoolExecutor(1) as thread:
            calls = thread.submit(asyncio.run, self._run())
            try:
                yield self
            finally:
                self._done.set()
        calls.result()

    def meet(self, status, times=40):
        before = self.statuses[status]
        wait_until(lambda: self.statuses[status] >= before + times, f"answers of {status}")

    async def _run(self):
        async with asyncio.timeout(300), aiohttp.ClientSession() as session:
            await asyncio.gather(*(self._checkout(session) for _ in range(20)))

    async def _checkout(self, session):
        while not self._done.is_set():
            number = next(self._numbers)
            body, attempts = payment(number, number, card=number % 50, shop="a"), count(number)
            while len(self.answers[number]) < 2:
                status, answer = await self._ask(session, self._urls[next(attempts) % 2], body)
                self.statuses[status] += 1
                self.answers[number] += [json.loads(answer)] if status == 200 else []
                await asyncio.sleep(0.04)

    async def _ask(self, session, url, body):
        try:
            async with session.post(f"{url}/v1/decisions", json=body) as answer:
                return answer.status, await answer.read()
        except aiohttp.ClientError:
            return "no connection", None


def test_every_answer_is_the_topics_one_record_for_its_id(launch, tmp_path):
    store = store_of(tmp_path / "store", default=profiled_bundle(costs=COSTS))
    with ExitStack() as stack:
        broker = launch(stack, LocalBroker(tmp_path / "kafka"))
        rig = Rig(broker.address, store, tmp_path, reviews=["--completions", "simulated"])
        stack.enter_context(closing(rig))
        first, second, worker = rig.gateway(), rig.gateway(), rig.start()
        with Checkouts([first.ready().url, second.ready().url]).calling() as checkouts:
            checkouts.meet(200, 300)

            first.kill()
            checkouts.meet("no connection")
            first = rig.gateway(port=first.port).ready()
            checkouts.meet(200)

            worker.kill()
            checkouts.meet(504)
            worker = rig.start().working()
            checkouts.meet(200, 300)

            broker.process.kill()
            assert broker.process.wait() == -signal.SIGKILL
            checkouts.meet(504)
            first.until(lambda: first.get("/readyz")[0] == 503, "it to notice")
            checkouts.meet(504)
            broker.start()
            first.ready(), second.ready(), worker.ready().working()
            checkouts.meet(200, 300)
            time.sleep(1)
        audit = rig.verify()
        decisions = [each for each in rig.output()["default"] if each["event"] == "decision"]
    assert len(decisions) == len(checkouts.answers)
    assert {int(each["id"]): [each, each] for each in decisions} == checkouts.answers
    assert audit.desks["default"].duplicates, "Some retries must have reached the desk."
    assert checkouts.statuses.keys() == {200, 504, "no connection"}
    assert "Traceback" not in first.log + second.log
