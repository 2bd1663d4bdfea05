"""The file of named tokens, and the cookies that stand for them in a browser."""

import hmac
import re
import time
import tomllib
from collections.abc import Iterable
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgspec

from casegate_engine.decoding.encodings import encoding_of
from casegate_engine.values.daytime import HOUR
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import read_id
from casegate_engine.web.routes import Role

COOKIE_SECONDS = 12 * HOUR
SHORTEST_TOKEN = 16
# A header and an address both carry these characters as they are.
_TOKEN = re.compile(rf"[A-Za-z0-9._~-]{{{SHORTEST_TOKEN},200}}")


class Token(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    role: Role
    secret: str = msgspec.field(name="token")


class _File(msgspec.Struct, forbid_unknown_fields=True):
    tokens: list[Token]


def read_tokens(path: Path) -> list[Token]:
    """No message shows a token."""
    try:
        raw = path.read_bytes()
        text = raw.decode(encoding_of(raw[:4], None)).removeprefix("\ufeff")
        tokens = msgspec.convert(tomllib.loads(text.replace("\r\n", "\n")), _File).tokens
    except (OSError, ValueError) as error:
        # A parser's own words could repeat a token that was written in the wrong place.
        cause = getattr(error, "strerror", None) or f"it is wrong {_place_in(str(error))}"
        raise CasegateError(
            f"Cannot read {path}: {cause}. Give a TOML file of [[tokens]], each with a name, a "
            "token, and the role sender, analyst or lead."
        ) from None
    for each in tokens:
        if read_id(each.name) != each.name:
            raise CasegateError(f"{path}: {quoted(each.name)} cannot be a name. Choose another.")
        if not _TOKEN.fullmatch(each.secret):
            raise CasegateError(
                f"{path}: the token of {quoted(each.name)} must be 16 to 200 letters, digits, "
                "dashes or underscores. `openssl rand -hex 24` makes one."
            )
    if not 0 < len({each.secret for each in tokens}) == len(tokens):
        raise CasegateError(f"{path} lists no token, or one twice. Give each holder their own.")
    return tokens


def _place_in(message: str) -> str:
    if entry := re.search(r"at `\$\.tokens\[(\d+)\]\.?(\w*)", message):
        return f"in {f'the {entry[2]} of ' * bool(entry[2])}entry {int(entry[1]) + 1}"
    line = re.search(r"at line \d+", message)
    return line[0] if line else "as a whole"


class _Cookie(NamedTuple):
    holder: str
    expires_at: str
    signature: str


class Holders:
    """Finds who holds a token or a cookie. Cookies need no storage, so they outlast a restart."""

    def __init__(self, tokens: Iterable[Token]) -> None:
        # Looking up a hash takes no time that could tell a guesser how near they are.
        self._by_digest = {_digest(each.secret): each for each in tokens}
        self._by_name: dict[str, list[Token]] = {}
        for each in self._by_digest.values():
            self._by_name.setdefault(_digest(each.name)[:16], []).append(each)

    def __bool__(self) -> bool:
        return bool(self._by_digest)

    def of_secret(self, secret: str) -> Token | None:
        return self._by_digest.get(_digest(secret))

    def of_cookie(self, text: str) -> Token | None:
        if not re.fullmatch(r"\w+\.\d{1,12}\.\w+", text, re.ASCII):
            return None
        cookie = _Cookie(*text.split("."))
        for token in self._by_name.get(cookie.holder, ()):
            if hmac.compare_digest(cookie.signature, _signature(token, cookie.expires_at)):
                return token if time.time() < int(cookie.expires_at) else None
        return None


def cookie_for(token: Token) -> str:
    """It ends after `COOKIE_SECONDS`, or as soon as the token is withdrawn."""
    expires_at = str(int(time.time() + COOKIE_SECONDS))
    return ".".join(_Cookie(_digest(token.name)[:16], expires_at, _signature(token, expires_at)))


def _digest(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()


def _signature(token: Token, expires_at: str) -> str:
    return hmac.new(token.secret.encode(errors="replace"), expires_at.encode(), sha256).hexdigest()
