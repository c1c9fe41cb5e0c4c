"""Run coopt and its peers on other people's problems, and judge each answer. See docs/corpus.md.

    python benchmarks/corpus run RESULTS                 # everything; again to resume
    python benchmarks/corpus run RESULTS --sample 0.1    # a tenth of the problems
    python benchmarks/corpus show DITTERT --modes hessians    # one problem, with its log
    python benchmarks/corpus report RESULTS --list       # totals, and the tuned half's faults
    python benchmarks/corpus compare OLD NEW
    python benchmarks/corpus judge RESULTS               # again, after a change to the judge
    python benchmarks/corpus ablate FOLDER --without damping,retry    # what each safeguard buys

`run` and `report` exit with 1 if the judge rejects a status of coopt.
"""

import argparse
import gc
import os
import sys
import tempfile
from fnmatch import fnmatchcase
from itertools import chain
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
sys.path.append(str(Path(__file__).resolve().parent.parent))

import s2mpj
from entrants import Decomposition, ipopt

from coopt.numerics import tuning
from corpus import reporting, running
from corpus.cases import MODES, draw, half, listed, s2mpj_cases
from corpus.dymos_cases import dymos_cases
from corpus.epanet_cases import epanet_cases
from corpus.large_cases import large_cases
from corpus.pyomo_cases import pyomo_cases
from corpus.variants import VARIANTS
from corpus.xfoil_cases import xfoil_cases

VARIED, MAX_VARIED_SIZE = 0.2, 50  # the share of the small problems that also run in each variant


def parsed():
    def words(text):
        return text.split(",")

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("command", choices=["run", "show", "report", "compare", "judge", "ablate"])
    add("targets", nargs="+", help="files of results, or for `show` names of problems")
    add("--half", choices=["tuned", "held-out"])
    add("--names", type=words, help="with commas and wildcards, as in 'HS*,DITTERT'")
    add("--only", type=listed, metavar="FILE", help="of runs, each NAME/VARIANT/MODE")
    add("--families", type=words)
    add("--modes", type=words, default=MODES, help=",".join(MODES))
    add("--variants", type=words, help=",".join(VARIANTS))
    add("--solvers", type=words, default=["coopt", "ipopt", "slsqp"])
    add("--min-size", type=int, default=0, help="in variables")
    add("--max-size", type=int, default=sys.maxsize)
    add("--sample", type=float, default=1, help="the share of the problems, drawn by name")
    add("--seconds", type=float, default=20, help="of CPU time for a run")
    add("--split", type=int, default=1, help="deal the outputs over so many disciplines")
    add("--option", action="append", default=[], metavar="KEY=VALUE", help="of coopt's method")
    add("--without", type=words, default=[], help="safeguards, of numerics/tuning.py")
    add("--peers", type=Path, default=s2mpj.CACHE.parent / "peers.jsonl", help="their results")
    add("--pyomo", type=Path, metavar="FOLDER", help="a checkout of Pyomo, for its examples")
    add("--by", choices=["variant", "family"], default="variant", help="the rows of a table")
    add("--list", action="store_true", help="list the tuned half's wrong and weak runs")
    arguments = parser.parse_args()
    for given, known in (
        (arguments.modes, MODES),
        (arguments.variants or (), VARIANTS),
        (arguments.without, vars(tuning.on)),
    ):
        for unknown in set(given) - set(known):
            parser.error(f"{unknown} is none of {', '.join(known)}")
    if arguments.command not in ("run", "show", "ablate"):
        for missing in (path for path in arguments.targets if not Path(path).exists()):
            parser.error(f"{missing} does not exist")
    if arguments.command == "compare" and len(arguments.targets) != 2:
        parser.error("compare takes two files")
    if arguments.pyomo and not (arguments.pyomo / "examples" / "dae").is_dir():
        parser.error(f"{arguments.pyomo} is no checkout of Pyomo: it has no examples/dae")
    arguments.log = arguments.command == "show"
    arguments.results = Path(arguments.targets[0]).resolve()  # a run works in another folder
    arguments.peers = arguments.peers.resolve()
    arguments.pyomo = arguments.pyomo and arguments.pyomo.resolve()
    arguments.only = arguments.only and set(arguments.only)
    return arguments


