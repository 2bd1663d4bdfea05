import numpy as np
import pytest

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
    assert "['Small'], since there is no such class" in caplog.text
    assert "unusable" not in caplog.text


@pytest.mark.parametrize("lost_share", [0.0, 0.12])
def test_lost_reports_do_not_lengthen_the_mean_night_after_night(tmp_path, caplog, lost_share):
    random, config, file = np.random.default_rng(0), config_of(), tmp_path / "done.jsonl"
    for _ in range(6):
        expiry = 8 * config.review_seconds[1]
        seconds = np.where(random.random(3000) < lost_share, np.inf, random.exponential(900, 3000))
        ended = [
            {"outcome": "completed" if each < expiry else "expired", "seconds": min(each, expiry)}
            for each in seconds.tolist()
        ]
        file.write_bytes(as_lines(each | {"class": "large"} for each in ended))
        config = learn_review_times(file, config, "default", None)
    assert config.review_seconds[1] == pytest.approx(900, rel=0.05)
    assert ("about 12% of the reviews were never reported" in caplog.text) == bool(lost_share)
