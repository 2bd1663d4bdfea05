import socket

import pytest

from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.values.errors import BrokerError


def test_a_name_whose_addresses_all_refuse_is_unreachable(monkeypatch):
    found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (f"127.0.0.{n}", 1)) for n in (1, 2)]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    with pytest.raises(BrokerError, match=r"none of its addresses answers.*casegate broker"):
        Connection("localhost:1").check()
