"""A closed loop of scenario MPC through one `Solver`, against a warm Ipopt through CasADi.

    python benchmarks/mpc.py [SCENARIOS...] [--workers N] [--horizon N] [--steps N] [--memory N]

A stirred reactor follows a moving set point. Its rate and its heat of reaction are uncertain, and
all scenarios share the first move. At each step both solvers get the same measured state, and start
from their own last solution, multipliers included. Ipopt has the whole problem as one expanded
expression, and runs with three first barriers, of which the fastest counts. Times are medians over
the steps after the first. `--memory` runs that many re-solves, and follows the resident memory.
"""

import argparse
import statistics
import time

import casadi
import numpy as np
import psutil

from coopt import Constraint, Discipline, Objective, Problem, Solver, Variable

STEP, TOLERANCE = 0.1, 1e-8
FIRST_STATE = np.array([0.5, 0.5])
CONTROLS = {"lower": [0.1, 0.0], "upper": [4.0, 5.0]}
HOTTEST = 1.5


def slopes(concentration, temperature, feed, cooling, rate, heat):
    made = rate * concentration * casadi.exp(temperature / (1 + temperature / 20))
    return feed * (1 - concentration) - made, heat * made - feed * temperature - cooling


def predict(v):
    """One scenario over the horizon, by the implicit Euler method."""
    states = v["concentration"], v["temperature"]
    feed, cooling = (casadi.vertcat(v["move"][k], v[n]) for k, n in enumerate(("feed", "cooling")))
    rates = slopes(*states, feed, cooling, v["rate"], v["heat"])
    changes = [casadi.diff(casadi.vertcat(v["state"][k], own)) for k, own in enumerate(states)]
    wear = casadi.sumsqr(casadi.diff(feed)) + casadi.sumsqr(casadi.diff(cooling))
    return {
        "cost": 50 * casadi.sumsqr(states[0] - v["target"])
        + wear
        + 0.1 * casadi.sum1(cooling - feed),
        "balance": casadi.vertcat(*(a - STEP * b for a, b in zip(changes, rates, strict=True))),
    }


def problem(scenarios, horizon):
    move = Variable("move", 2, start=1, **CONTROLS)
    local = [
        Variable("concentration", horizon, start=0.5, lower=0),
        Variable("temperature", horizon, start=0.5, upper=HOTTEST),
        *(
            Variable(name, horizon - 1, start=1, lower=lower, upper=upper)
            for name, lower, upper in zip(("feed", "cooling"), *CONTROLS.values(), strict=True)
        ),
    ]
    outputs = [
        Objective("cost", weight=1 / scenarios),
        Constraint("balance", 2 * horizon, equals=0),
    ]
    spread = np.random.default_rng(0).uniform(0.85, 1.15, (scenarios, 2)) * [0.8, 3.0]
    return Problem(
        Discipline(
            f"scenario.{k}",
            predict,
            shared=[move],
            local=local,
            outputs=outputs,
            parameters={"state": FIRST_STATE, "target": 0.3, "rate": rate, "heat": heat},
            derivatives="casadi",
        )
        for k, (rate, heat) in enumerate(spread.tolist())
    )


