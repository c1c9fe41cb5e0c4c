"""Time and memory beside Ipopt and POUNCE: the same functions, start and tolerance.

    python benchmarks/speed.py                 # every case, and every form of the peers: an hour
    python benchmarks/speed.py 118x128 plant --peers ipopt-assembled-qamd,pounce
    python benchmarks/speed.py 118x512 --peers none --ours 2,1
    python benchmarks/speed.py link --scenarios 4                             # a quick trial

Every run is a process of its own. `whole` is its time from start to exit, with warm caches. Each
ratio takes the peer that is best at that figure, among those that succeed. Run it on an idle
machine.
"""

import argparse
import statistics

from measured import measure, measure_coopt

CASES = {
    "118x32": ("power-flow", {"case": "case118_ieee", "scenarios": 32}),
    "118x128": ("power-flow", {"case": "case118_ieee", "scenarios": 128}),
    "118x512": ("power-flow", {"case": "case118_ieee", "scenarios": 512}),
    "1354x8": ("power-flow", {"case": "case1354_pegase", "scenarios": 8}),
    "outages": ("power-flow", {"case": "case118_ieee", "scenarios": 128, "outages": True}),
    "plant": ("plant", {"scenarios": 64}),
    "link": ("plant", {"scenarios": 64, "energy_budget": 20.0}),
}
PEERS = {
    f"ipopt-{form}-{ordering}": ("ipopt", {"form": form, "ordering": ordering})
    for form in ("assembled", "mapped", "expanded")
    for ordering in ("qamd", "default")
} | {"pounce": ("pounce", {})}
OURS = {
    "2": {"workers": 2},
    "1": {"workers": 1},
    "0": {"workers": 0},
    "general": {"workers": 2, "options": {"batch": False}},
}
FIGURES = ("setup", "solve", "whole")
SPREAD = 1.3  # a run that is this much slower than another is not so by chance


def show(name, run):
    if "solve" in run:
        times = " ".join(f"{run[figure]:8.2f}" for figure in FIGURES)
        rounds = f"{run['rounds'] / max(1, run['iterations']):6.1f}" if "rounds" in run else ""
        name = (
            f"{name:24} {times} {max(run['megabytes']):7.0f} {sum(run['megabytes']):7.0f} "
            f"{run['iterations']:10} {rounds:6} {run['objective']:16.9g}"
        )
    print(f"{name:24}  {run['status']}", flush=True)


def compare(name, ours, peers):
    best = {figure: min(peers, key=lambda peer: peers[peer][figure]) for figure in FIGURES}
    for figure, peer in best.items():
        print(
            f"  {name}, {figure}: {peers[peer][figure] / ours[figure]:.1f} times as fast as {peer}"
        )
    fastest = peers[best["solve"]]
    least = min(sum(peer["megabytes"]) for peer in peers.values())
    gap = abs(ours["objective"] / fastest["objective"] - 1)
    print(
        f"  {name}: {ours['iterations'] / fastest['iterations']:.2f} of the iterations of "
        f"{best['solve']}, objectives apart by {gap:.0e}, "
        f"{sum(ours['megabytes']) / least:.2f} of the least memory"
    )


def run_case(case, arguments):
    problem, settings = CASES[case]
    settings = settings | ({"scenarios": arguments.scenarios} if arguments.scenarios else {})
    common = {"tolerance": arguments.tolerance, "time_limit": arguments.time_limit}
    print(f"\n{case}: {problem} {settings}")
    print(f"{'':24}   set-up    solve    whole  max MB  sum MB iterations rounds        objective")
    ours, peers = {}, {}
    for key in arguments.ours:
        run = measure_coopt(problem, settings, arguments.repeats, **common, **OURS[key])
        show(f"coopt-{key}", run)
        ours |= {f"coopt-{key}": run} if run["success"] else {}
    for name in arguments.peers:
        solver, form = PEERS[name]
        runs = [measure(solver, problem, settings, **common, **form)]
        # Only a peer that might be the best at some figure is worth repeating.
        if runs[0]["success"] and _contends(runs[0], peers):
            more = range(arguments.repeats - 1)
            runs += [measure(solver, problem, settings, **common, **form) for _ in more]
        if all(run["success"] for run in runs):
            peers[name] = runs[0] | {f: min(run[f] for run in runs) for f in FIGURES}
        show(name, peers.get(name, runs[-1]))
    for name, run in ours.items() if peers else ():
        compare(name, run, peers)
    if {"coopt-1", "coopt-2"} <= ours.keys():
        compare_workers(problem, settings, arguments.pairs, **common)


def compare_workers(problem, settings, pairs, **common):
    """In pairs of runs, one right after the other, since a machine's speed drifts."""

    def seconds(workers):
        return measure("coopt", problem, settings, weigh=False, workers=workers, **common)["solve"]

    gains = [seconds(1) / seconds(2) for _ in range(pairs)]
    print(
        f"  two workers solve {statistics.median(gains):.2f} times as fast as one: the median of "
        f"{pairs} pairs, from {min(gains):.2f} to {max(gains):.2f}"
    )


def _contends(run, peers):
    return any(all(run[f] < SPREAD * peer[f] for peer in peers.values()) for f in FIGURES)


def main():
    def chosen(known):
        def names(text):
            names = [name for name in text.split(",") if name != "none"]
            if not set(names) <= set(known):
                raise argparse.ArgumentTypeError(f"choose from {', '.join(known)}")
            return names

        return names

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", type=chosen(CASES), help=", ".join(CASES))
    parser.add_argument("--peers", type=chosen(PEERS), default=list(PEERS), help=", ".join(PEERS))
    parser.add_argument(
        "--ours", type=chosen(OURS), default="2,1,general", help="counts of workers, or general"
    )
    parser.add_argument("--scenarios", type=int, help="in place of each case's own")
    parser.add_argument("--repeats", type=int, default=2, help="the best of so many runs counts")
    parser.add_argument("--pairs", type=int, default=7, help="of runs on one worker and on two")
    parser.add_argument("--tolerance", type=float, default=1e-8)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for one run")
    arguments = parser.parse_args()
    for case in [case for cases in arguments.cases for case in cases] or CASES:
        run_case(case, arguments)


if __name__ == "__main__":
    main()
