from collections import deque

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from casegate_engine.streaming.intake.merge import Merge

HOUR = 3600


class Feeder:
    def __init__(self, partitions):
        self.merge, self.offsets, self.now = Merge(), [0] * partitions, 0.0
        self.times = [deque() for _ in range(partitions)]
        for number in range(partitions):
            self.merge.add_partition(number, 0)

    def add(self, number, times):
        start, end = self.offsets[number], self.offsets[number] + len(times)
        self.merge.add(number, range(start, end), np.array(times, float), end, self.now)
        self.times[number] += times
        self.offsets[number] = end

    def see_ends(self, ends=None, after_seconds=1.0):
        self.now += after_seconds
        for number, end in enumerate(ends or self.offsets):
            self.merge.saw_end(number, end, self.now)

    def released(self, most=1000):
        return [self.times[number].popleft() for number in self.merge.release(most)]


TIMES = st.lists(st.integers(0, 200).map(lambda hours: hours * HOUR), max_size=20).map(sorted)


@given(st.lists(TIMES, min_size=1, max_size=4), st.randoms(use_true_random=False))
def test_a_backlog_comes_out_in_time_order_however_it_is_fetched(backlog, rng):
    feeder, ends, out = Feeder(len(backlog)), list(map(len, backlog)), []
    for _ in range(400):
        number = rng.randrange(len(backlog))
        feeder.add(number, backlog[number][feeder.offsets[number] :][: rng.randint(1, 6)])
        feeder.see_ends(ends, rng.random())
        out += feeder.released(rng.randint(1, 9))
        if feeder.offsets == ends:
            break
    for number, times in enumerate(backlog):
        feeder.add(number, times[feeder.offsets[number] :])
    feeder.see_ends(), feeder.see_ends()
    assert out + feeder.released() == sorted(time for times in backlog for time in times)
    assert list(feeder.merge.next_offsets.values()) == ends


def test_an_idle_partition_holds_up_a_leap_for_a_moment_and_steady_traffic_not_at_all():
    feeder = Feeder(2)
    feeder.add(0, [5 * HOUR])
    feeder.see_ends(after_seconds=0.1)
    assert feeder.released() == []
    assert feeder.merge.next_offsets == {0: 0, 1: 0}
    feeder.add(1, [HOUR])  # The sender was still filling it.
    feeder.see_ends()
    assert feeder.released() == [HOUR, 5 * HOUR]
    feeder.add(0, [5 * HOUR + 30])
    assert feeder.released() == [5 * HOUR + 30]


def test_a_stray_time_neither_blocks_its_partition_nor_drags_it_ahead():
    feeder, hours = Feeder(2), np.arange(100, 140) * float(HOUR)
    strays = hours[::2].copy()
    strays[[0, 6, 12, 15]] = 9e8, 0, 9e8, np.nan
    feeder.add(0, strays.tolist()), feeder.add(1, hours[1::2].tolist())
    feeder.see_ends()
    sound = [time for time in feeder.released() if time in hours]
    assert len(sound) == 36
    assert (np.maximum.accumulate(sound) - sound).max() <= HOUR