class Ipopt:
    def __init__(self, whole, barrier):
        known = {"state": casadi.SX.sym("state", 2), "target": casadi.SX.sym("target")}
        move = casadi.SX.sym("move", 2)
        columns, cost, rows = [(move, whole.disciplines[0].shared[0])], 0, []
        for discipline in whole.disciplines:
            own = {v.name: casadi.SX.sym(v.name, v.size) for v in discipline.local}
            columns += [(own[v.name], v) for v in discipline.local]
            outputs = predict(discipline.parameters | known | own | {"move": move})
            cost += outputs["cost"] / len(whole.disciplines)
            rows.append(outputs["balance"])

        def flat(field, default):
            given = [(v.size, getattr(v, field)) for _, v in columns]
            return np.concatenate(
                [np.broadcast_to(default if x is None else x, n) for n, x in given]
            )

        nlp = {"x": casadi.vertcat(*(x for x, _ in columns)), "p": casadi.vertcat(*known.values())}
        nlp |= {"f": cost, "g": casadi.vertcat(*rows)}
        options = {"tol": TOLERANCE, "print_level": 0, "sb": "yes", "mu_init": barrier}
        options |= {"warm_start_init_point": "yes"}
        options |= {f"warm_start_{push}_push": barrier for push in ("bound", "mult_bound")}
        self.solver = casadi.nlpsol("mpc", "ipopt", nlp, {"print_time": False, "ipopt": options})
        self.limits = {
            "lbx": flat("lower", -np.inf),
            "ubx": flat("upper", np.inf),
            "lbg": 0,
            "ubg": 0,
        }
        self.start = {"x0": flat("start", 0)}

    def solve(self, changes):
        found = self.solver(p=[*changes["state"], changes["target"]], **self.start, **self.limits)
        self.start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        assert self.solver.stats()["success"]
        return float(found["f"]), self.solver.stats()["iter_count"]


def closed_loop(solver, steps):
    """Yields each step's changes, result and seconds. The real plant is disturbed."""
    state, result, random = FIRST_STATE, None, np.random.default_rng(1)
    for step in range(steps):
        changes = {"state": state, "target": 0.3 + 0.08 * np.sin(step / 8)}
        began = time.perf_counter()
        result = solver.solve(changes=changes, start=result, tolerance=TOLERANCE)
        yield changes, result, time.perf_counter() - began
        assert result.success, result.message
        rates = np.array(slopes(*state, *result.shared["move"], 0.8, 3.0))
        state = state + STEP * rates + random.normal(0, 0.003, 2)


def compare(scenarios, arguments):
    whole, rows = problem(scenarios, arguments.horizon), []
    peers = [Ipopt(whole, barrier) for barrier in (1e-3, 1e-5, 1e-7)]
    with Solver(whole, workers=arguments.workers) as solver:
        for changes, result, seconds in closed_loop(solver, arguments.steps):
            row = [seconds, 1 - result.timing["solve"] / seconds, result.iterations]
            for peer in peers:
                began = time.perf_counter()
                objective, iterations = peer.solve(changes)
                row += [time.perf_counter() - began, iterations]
                assert abs(objective - result.objective) < 1e-5 * (1 + abs(objective))
            rows.append(row)
    ours, share, iterations, *theirs = map(statistics.median, zip(*rows[1:], strict=True))
    peer, peers_iterations = min(zip(theirs[::2], theirs[1::2], strict=True))
    print(
        f"| {scenarios} | {1e3 * ours:.1f} | {iterations:g} | {share:.0%} | {1e3 * peer:.1f} "
        f"| {peers_iterations:g} | {peer / ours:.2f} |",
        flush=True,
    )


def memory(scenarios, arguments):
    own, sizes = psutil.Process(), []
    with Solver(problem(scenarios, arguments.horizon), workers=arguments.workers) as solver:
        for step, _ in enumerate(closed_loop(solver, arguments.memory), 1):
            if step % (arguments.memory // 10) == 0:
                sizes.append(sum(p.memory_info().rss for p in [own, *own.children(True)]) / 2**20)
    print("MiB over all processes, after each tenth:", " ".join(f"{size:.1f}" for size in sizes))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", type=int, default=[3, 9, 27, 81])
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--horizon", type=int, default=40)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--memory", type=int, metavar="N")
    arguments = parser.parse_args()
    if arguments.memory:
        return memory(arguments.scenarios[0], arguments)
    print(
        "| scenarios | coopt, ms | iterations | set-up | Ipopt, ms | iterations | Ipopt / coopt |"
    )
    print("|---" * 7 + "|")
    for scenarios in arguments.scenarios:
        compare(scenarios, arguments)


if __name__ == "__main__":
    main()
