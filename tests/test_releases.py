"""A program written against a release keeps working. Never edit a file in `releases/`: add one.

The results that need a broker or a long run are held to the same files where they are tested.
"""

import pytest

from tests.support.commands import run
from tests.support.interface import RELEASES, assert_keeps_released, describe
from tests.support.problems import PROBLEMS

NOW = describe()
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))


def test_the_first_release_is_on_record():
    assert "24f9ac0" in RELEASES


@each_release
@pytest.mark.parametrize("part", ["commands", "api", "keys", "records", "routes"])
def test_nothing_that_was_released_is_gone(release, part):
    assert set(release.get(part, ())) - set(NOW[part]) == set()


@each_release
def test_no_released_call_needs_more_than_it_did(release):
    released = {promise.split()[0] for promise in release["commands"] + release["api"]}
    required = {each for each in NOW["required"] if each.split()[0] in released}
    assert required - set(release["required"]) == set()


@each_release
def test_a_released_fixture_is_never_written_again(release):
    folders = {path.split("/")[1] for path in release["fixtures"]}
    now = {path: sha for path, sha in NOW["fixtures"].items() if path.split("/")[1] in folders}
    assert now == release["fixtures"]


def test_results_keep_their_fields(history, trained, tmp_path):
    (tmp_path / "desk.toml").write_text("[desk]\nanalysts = 2\n")
    fresh, shared = ["--store", tmp_path / "store"], ["--store", trained.path]
    training = [*history, "--days", "1..2", "--config", tmp_path / "desk.toml", *fresh]
    result = run("train", *training, "--json").json
    assert_keeps_released("train", result)
    for command in (
        ["publish", result["bundle"], *fresh],
        ["bundles", *fresh],
        ["staffing", "--analysts", "2", *fresh],
        ["replay", *history, "--days", "6..7", "--draws", 1, *shared],
        ["solve", PROBLEMS / "small-step.toml"],
    ):
        assert_keeps_released(command[0], run(*command, "--json").json)
