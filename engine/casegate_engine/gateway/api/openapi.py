"""Makes the OpenAPI document from the routes, and from the types of their bodies."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import msgspec

from casegate_engine.web.routes import Refusal, Route

_LOGIN_ANSWERS = {
    401: ("The gateway has tokens, and none of them was sent.", Refusal),
    403: ("The token has another role, or another site made the request.", Refusal),
}
_PARAMETER = re.compile(r"{(\w+)[^}]*}")


def openapi_document(routes: Sequence[Route]) -> dict[str, Any]:
    answers = {route.path: {**route.answers, **_LOGIN_ANSWERS} for route in routes}
    kinds = [kind for each in answers.values() for _, kind in each.values()]
    kinds += [route.body for route in routes if route.body]
    schemas, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )

    def content(kind: object) -> dict[str, Any]:
        return {"content": {"application/json": {"schema": schemas[kinds.index(kind)]}}}

    paths: dict[str, Any] = {}
    for route in routes:
        operation = {
            "operationId": route.handler.__name__,
            "summary": route.handler.__doc__,
            "description": f"For the role {' or '.join(route.roles or ())}.",
            "parameters": [
                {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
                for name in _PARAMETER.findall(route.path)
            ],
            "responses": {
                str(status): {"description": meaning} | content(kind)
                for status, (meaning, kind) in sorted(answers[route.path].items())
            },
        }
        body = {"requestBody": {"required": True} | content(route.body)} if route.body else {}
        paths[_PARAMETER.sub(r"{\1}", route.path)] = {route.method.lower(): operation | body}
    return {
        "openapi": "3.1.0",
        "info": {"title": "casegate gateway", "version": version("casegate")},
        "paths": paths,
        "security": [{"token": []}, {}],
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
