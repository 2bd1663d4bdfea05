"""Tokens for a gateway, a gateway with no broker, and calls that are held to its document."""

import json
from contextlib import contextmanager

import jsonschema

from tests.support.commands import COMMAND
from tests.support.rig import RunningWorker

ROLES = {"shop": "sender", "ana": "analyst", "ben": "analyst", "lena": "lead"}
TOKENS = {name: f"{name}-0123456789abcdef" for name in ROLES}


def tokens_file(folder):
    entries = (
        f'[[tokens]]\nname = "{name}"\nrole = "{role}"\ntoken = "{TOKENS[name]}"\n'
        for name, role in ROLES.items()
    )
    (path := folder / "tokens.toml").write_text("".join(entries))
    return path


@contextmanager
def trial_gateway(store, folder, *more):
    command = [*COMMAND, "gateway", "--store", str(store.path), *map(str, more)]
    gateway = RunningWorker(command, folder / "gateway.log", "--port")
    try:
        yield gateway.ready()
    finally:
        gateway.kill()


class Caller:
    """Every answer must have a status and a body that the gateway's OpenAPI document allows."""

    def __init__(self, gateway):
        self.gateway = gateway
        gateway.until(lambda: gateway.get("/healthz")[0], "the gateway to listen")
        self.document = json.loads(gateway.get("/openapi.json")[1])

    def decide(self, transaction, token=None):
        return self._call("/v1/decisions", "/v1/decisions", transaction, token)

    def look_up(self, id_):
        return self._call("/v1/decisions/{id}", f"/v1/decisions/{id_}", None, None)

    def post(self, event, token=None):
        status, answer = self._call("/v1/events", "/v1/events", event, token)
        if status == 202:
            self._check(event, self.document["paths"]["/v1/events"]["post"]["requestBody"])
        return status, answer

    def _call(self, documented, path, body, token):
        status, answer = self.gateway.call(path, body, token)
        [operation] = self.document["paths"][documented].values()
        self._check(answer, operation["responses"][str(status)])
        return status, answer

    def _check(self, body, described):
        schema = described["content"]["application/json"]["schema"]
        jsonschema.validate(body, schema | {"components": self.document["components"]})
