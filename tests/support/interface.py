"""Describes everything that a user's program may rely on, as flat lists of promises.

`python -m tests.support.interface > tests/releases/COMMIT.json` records a release. The fields of
the commands' results and the metrics' names are listed in that file by hand, under `results`.
"""

import hashlib
import inspect
import json
import typing
from pathlib import Path
from types import SimpleNamespace

import msgspec
import typer

import casegate
from casegate._cli import app
from casegate_engine.gateway.answers import Held
from casegate_engine.gateway.api.shapes import PostedEvent
from casegate_engine.gateway.server import Gateway
from casegate_engine.schema.config import Config
from casegate_engine.schema.records import Completion, DeadLetter, Decision, Hold
from casegate_engine.web.routes import Refusal
from casegate_offline.solver.problem_file import ProblemFile

TESTS = Path(__file__).parents[1]
RELEASES = {path.stem: json.loads(path.read_text()) for path in TESTS.glob("releases/*.json")}


def command_promises():
    """Each command, and each flag with its variable, its choices and its default."""
    for name, command in typer.main.get_command(app).commands.items():
        yield name
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield from (f"{name} takes argument {place}" for place in range(len(arguments)))
        for option in (each for each in command.params if each not in arguments):
            flag = f"{name} {option.opts[0]}"
            yield f"{flag} takes {'no' if option.is_flag else 'a'} value"
            yield f"{flag} reads {option.envvar}"
            if option.multiple:
                yield f"{flag} repeats"
            if option.default is not None:
                yield f"{flag} defaults to {option.default}"
            if typing.get_origin(kind := option.type_descriptor.annotation) is typing.Literal:
                yield from (f"{flag} accepts {choice}" for choice in typing.get_args(kind))


def required_inputs():
    """What a caller must give. A later release may shorten this list, and never lengthen it."""
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"{name} {each.opts[0]}" for each in command.params if each.required)
    for name, function in _api_functions().items():
        for parameter in inspect.signature(function).parameters.values():
            if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
                yield f"{name} {parameter.name}"


def _api_functions():
    names = set(casegate.__all__) - {"CasegateError"}
    return {f"casegate.{name}": getattr(casegate, name) for name in names} | {
        "casegate.Engine.process": casegate.Engine.process
    }


def api_promises():
    yield from (f"casegate.{name}" for name in casegate.__all__)
    for name, function in _api_functions().items():
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            if parameter.kind == parameter.VAR_KEYWORD:
                [keywords] = typing.get_args(parameter.annotation)
                yield from (f"{name} takes {key}" for key in keywords.__annotations__)
                continue
            yield f"{name} takes {parameter.name}"
            if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {parameter.name} in place {place}"
            if parameter.default is not parameter.empty:
                yield f"{name} {parameter.name} defaults to {parameter.default!r}"


def key_promises(kind, path):
    """Every key under a msgspec type, with the kinds of value and the choices that it has."""
    kinds = msgspec.inspect
    kind = kind if isinstance(kind, kinds.Type) else kinds.type_info(kind)
    if isinstance(kind, kinds.StructType):
        path += f"({kind.tag})" if kind.tag else ""
        for field in kind.fields:
            yield from key_promises(field.type, f"{path}.{field.encode_name}")
    elif isinstance(kind, kinds.Metadata):
        yield from key_promises(kind.type, path)
    elif isinstance(kind, kinds.UnionType):
        for each in kind.types:
            yield from key_promises(each, path)
    elif isinstance(kind, kinds.CollectionType):
        yield from key_promises(kind.item_type, f"{path}[]")
    elif isinstance(kind, kinds.LiteralType):
        yield from (f"{path} may be {value!r}" for value in kind.values)
    else:
        yield f"{path} may be {type(kind).__name__.removesuffix('Type').lower()}"


def result_fields(value, path=""):
    """The dotted path of every field in a command's JSON result."""
    if isinstance(value, list):
        return {field for each in value for field in result_fields(each, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    paths = {f"{path}.{key}".lstrip("."): each for key, each in value.items()}
    return set(paths).union(*(result_fields(each, at) for at, each in paths.items()))


def assert_keeps_released(name, found):
    """`found` is a JSON result, or a set of names."""
    fields = found if isinstance(found, set) else result_fields(found)
    for commit, release in RELEASES.items():
        assert set(release["results"].get(name, ())) - fields == set(), f"promised by {commit}"


def route_promises():
    """Those for programs, with each role and status, and the fields of the bodies."""
    link = SimpleNamespace(mirror=None)
    for route in Gateway(link, "", 0, 1).routes():
        if not route.path.startswith("/review") or route.path == "/review":
            name = f"{route.method} {route.path}"
            yield from (
                name,
                *(f"{name} {each}" for each in (*(route.roles or ()), *route.answers)),
            )
    yield from key_promises(PostedEvent, "event")
    for kind in (Held, Refusal):
        yield from key_promises(kind, "answer")


def fixture_checksums():
    files = (path for path in sorted(TESTS.glob("fixtures/*[0-9]/**/*")) if path.is_file())
    return {
        path.relative_to(TESTS).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in files
    }


def describe():
    return {
        "commands": sorted(command_promises()),
        "api": sorted(api_promises()),
        "required": sorted(required_inputs()),
        "keys": sorted([*key_promises(Config, "config"), *key_promises(ProblemFile, "problem")]),
        "records": sorted(key_promises(Decision | Completion | Hold | DeadLetter, "record")),
        "routes": sorted(route_promises()),
        "fixtures": fixture_checksums(),
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
