"""Who may use which route.

1. With no tokens, a server listens on loopback alone, and must be addressed as that.
2. With tokens, a route that names roles needs a token of one of them. A program sends it as a
   bearer token. A browser gives it once, in a form or in a link, and gets a cookie.
3. A request that changes anything is refused if a browser says that another site made it.
"""

import ipaddress
from collections.abc import Iterable, Sequence
from contextlib import suppress
from urllib.parse import parse_qs

from aiohttp import web

from casegate_engine.values.errors import CasegateError
from casegate_engine.web.routes import (
    SHARED_FILES,
    RefusedError,
    Route,
    file_response,
    json_response,
)
from casegate_engine.web.tokens import COOKIE_SECONDS, Holders, Token, cookie_for

_HOLDER = "holder"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LONGEST_FORM_BYTES = 4096


def check_exposure(host: str, tokens: Sequence[Token], remedy: str) -> None:
    if not tokens and not _is_loopback(host):
        raise CasegateError(
            f"It shows transactions, so listening on {host!r} needs a token. {remedy}, or drop "
            "--host."
        )


def holder_of(request: web.Request) -> Token | None:
    """None on a server that needs no login."""
    holder: Token | None = request.get(_HOLDER)
    return holder


class Login:
    def __init__(self, tokens: Iterable[Token], name: str, home: str) -> None:
        """`name` keeps apart the cookies of servers on one host. A login leads to `home`."""
        self._holders, self._cookie, self._home = Holders(tokens), f"casegate-{name}", home

    def guarded(self, routes: Iterable[Route]) -> list[web.RouteDef]:
        """These routes, and those that a page and its login need."""
        every = [*routes, *SHARED_FILES, Route("POST", "/login", self._log_in, None)]
        return [self._guard(each) for each in every]

    def _guard(self, route: Route) -> web.RouteDef:
        async def guard(request: web.Request) -> web.Response:
            try:
                self._check(request, route)
                response = await route.handler(request)
            except RefusedError as error:
                response = self._refuse(request, error)
            if "token" in request.query and (holder := holder_of(request)):
                self._give_cookie(request, response, holder)
            response.headers.update(_HEADERS)
            return response

        return (web.get if route.method == "GET" else web.post)(route.path, guard)

    def _check(self, request: web.Request, route: Route) -> None:
        if route.method != "GET" and _is_cross_site(request):
            raise RefusedError(
                403, "cross_site", "A page of another site cannot send requests here."
            )
        # A page elsewhere could point a name of its own at 127.0.0.1.
        if not self._holders and not _is_addressed_as_loopback(request):
            raise RefusedError(403, "not_localhost", "Address this server as localhost.")
        if not self._holders or route.roles is None:
            return
        if (holder := self._find_holder(request)) is None:
            raise RefusedError(401, "no_login", "Send a token, as `Authorization: Bearer TOKEN`.")
        if holder.role not in route.roles:
            raise RefusedError(
                403, "wrong_role", f"This needs the role {' or '.join(route.roles)}."
            )
        request[_HOLDER] = holder

    def _find_holder(self, request: web.Request) -> Token | None:
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self._holders.of_secret(bearer.strip())
        if request.method != "POST" and "token" in request.query:
            return self._holders.of_secret(request.query["token"])
        return self._holders.of_cookie(request.cookies.get(self._cookie, ""))

    def _refuse(self, request: web.Request, error: RefusedError) -> web.Response:
        needs_login = error.refusal.reason in ("no_login", "wrong_role")
        if needs_login and "text/html" in request.headers.get("Accept", ""):
            response = file_response(__package__, "login.html", error.status)
        else:
            response = json_response(error.refusal, error.status)
        if error.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        if error.status == 503:
            response.headers["Retry-After"] = "1"
        return response

    async def _log_in(self, request: web.Request) -> web.Response:
        is_short = 0 < (request.content_length or 0) <= _LONGEST_FORM_BYTES
        form = parse_qs((await request.read()).decode(errors="replace")) if is_short else {}
        holder = self._holders.of_secret(form.get("token", [""])[0].strip())
        # The form says that the token was refused if its address ends in this fragment.
        home = f".{self._home}{'' if holder or not self._holders else '#refused'}"
        response = web.Response(status=303, headers={"Location": home})
        if holder:
            self._give_cookie(request, response, holder)
        return response

    def _give_cookie(self, request: web.Request, response: web.Response, holder: Token) -> None:
        response.set_cookie(
            self._cookie,
            cookie_for(holder),
            max_age=COOKIE_SECONDS,
            secure=request.headers.get("X-Forwarded-Proto") == "https",
            httponly=True,
            samesite="Strict",
        )


def _is_cross_site(request: web.Request) -> bool:
    """Browsers set these headers themselves, and other clients send neither."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.host


def _is_addressed_as_loopback(request: web.Request) -> bool:
    host = request.host
    return _is_loopback(host[1:].partition("]")[0] if host[:1] == "[" else host.partition(":")[0])


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return host in ("localhost", "127.0.0.1") or ipaddress.ip_address(host).is_loopback
    return False
