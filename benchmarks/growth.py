"""Time, memory and traffic when a problem grows tenfold, and the time that a small run takes.

    python benchmarks/growth.py
    python benchmarks/growth.py chain start-up --repeats 1
    python benchmarks/growth.py --shrink 10             # a quick trial at a tenth of the sizes

Each series runs on 2 workers at a size and at ten times that size. The first of the processes is
the coordinator. Run it on an idle machine.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from measured import measure_coopt

# The problem, its settings, the setting that grows, and its smaller value.
SERIES = {
    "scenarios": ("power-flow", {"case": "case118_ieee"}, "scenarios", 50),
    "locals": ("plant", {"scenarios": 16}, "steps", 100),
    "sparse-locals": ("two-system-qp", {}, "size", 2000),
    "shared": ("two-system-qp", {"size": 4000}, "shared", 20),
    "small-disciplines": ("power-flow", {"case": "case5_pjm"}, "scenarios", 200),
    "chain": ("growth_chain:chain", {}, "disciplines", 100),
    "width": ("growth_wide:duct", {"hessians": True}, "width", 1000),
    "width-jacobians": ("growth_wide:duct", {"hessians": False}, "width", 1000),
    "black-boxes": ("growth_wide:fleet", {}, "disciplines", 500),
}
ITERATIONS = {"black-boxes": 2}  # at most, for time
COLUMNS = {
    "set-up": lambda run: run["setup"],
    "solve": lambda run: run["solve"],
    "iterations": lambda run: run["iterations"],
    "ms/iteration": lambda run: 1e3 * run["solve"] / run["iterations"],
    "kB/round": lambda run: run["bytes"] / 1e3 / run["rounds"],
    "MB sent": lambda run: run["bytes"] / 1e6,
    "first MB": lambda run: run["megabytes"][0],
    "sum MB": lambda run: sum(run["megabytes"]),
}
START_UP_RUNS = 7


def grow(name, arguments):
    problem, settings, growing, smaller = SERIES[name]
    smaller = max(2, smaller // arguments.shrink)
    options = dict(text.split("=", 1) for text in arguments.option)
    print(f"\n{name}: {problem} {settings}\n{growing:>12}", *(f"{title:>12}" for title in COLUMNS))
    rows = []
    for size in (smaller, 10 * smaller):
        sized = settings | {growing: size}
        keywords = {"workers": 2, "options": options, "max_iterations": ITERATIONS.get(name)}
        run = measure_coopt(problem, sized, arguments.repeats, **keywords)
        if not run["success"]:
            print(f"{size:12} {run['status']}")
            return
        rows.append([column(run) for column in COLUMNS.values()])
        print(f"{size:12}", *(f"{figure:12.4g}" for figure in rows[-1]), flush=True)
    print(f"{'ratio':>12}", *(f"{b / a:12.2f}" for a, b in zip(*rows, strict=True)))


def start_up():
    def seconds(*command):
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began

    ours = (Path(sys.executable).with_name("coopt"), "solve", "sellar")
    bare = (sys.executable, "-c", "import numpy, scipy.linalg")
    pairs = [(seconds(*ours), seconds(*bare)) for _ in range(START_UP_RUNS)]
    solving, importing = map(min, zip(*pairs, strict=True))
    print(
        f"\nstart-up: `coopt solve sellar` takes {solving:.2f} s, {solving / importing:.2f} times "
        f"the {importing:.2f} s of importing numpy and scipy.linalg"
    )


def main():
    known = [*SERIES, "start-up"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("series", nargs="*", help=", ".join(known))
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    parser.add_argument("--repeats", type=int, default=2, help="the best of so many runs counts")
    parser.add_argument("--option", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    for name in set(arguments.series) - set(known):
        parser.error(f"{name} is unknown: choose from {', '.join(known)}")
    for name in arguments.series or known:
        if name == "start-up":
            start_up()
        else:
            grow(name, arguments)


if __name__ == "__main__":
    main()
