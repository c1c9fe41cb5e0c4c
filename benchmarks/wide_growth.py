"""How the cost of a solve with eliminated couplings grows with their width.

    python benchmarks/wide_growth.py FOLDER [--widths 100 1000 10000] [--rows]

It solves the wall of `wide.py` with one launched worker, for ten iterations.
With `--rows`, each station has a limit of its own. Time is the CPU seconds of both processes, and
memory the sum of their peaks.
"""

import argparse
import os
import resource
import sys

import coopt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--widths", nargs="+", type=int, default=[100, 1000, 10000])
    parser.add_argument("--rows", action="store_true")
    options = parser.parse_args()
    sys.path.insert(0, options.folder)
    import wide_cases

    for width in sorted(options.widths):  # so that each peak is a new one
        problem = wide_cases.problem(wide_cases.make("wall", width, 2, options.rows))
        began = sum(os.times()[:4])
        result = coopt.solve(problem, workers=1, max_iterations=10)
        seconds = sum(os.times()[:4]) - began
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        print(
            f"{width}: {seconds:.1f} s, "
            f"{sum(usage.ru_maxrss for usage in usages) / 1e3:.0f} MB of memory, "
            f"{result.bytes / 1e6:.1f} MB sent",
            flush=True,
        )


if __name__ == "__main__":
    main()
