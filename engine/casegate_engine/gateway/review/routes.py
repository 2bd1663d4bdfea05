"""The page's routes. Each request says what the page shows, and is answered with what it should."""

import asyncio
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Literal

import msgspec
from aiohttp import web

from casegate_engine.gateway.links.link import Link
from casegate_engine.gateway.review.case_view import (
    CaseView,
    Payment,
    case_view,
    ending_in_words,
    read_payment,
)
from casegate_engine.gateway.review.head_count import HeadCount
from casegate_engine.gateway.review.team import UNDO_SECONDS, Analyst, GivenVerdict, Team
from casegate_engine.schema.records import Verdict
from casegate_engine.values.errors import UnavailableError
from casegate_engine.values.spelling import read_id
from casegate_engine.web.login import holder_of
from casegate_engine.web.routes import RefusedError, Role, Route, file_route, json_response

_REVIEWERS: tuple[Role, ...] = ("analyst", "lead")
_TEND_SECONDS = 0.1
_KAFKA_SECONDS = 2
# A verdict cannot be undone in a case's last seconds, since it must reach the desk before the end.
_SENDING_SECONDS = 3


class Turn(msgspec.Struct):
    """What a page sends, about twice a second."""

    #: It counts only where there is no login.
    name: str = ""
    #: The case that it shows.
    case: str | None = None
    action: Literal["fraud", "good", "undo", "sign_off"] | None = None
    lists_card: bool = False


class View(msgspec.Struct):
    analysts: int
    trouble: str | None
    case: CaseView | None = None
    #: The verdict on that case, and for how much longer it can be undone.
    verdict: Verdict | None = None
    undo_seconds: float = 0.0
    #: What became of the page's case, if the analyst no longer has it.
    ending: str | None = None


