"""Counts the runs that `analyse` needs, beside the best coupled solver of OpenMDAO and GEMSEO.

python benchmarks/coupled.py [--wide FOLDER] [--accuracy 1e-8] [PROBLEM]...
"""

import argparse
import contextlib
import copy
import io
import json
import os
import runpy
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from coupled_peers import Member, solvers
from runs_cases import CACHE, example
from runs_tally import Stop, by_problem_name
from scipy.optimize import root

import coopt
from coopt.discipline_worker.discipline import built, layout_of
from coopt.problems.sellar import sellar

BUDGET = 400  # calls of one discipline
NEVER_MET = 1e-30  # a tolerance that leaves it to the benchmark to stop a peer


class Code:
    """A discipline that counts its calls, and answers each point once, whoever asks."""

    def __init__(self, original, analytic, tally):
        self.name, self._original, self._tally = original.name, original, tally
        self._layout = layout = layout_of(original)
        self.inputs = {q.name: q for q in layout.local + layout.reads}
        self.couplings = {q.name: q for q in layout.couplings}
        self.has_jacobian = bool(analytic and original.jacobian)
        self.answers = {"function": {}, "jacobian": {}}
        self.latest = None

    def discipline(self):
        counted = copy.copy(self._original)
        counted.function = partial(self._call, "function")
        counted.jacobian = partial(self._call, "jacobian") if self.has_jacobian else None
        counted.hessian, counted.journal = None, False
        return counted

    def run(self, point):
        outputs = self._call("function", self._for_the_model(point))
        return by_problem_name(self._layout.outputs, self._layout.model_outputs, outputs)

    def jacobian(self, point):
        layout, blocks = self._layout, self._call("jacobian", self._for_the_model(point))
        whole = np.zeros((layout.outputs.size, layout.inputs.size))
        for of, rows in layout.model_outputs.slices.items():
            for wrt, block in blocks[of].items():
                whole[rows, layout.model_inputs.slices[wrt]] = block
        return {
            of: {wrt: whole[rows, columns] for wrt, columns in layout.inputs.slices.items()}
            for of, rows in layout.outputs.slices.items()
        }

    def _for_the_model(self, point):
        return self._layout.model_inputs.unpack(np.concatenate([point[k] for k in self.inputs]))

    def _call(self, kind, inputs):
        point = by_problem_name(self._layout.inputs, self._layout.model_inputs, inputs)
        key, answers = b"".join(v.tobytes() for v in point.values()), self.answers[kind]
        if key not in answers:
            answers[key] = None
            if self._tally.total() > self._tally.budget:
                raise Stop
            answers[key] = copy.deepcopy(getattr(self._original, kind)(inputs))
        if kind == "function":
            self.latest = point
            self._tally.note()
        return copy.deepcopy(answers[key])


class Tally:
    """`arrived` is the calls so far, when each discipline's latest run first had the `truth` as its
    inputs: to the `accuracy`, relative to each array's largest entry."""

    def __init__(self, problem, analytic, truth=None, accuracy=0.0, budget=np.inf, stop=False):
        self.codes = [Code(built(d), analytic, self) for d in problem.disciplines]
        self.truth, self.accuracy, self.budget, self.stop = truth, accuracy, budget, stop
        self.arrived = None
        produced = {name for code in self.codes for name in code.couplings}
        self.cycle = [c for c in self.codes if c.couplings and produced & c.inputs.keys()]
        self.unknowns = [
            name
            for code in self.cycle
            for name in code.couplings
            if any(name in reader.inputs for reader in self.cycle)
        ]

    def counts(self):
        """A discipline after the cycle has one run to make, whoever solves."""
        return {
            c.name: [max(len(c.answers["function"]), 1), len(c.answers["jacobian"])]
            for c in self.codes
        }

    def total(self):
        return total(self.counts())

    def is_accurate(self):
        return all(
            code.latest is not None
            and all(
                np.abs(code.latest[name] - true).max() <= self.accuracy * np.abs(true).max()
                for name, true in self.truth.items()
                if name in code.latest
            )
            for code in self.cycle
        )

    def note(self):
        if self.truth and self.arrived is None and self.is_accurate():
            self.arrived = self.counts()
            if self.stop:
                raise Stop

    def members(self, scaled):
        """A coupling with no start takes one run of its producer, which a sweep would make too."""
        starts = {}
        for code in self.codes:
            declared = {k: q.start for k, q in code.inputs.items() if q.start is not None}
            starts = declared | starts
        for code in self.codes:
            starts |= {k: q.start for k, q in code.couplings.items() if q.start is not None}
        for code in self.cycle:
            if code.couplings.keys() & set(self.unknowns) - starts.keys():
                starts = code.run(starts) | starts
        first = {name: starts[name] for name in self.unknowns}
        units = dict.fromkeys(first, 1.0)
        if scaled:  # by powers of two, so that a repeated point is known again
            units = {k: 2 ** np.round(np.log2(np.abs(self.truth[k]).max())) for k in first}
        return [Member(code, starts, first, units) for code in self.cycle]


def total(counts):
    return sum(map(sum, counts.values()))


