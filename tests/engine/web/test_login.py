"""Who may use which route of a gateway."""

import time
from unittest import mock

import pytest

from casegate_engine.gateway.links.in_process import InProcessLink
from casegate_engine.gateway.server import Gateway
from casegate_engine.operations.dashboard.server import page_routes
from casegate_engine.values.errors import CasegateError
from casegate_engine.web.tokens import COOKIE_SECONDS, Holders, Token, cookie_for, read_tokens
from tests.support.bundles import payment, store_of
from tests.support.commands import run
from tests.support.gateway import ROLES, TOKENS, tokens_file, trial_gateway

ANYONE, CALLERS, PEOPLE = {None, *ROLES}, {"shop", "lena"}, {"ana", "ben", "lena"}
ALLOWED = {
    "POST /v1/decisions": CALLERS,
    "GET /v1/decisions/{id:.+}": CALLERS,
    "POST /v1/events": CALLERS,
    "GET /review": PEOPLE,
    "GET /review/me": PEOPLE,
    "POST /review/turn": PEOPLE,
    "GET /": PEOPLE,
    "GET /view.json": PEOPLE,
    "GET /review.js": ANYONE,
    "GET /review.css": ANYONE,
    "GET /page.js": ANYONE,
    "GET /page.css": ANYONE,
    "GET /openapi.json": ANYONE,
    "GET /healthz": ANYONE,
    "GET /readyz": ANYONE,
    "GET /metrics": ANYONE,
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(tmp_path_factory.mktemp("store"))


@pytest.fixture(scope="module")
def gateway(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gateway")
    with trial_gateway(store, folder, "--tokens", tokens_file(folder)) as running:
        yield running


def test_each_role_is_refused_every_route_that_is_not_its_own(store, gateway):
    link = InProcessLink(store, "default")
    routes = Gateway(link, "", 0, 1).routes() + page_routes(link.board, None, lambda: None)
    assert {f"{each.method} {each.path}" for each in routes} == ALLOWED.keys()
    for route, allowed in ALLOWED.items():
        method, path = route.replace("{id:.+}", "7").split()
        for name in ANYONE:
            status, _ = gateway.call(path, {} if method == "POST" else None, TOKENS.get(name))
            refused = 403 if name else 401
            assert status in ((200, 404, 422) if name in allowed else [refused]), (route, name)
        if None not in allowed:
            assert gateway.call(path, {} if method == "POST" else None, "x" * 20)[0] == 401
    assert not any(token in gateway.log for token in TOKENS.values())


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_a_cookie_is_of_no_use_to_another_site(gateway, headers, status):
    cookie = f"casegate-review={cookie_for(Token('ana', 'analyst', TOKENS['ana']))}"
    assert gateway.call("/review/turn", {}, Cookie=cookie, **headers)[0] == status


def test_a_cookie_ends_in_time_or_with_its_token_and_cannot_be_prolonged():
    token = Token("ana", "analyst", TOKENS["ana"])
    holders, cookie = Holders([token]), cookie_for(token)
    holder, expires_at, signature = cookie.split(".")
    assert holders.of_cookie(cookie) == token
    assert holders.of_cookie(f"{holder}.{int(expires_at) + 1}.{signature}") is None
    assert Holders([Token("ana", "analyst", "another-0123456789")]).of_cookie(cookie) is None
    with mock.patch("time.time", return_value=time.time() + COOKIE_SECONDS + 1):
        assert holders.of_cookie(cookie) is None


@pytest.mark.long
def test_with_no_tokens_it_serves_this_machine_alone_and_no_other_site(store, tmp_path):
    refused = run("gateway", "--store", store.path, "--host", "0.0.0.0", status=2)
    assert "needs a token. Give --tokens" in refused.err
    with trial_gateway(store, tmp_path) as gateway:
        assert "keeps nothing" in gateway.log
        for headers in ({"Host": "rebound.example"}, {"Origin": "http://elsewhere.example"}):
            assert gateway.call("/v1/decisions", payment(1, 1), **headers)[0] == 403
        assert gateway.call("/v1/decisions", payment(1, 1))[1]["seq"] == 1


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"lead"', '"boss"', "in the role of entry 4"),
        ("token =", "secret =", "the role sender, analyst or lead"),
        (f'"{TOKENS["ana"]}"', TOKENS["ana"], "line 8"),
        (TOKENS["ana"], "short", "16 to 200"),
        (TOKENS["ana"], TOKENS["ben"], "one twice"),
    ],
)
def test_a_wrong_file_of_tokens_is_refused_and_none_is_shown(tmp_path, old, new, words):
    path = tokens_file(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(CasegateError, match=words) as error:
        read_tokens(path)
    assert "0123456789" not in str(error.value)
