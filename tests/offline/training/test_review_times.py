from casegate_offline.training.review_times import learn_review_times
from tests.support.bundles import config_of
from tests.support.commands import as_lines


def test_no_completion_is_left_out_in_silence(tmp_path, caplog):
    done = {"event": "completion", "class": "small", "outcome": "completed", "seconds": 100}
    odd = [done | {"event": " Completion", "seconds": 1200}, done | {"class": "Small"}]
    (file := tmp_path / "done.jsonl").write_bytes(
        as_lines([*[done] * 10, *odd, {"event": "decision"}])
    )
    assert learn_review_times(file, config_of(), "default", None).review_seconds[0] == 200
    assert "['Small'], which are no classes" in caplog.text
    assert "unusable" not in caplog.text