def truth_of(problem):
    """The couplings that agree, by MINPACK after a few damped sweeps."""
    members = Tally(problem, analytic=False).members(scaled=False)
    values = dict(members[0].starts)
    for member in 20 * members:
        values |= {k: 0.7 * values[k] + 0.3 * new for k, new in member.values(values).items()}
    cuts = np.cumsum([len(v) for v in values.values()])[:-1]
    unit = np.concatenate([np.full(len(v), np.abs(v).max()) for v in values.values()])

    def named(point):
        return dict(zip(values, np.split(point * unit, cuts), strict=True))

    def residual(point):
        made = {k: v for member in members for k, v in member.values(named(point)).items()}
        return np.concatenate([made[name] for name in values]) / unit - point

    found = root(residual, np.concatenate([*values.values()]) / unit, tol=1e-14).x
    assert np.abs(residual(found)).max() < 1e-11
    return named(found)


def tried(solver, scaled, tolerance, tally):
    """Whether the peer came to an end by itself."""
    quiet = contextlib.redirect_stdout(io.StringIO())
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), quiet:
        try:
            solver(tally.members(scaled), tolerance)
        except Stop:
            return False
        except (ArithmeticError, ValueError, RuntimeError):  # as where it diverges
            if not all(code.latest for code in tally.cycle):  # one that never began has not lost
                raise
            return False
    return True


def best_peers(problem, analytic, truth, accuracy):
    """The fewest calls to arrive, and to stop by the peer's own test, over all set-ups.

    For its own test each gets the loosest tolerance, by half decades, at which it ends accurate.
    """
    tally = partial(Tally, problem, analytic, truth, accuracy)
    budget, arrivals = BUDGET * len(problem.disciplines), []
    for name, solver in solvers().items():
        for scaled in (False, True):
            tried(solver, scaled, NEVER_MET, counted := tally(budget, stop=True))
            if counted.arrived:
                arrivals.append((counted.arrived, name + ", scaled" * scaled, solver, scaled))
                budget = min(budget, 2 * total(counted.arrived))
    arrivals.sort(key=lambda each: total(each[0]))
    best = {"arrived": arrivals[0][0], "arriver": arrivals[0][1], "stopped": None}
    for arrived, name, solver, scaled in arrivals:
        budget = total(best["stopped"]) - 1 if best["stopped"] else 2 * total(arrived)
        for tolerance in (
            accuracy * 10 ** np.arange(8, -4, -0.5) if total(arrived) <= budget else ()
        ):
            if not tried(solver, scaled, tolerance, counted := tally(budget)):
                break
            if counted.is_accurate():
                best |= {"stopped": counted.counts(), "stopper": name}
                break
    return best


def cached_peers(name, problem, analytic, accuracy, fresh):
    path = CACHE / f"coupled-{name}-{analytic}-{accuracy:g}.json"
    if fresh or not path.exists():
        truth = truth_of(problem)
        best = best_peers(problem, analytic, truth, accuracy)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(best | {"truth": {k: v.tolist() for k, v in truth.items()}}))
    best = json.loads(path.read_text())
    return best, {name: np.array(value) for name, value in best["truth"].items()}


def ours(problem, analytic, truth, accuracy):
    """With `tolerance` at the accuracy, and nothing tuned."""
    tally = Tally(problem, analytic, truth, accuracy)
    counted = coopt.Problem([code.discipline() for code in tally.codes])
    result = coopt.analyse(counted, workers=0, tolerance=accuracy)
    assert result.status == "analysed", result.message
    return tally.arrived, tally.counts() if tally.is_accurate() else None


def problems(wide):
    found = {"sellar": sellar, "jet": example("business_jet.py")}
    if wide:
        cases = runpy.run_path(str(wide / "wide_cases.py"))

        def build(*settings):
            case = cases["make"](*settings)
            return cases["problem"](case, jacobians=True)

        for kind, strengths in (("wing", (1, 4)), ("wall", (1, 2))):
            found |= {
                f"{kind}-{width}-{strength}": partial(build, kind, width, strength, True)
                for strength in strengths
                for width in (10, 50, 200)
            }
    return found


def shown(counts):
    """Functions + Jacobians, summed over the disciplines."""
    return " + ".join(map(str, np.sum([*counts.values()], axis=0))) if counts else "never"


def compared(own, peer):
    ratio = f"{total(own) / total(peer):.2f}" if own and peer else ""
    return [shown(own), shown(peer), ratio]


def worst(own, peer):
    """The highest ratio of any one discipline."""
    return f"{max(sum(own[n]) / sum(peer[n]) for n in own):.2f}" if own and peer else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help="by default, all")
    parser.add_argument("--wide", type=Path, metavar="FOLDER", help="where wide_cases.py is")
    parser.add_argument("--accuracy", type=float, default=1e-8)
    parser.add_argument("--fresh", action="store_true", help="run the peers again")
    arguments = parser.parse_args()
    known = problems(arguments.wide)
    for name in set(arguments.problems) - known.keys():
        parser.error(f"there is no problem {name}: choose from {', '.join(known)}")
    print("Functions + Jacobians of all disciplines: to each solver's own stop, then to arrive.\n")
    heads = ["problem", "Jacobians", *("coopt", "peer", "ratio") * 2]
    print(f"| {' | '.join(heads)} | worst discipline's ratio | the peer that stops first |")
    print("|---" * 10 + "|")
    for name in arguments.problems or known:
        problem, accuracy = known[name](), arguments.accuracy
        for analytic in (False, True):
            peer, truth = cached_peers(name, problem, analytic, accuracy, arguments.fresh)
            arrived, stopped = ours(problem, analytic, truth, accuracy)
            row = [*compared(stopped, peer["stopped"]), *compared(arrived, peer["arrived"])]
            row = [name, "given" if analytic else "none", *row]
            row += [worst(stopped, peer["stopped"]), peer["stopper"]]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["OPENMDAO_WORKDIR"] = scratch
        main()
