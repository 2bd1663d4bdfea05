from pathlib import Path

from hypothesis import strategies as st

from casegate_offline.solver.prices import Exponential, Lomax, Samples
from casegate_offline.solver.problem import Problem, ReviewClass
from casegate_offline.solver.problem_file import read_problem
from casegate_offline.solver.rates import Sinusoid, Steps

PROBLEMS = Path(__file__).parents[2] / "data" / "problems"


def example(name):
    return read_problem(PROBLEMS / f"{name}.toml")


def problems():
    """With zero rates, bursts, heavy tails, tied prices, one analyst and unequal review times."""
    one_of = st.sampled_from
    prices = (
        st.builds(Lomax, one_of([1.05, 1.5, 3.0]), one_of([0.01, 1.0, 1e6]))
        | st.builds(Exponential, one_of([1.0, 500.0]))
        | st.builds(Samples, st.lists(one_of([0.0, 1.0, 1.0, 5.0, 1e4]), min_size=1, max_size=5))
    )
    steps = st.lists(one_of([0.0, 0.0, 3.0, 40.0, 2000.0]), min_size=1, max_size=7).map(tuple)
    waves = st.builds(Sinusoid, one_of([0.0, 5.0, 200.0]), one_of([0.0, 1.0]), st.floats(0, 1))
    seconds = one_of([10.0, 300.0, 900.0, 8000.0])
    classes = st.builds(ReviewClass, st.just(""), seconds, prices, st.builds(Steps, steps) | waves)
    return st.builds(
        Problem,
        st.lists(classes, min_size=1, max_size=3).map(tuple),
        st.lists(st.integers(0, 4), min_size=1, max_size=3).filter(any).map(tuple),
        one_of(["day", "rolling"]),
        st.just(3600.0),
    )