class Review:
    def __init__(self, link: Link, address: str) -> None:
        """`address` tells this gateway from others, and stays the same through a restart."""
        self._link, self._mirror = link, link.mirror
        self.team, self._head_count = Team(), HeadCount(address)
        #: By the id of a case that someone has.
        self._payments: dict[str, Payment] = {}

    def routes(self) -> list[Route]:
        return [
            file_route("/review", __package__, "page.html", _REVIEWERS),
            file_route("/review.js", __package__, "page.js"),
            file_route("/review.css", __package__, "page.css"),
            Route("GET", "/review/me", self._me, _REVIEWERS),
            Route("POST", "/review/turn", self._turn, _REVIEWERS),
        ]

    async def run(self) -> None:
        """Send the verdicts that can no longer be undone, and the head count."""
        await self._mirror.is_caught_up.wait()
        while True:
            self._tend(now := time.monotonic())
            await self._send_verdicts(now)
            if self._head_count.is_due(signed_on := len(self.team), now):
                await self._send_head_count(signed_on)
                self._head_count.note_sent(signed_on, now)
            await asyncio.sleep(_TEND_SECONDS)

    async def close(self) -> None:
        """Send every verdict, and tell the desk that its analysts are gone."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_KAFKA_SECONDS):
                await self._send_verdicts(time.monotonic() + UNDO_SECONDS)
                if self.team:
                    await self._send_head_count(0)

    async def _send_head_count(self, analysts: int) -> None:
        by = self._head_count.signature
        await self._send({"_event": "staffing", "analysts": analysts, "by": by})

    async def _send_verdicts(self, now: float) -> None:
        for id_, given in list(self.team.verdicts.items()):
            if given.due_at <= now and not given.is_sent and self.team.verdicts.get(id_) is given:
                given.is_final = True
                if given.card:  # First, so that a recorded verdict shows that this was sent too.
                    listing = dict(zip(("column", "value"), given.card, strict=True))
                    await self._send(
                        {"_event": "list", "action": "decline", "by": given.by} | listing
                    )
                ended = {
                    "_event": "completion",
                    "id": id_,
                    "verdict": given.verdict,
                    "by": given.by,
                }
                await self._send(ended)
                given.is_sent = True

    async def _send(self, fields: Mapping[str, object]) -> None:
        event = {**fields, "_desk": self._mirror.desk, "time": self._mirror.now()}
        await self._link.send([json.dumps(event).encode()])

    def _tend(self, now: float) -> None:
        self._head_count.see(self._mirror.state, now)
        self.team.sign_off_silent(now)
        self.team.keep_only({id_ for id_ in self.team.cases if self._is_open(id_)})
        self._payments = {
            id_: self._payments[id_] for id_ in self._payments.keys() & self.team.cases
        }

    def _is_open(self, id_: str) -> bool:
        """The state and the completions are read apart, so either may show an end first."""
        answers = self._mirror.answers
        was_opened = id_ in self._mirror.state.cases or id_ in self._payments
        return was_opened and not answers.completion_record(id_)

    async def _me(self, request: web.Request) -> web.Response:
        holder = holder_of(request)
        return json_response({"name": holder.name if holder else None, "desk": self._mirror.desk})

    async def _turn(self, request: web.Request) -> web.Response:
        try:
            turn = msgspec.json.decode(await request.read(), type=Turn)
        except ValueError:
            raise RefusedError(
                422, "bad_turn", "This page is out of date. Load it again."
            ) from None
        holder = holder_of(request)
        if not (name := holder.name if holder else read_id(turn.name)):
            raise RefusedError(422, "bad_name", "Type the name that your verdicts are to carry.")
        if turn.action == "sign_off":
            self.team.sign_off(name)
            return json_response(View(len(self.team), None))
        analyst = self._sign_on(name)
        if turn.case and self._is_open(turn.case):
            self.team.seat(analyst, [turn.case])
        if turn.case and turn.case == analyst.case:
            await self._act(analyst, turn.case, turn)
        return json_response(await self._view(analyst, turn))

    def _sign_on(self, name: str) -> Analyst:
        mirror, now = self._mirror, time.monotonic()
        if not mirror.is_caught_up.is_set():
            raise RefusedError(503, "not_ready", mirror.trouble or "")
        if not mirror.takes_completions:
            detail = "This desk simulates its reviews, so it has no cases for people."
            raise RefusedError(409, "simulated", detail)
        self._head_count.see(mirror.state, now)
        if rival := self._head_count.rival:
            self.team.sign_off(name)
            detail = f"The gateway at {rival} serves this desk's analysts. Use that one."
            raise RefusedError(409, "served_elsewhere", detail)
        if not (analyst := self.team.hear_from(name, now)):
            raise RefusedError(409, "team_full", "No more analysts can sign on to this desk.")
        mirror.is_reviewed.set()
        if analyst.case and not self._is_open(analyst.case):
            analyst.case = None
        return analyst

    async def _act(self, analyst: Analyst, id_: str, turn: Turn) -> None:
        if turn.action == "undo":
            self.team.undo(analyst)
        elif turn.action in ("fraud", "good"):
            lists_card = turn.lists_card and turn.action == "fraud"
            card = (await self._payment(id_)).listable if lists_card else None
            case = self._mirror.state.cases.get(id_)
            seconds_left = case.ends_at - self._mirror.now() - _SENDING_SECONDS if case else 0.0
            due_at = time.monotonic() + min(UNDO_SECONDS, seconds_left)
            self.team.give(id_, GivenVerdict(turn.action, analyst.name, card, due_at))

    async def _view(self, analyst: Analyst, turn: Turn) -> View:
        mirror, view = self._mirror, View(len(self.team), self._mirror.trouble)
        if turn.case and turn.case != analyst.case:
            said = turn.action if turn.action in ("fraud", "good") else None
            view.ending = (
                f"Case {turn.case} is with another analyst now, so no verdict of yours counts."
                if self._is_open(turn.case)
                else ending_in_words(
                    turn.case, mirror.answers.completion(turn.case), analyst.name, said
                )
            )
        if not self._head_count.awaits_claims(time.monotonic()):
            cases = mirror.state.cases
            self.team.seat(
                analyst, filter(self._is_open, sorted(cases, key=lambda e: cases[e].ends_at))
            )
        if (id_ := analyst.case) and (case := mirror.state.cases.get(id_)):
            view.case = case_view(id_, case, await self._payment(id_), mirror)
        if id_ and (given := self.team.verdicts.get(id_)):
            view.verdict, view.undo_seconds = (
                given.verdict,
                max(0.0, given.due_at - time.monotonic()),
            )
        return view

    async def _payment(self, id_: str) -> Payment:
        if id_ not in self._payments:
            case = self._mirror.state.cases.get(id_)
            offset = case.position if case else None
            try:
                async with asyncio.timeout(_KAFKA_SECONDS):
                    event = None if offset is None else await self._link.event_at(offset)
                self._payments[id_] = await read_payment(id_, event, self._mirror)
            except (TimeoutError, UnavailableError):
                detail = "The payment's fields cannot be read just now."
                raise RefusedError(503, "not_ready", self._mirror.trouble or detail) from None
        return self._payments[id_]
