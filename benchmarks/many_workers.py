"""The coordinator's time for a round with many worker processes, and what more cores would give.

    python benchmarks/many_workers.py [COUNT]... [--repeats 5]

Each worker holds one scenario of the 118-bus grid. What it sends in a round does not depend on how
many it holds. The time is the CPU time of the coordinator's process, ZeroMQ's thread included, from
the first iterate to the last. So the workers may share few cores. The table at the end is a model.
"""

import argparse
import math
import statistics
import time

import coopt
from coopt.problems.power_flow import power_flow

LANES = 16  # of one batch
MODELLED = {"scenarios": (10_000, 100_000, 1_000_000), "workers": (10, 100, 300, 1000)}


def measured(scenarios, workers, repeats):
    """The medians of CPU seconds and of rounds, for an iteration."""
    seconds, rounds = [], []
    with coopt.Solver(power_flow("case118_ieee", scenarios), workers=workers) as solver:
        for _ in range(1 + repeats):
            marks = []
            result = solver.solve(callback=lambda _, m=marks: m.append(time.process_time()))
            assert result.success, result.message
            seconds.append((marks[-1] - marks[0]) / result.iterations)
            first, last = result.history[0], result.history[-1]
            rounds.append((last["rounds"] - first["rounds"]) / result.iterations)
    return statistics.median(seconds[1:]), statistics.median(rounds[1:])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("counts", nargs="*", type=int, default=[10, 100], help="of workers")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if len(set(arguments.counts)) < 2:
        parser.error("give at least two counts")
    times = []
    for count in arguments.counts:
        seconds, rounds = measured(count, count, arguments.repeats)
        times.append(seconds)
        print(
            f"{count} workers: {1e3 * seconds / rounds:.2f} ms a round, {rounds:.1f} an iteration"
        )
    each, fixed = statistics.linear_regression(arguments.counts, times)
    print(f"a round: {1e3 * fixed / rounds:.2f} ms, and {1e3 * each / rounds:.3f} ms a worker")
    batch = measured(16 * LANES, 0, arguments.repeats)[0] / 16
    print(f"an iteration of {LANES} scenarios: {1e3 * batch:.2f} ms")
    print("modelled ms for an iteration, on", *MODELLED["workers"], "workers")
    for scenarios in MODELLED["scenarios"]:
        row = (
            batch * math.ceil(scenarios / LANES / p) + fixed + each * p for p in MODELLED["workers"]
        )
        print(f"{scenarios:10,}", *(f"{1e3 * seconds:8.0f}" for seconds in row))


if __name__ == "__main__":
    main()
