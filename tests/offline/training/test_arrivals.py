import numpy as np
import pytest

from casegate_offline.evaluation.uptime import find_uptime
from casegate_offline.training.arrivals import learn_rates

DAY, HOUR = 86_400, 3600


def poisson(per_hour, days, first=100):
    """Arrivals at 24 hourly rates."""
    random = np.random.default_rng(0)
    counts = random.poisson(np.tile(per_hour, days))
    hours = np.repeat(np.arange(len(counts)), counts)
    return np.sort(first * DAY + (hours + random.random(len(hours))) * HOUR)


def hourly(times, zone="UTC"):
    uptime = find_uptime(times, zone)
    return learn_rates(uptime, uptime.count(times)).reshape(24, 6).mean(axis=1) * HOUR


def test_a_sharp_day_is_followed_and_a_closed_night_is_no_outage():
    truth = np.repeat([0, 300, 60, 0], 6)
    times = poisson(truth, 42)
    np.testing.assert_allclose(hourly(times), truth, rtol=0.1, atol=1)
    assert find_uptime(times, "UTC").outage_seconds == 0


def test_a_rare_flat_class_is_smoothed_flat():
    np.testing.assert_allclose(hourly(poisson(np.full(24, 2), 14)), 2, rtol=0.2)


def test_part_days_outages_and_missing_days_do_not_dilute_the_rates():
    times = poisson(np.full(24, 200), 8)
    hours = times / HOUR - 100 * 24
    kept = (
        (hours > 15)
        & (hours < 170)
        & ~((hours > 30) & (hours < 40))
        & ~((hours > 72) & (hours < 120))
    )
    np.testing.assert_allclose(hourly(times[kept]), 200, rtol=0.05)
    assert find_uptime(times[kept], "UTC").outage_seconds >= 10 * HOUR


@pytest.mark.parametrize(("zone", "peak"), [("UTC", 12), ("Asia/Tokyo", 21)])
def test_rates_are_by_local_time(zone, peak):
    assert hourly(poisson(20 + 200 * (np.arange(24) == 12), 5), zone).argmax() == peak
