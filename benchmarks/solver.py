"""The solver: Large exactly, the fraud problem beside Algorithm 1, and 8 million states."""

import json
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.command import measured
from benchmarks.real_days import RealDays, arguments, report
from casegate_offline.solver.methods import Method, find_policy, solve
from casegate_offline.solver.problem import desk_problem
from casegate_offline.solver.problem_file import read_problem
from casegate_offline.solver.simulation import draw_episodes, mean_and_error

PROBLEMS = Path(__file__).parents[1] / "data" / "problems"
REFERENCES = {"large-sinusoid": 673_701.30, "large-step": 675_115.09}


def solved(name: str, *options: object) -> None:
    output, seconds, peak = measured("solve", PROBLEMS / f"{name}.toml", "--json", *options)
    result = json.loads(output)
    error = {"error": result["value"] / REFERENCES[name] - 1} if name in REFERENCES else {}
    report(name, **result, **error, command_seconds=seconds, peak_mb=peak)


def fraud(days: RealDays) -> None:
    bundle = days.store().choose(None)
    rolling = desk_problem(bundle.config, bundle.rates, bundle.prices)
    solve(rolling, Method())  # Loads the compiled code.
    for problem in (rolling, replace(rolling, horizon="day")):
        exact = min(solve(problem, Method()).seconds for _ in range(3))
        started = time.perf_counter()
        find_policy(problem, Method("discrete", time_step=1))
        stepped = time.perf_counter() - started
        report(
            "fraud",
            horizon=problem.horizon,
            exact=exact,
            algorithm_1=stepped,
            ratio=stepped / exact,
        )


def review_shapes(days: RealDays) -> None:
    """The plan assumes exponential review times. How much of its gain survives others?"""
    bundle = days.store().choose(None)
    problems = {
        "small-sinusoid": read_problem(PROBLEMS / "small-sinusoid.toml"),
        "fraud": desk_problem(bundle.config, bundle.rates, bundle.prices),
    }
    for name, problem in problems.items():
        best, grid = solve(problem, Method()).table, find_policy(problem, Method("grid"))[1]
        assert best
        for shape in ("exponential", "fixed", "lognormal"):
            episodes = draw_episodes(problem, 1000, shape=shape)
            base = episodes.earnings(grid)
            gain, error = mean_and_error((episodes.earnings(best) - base) / base.mean())
            report("gain over grid", problem=name, review_times=shape, gain=gain, error=error)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["large", "fraud", "shapes", "huge"], action="append")
    options = parser.parse_args()
    days = RealDays(options.data, options.work)
    parts = options.only or ["large", "fraud", "shapes", "huge"]
    for name in REFERENCES if "large" in parts else ():
        solved(name)
    if "fraud" in parts:
        fraud(days)
    if "shapes" in parts:
        review_shapes(days)
    for method in ("order-stats", "grid") if "huge" in parts else ():
        solved("huge", "--method", method)


if __name__ == "__main__":
    main()
