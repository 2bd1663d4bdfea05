"""What a gateway keeps, and its bounds."""

import json
from types import SimpleNamespace

import pytest

from casegate_engine.gateway.answers import Answers
from casegate_engine.gateway.api.bodies import MAX_IN_FLIGHT, InFlight
from casegate_engine.web.routes import RefusedError


def record(event, id_, seq, desk="default"):
    return json.dumps({"event": event, "desk": desk, "id": id_, "seq": seq}).encode()


def test_the_latest_answers_are_kept_and_so_is_that_of_an_open_case():
    answers = Answers("default", 3)
    answers.open_cases = {"0"}
    for number in range(10):
        answers.take(record("decision", str(number), number))
    answers.take(record("decision", "other", 1, desk="cards")), answers.take(b"{oops")
    kept = [id_ for id_ in [*map(str, range(10)), "other"] if answers.find(id_)]
    assert kept == ["0", "8", "9"]


def test_an_id_that_is_used_again_does_not_inherit_a_completion():
    answers = Answers("default", 3)
    answers.take(record("decision", "a", 1)), answers.take(record("completion", "a", 2))
    assert answers.completion_record("a")
    answers.take(record("decision", "a", 900))
    assert answers.completion_record("a") is None


def test_one_request_more_than_the_bound_is_refused():
    in_flight, request = InFlight(), SimpleNamespace(content_length=10, headers={})
    in_flight.requests = MAX_IN_FLIGHT - 1
    with in_flight.holding(request), pytest.raises(RefusedError) as error:
        in_flight.holding(request).__enter__()
    assert (error.value.status, in_flight.requests) == (503, MAX_IN_FLIGHT - 1)