def chosen(name, family, size, a):
    return (
        a.half in (None, half(name))
        and any(fnmatchcase(name, pattern) for pattern in a.names or "*")
        and family in (a.families or [family])
        and a.min_size <= size <= a.max_size
        and draw(name, "sample") < a.sample
    )


def wanted(name, variant, mode, a):
    return (
        mode in a.modes
        and variant in (a.variants or VARIANTS)
        and (a.only is None or f"{name}/{variant}/{mode}" in a.only)
    )


def selection(a, *paths):
    return {
        key: r
        for key, r in running.read(*paths).items()
        if chosen(r["name"], r["family"], r["size"], a) and wanted(*key[:3], a)
    }


def runs_of(case, a):
    sampled = draw(case.name, "variants") < VARIED and case.size <= MAX_VARIED_SIZE
    for variant in VARIANTS if sampled or (a.names and a.variants) else ["plain"]:
        for mode in case.modes:
            if wanted(case.name, variant, mode, a) and (variant != "rounded" or mode == MODES[-1]):
                solvers = ("coopt", *running.PEERS[mode])
                yield from ((variant, mode, solver) for solver in solvers if solver in a.solvers)


def cases(a):
    sources = s2mpj_cases(), pyomo_cases(a.pyomo), dymos_cases(), xfoil_cases(), epanet_cases()
    sources += (large_cases(),)
    every = [case for case in chain(*sources) if chosen(case.name, case.family, case.size, a)]
    if lacking := sum(case.build is None for case in every):
        print(f"Left out for want of --pyomo FOLDER: {lacking} of the problems.", file=sys.stderr)
    every = [case for case in every if case.build]
    if not every:
        sys.exit("No problem fits this selection.")
    return sorted(every, key=lambda case: draw(case.name, "sample"))  # any beginning is a sample


def warm_up():
    """Import here what every run needs, so that no run pays for it."""
    programme = s2mpj.load("HS71")
    ipopt(programme, True, 1e-8)
    for exact in (True, False):
        Decomposition(programme, 1, exact).solve()
    gc.freeze()


def run(a):
    for path in (a.results, a.peers):
        path.parent.mkdir(parents=True, exist_ok=True)
    done = {
        key
        for key, record in running.read(a.results, a.peers).items()
        if record["status"] != "capped" or record["cap"] >= a.seconds
    }
    warm_up()
    for case in cases(a):
        pending = [each for each in runs_of(case, a) if (case.name, *each) not in done]
        if pending and running.forked(running.contest, case, pending, a):
            print(f"{case.name} could not be loaded", file=sys.stderr)


def show(a):
    for name in a.targets:
        if half(name) == "held-out":
            sys.exit(f"{name} is held out. To study it, add it to benchmarks/corpus/studied.txt.")
    a.names, a.variants = a.targets, a.variants or ["plain"]
    known = selection(a, a.peers)
    a.solvers = a.solvers if len(a.solvers) < 3 else ["coopt"]
    with tempfile.TemporaryDirectory() as folder:
        a.results = a.peers = Path(folder) / "results.jsonl"
        run(a)
        for record in (known | running.read(a.results)).values():
            print(reporting.described(record))
            if record["solver"] == "coopt":
                print(f"  {record['message']}\n  point: {record['point']!s:.600}")


def judge(a):
    records = [record for record in selection(a, a.results).values() if record["point"]]
    for case in cases(a):
        if own := [record for record in records if record["name"] == case.name]:
            running.forked(running.judge_again, case, own, a.results)


def ablate(a):
    """Run the tuned half with every safeguard, and without each in turn."""
    folder, safeguards = a.results, a.without or list(vars(tuning.on))
    a.half, a.solvers, records = "tuned", ["coopt"], {}
    for name in ["all", *safeguards]:
        a.results, a.without = folder / f"{name}.jsonl", [name] * (name != "all")
        run(a)
        records[name] = selection(a, a.results)
    reporting.ablation(records.pop("all"), records)


def main():
    a = parsed()
    if a.command == "ablate":
        return ablate(a)
    if a.command == "compare":
        return reporting.compare(*(selection(a, path) for path in a.targets), a.by)
    if a.command in ("show", "judge"):
        return show(a) if a.command == "show" else judge(a)
    if a.command == "run":
        run(a)
    return not reporting.report(selection(a, a.peers, *a.targets), a.by, a.list)


if __name__ == "__main__":
    sys.exit(main())
