"""Runs each solver on a case in a forked process, under a cap on CPU time, and judges its point."""

import json
import logging
import os
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from entrants import Decomposition, Run, ipopt, slsqp

from coopt.numerics import tuning
from corpus.judge import Verdict, judge, judge_claim, judge_infeasible
from corpus.variants import varied

PEERS = {"hessians": ["ipopt"], "jacobians": ["ipopt", "slsqp"], "black-box": ["ipopt", "slsqp"]}
KEY = ("name", "variant", "mode", "solver")
PREPARATION = 60  # CPU seconds, for loading a problem or for judging a point
# What the message of an `acceptable` run claims.
NUMBER = r"(\d[\d.]*(?:e[-+]?\d+)?)"
CLAIMS = {
    "optimality": rf"{NUMBER} in optimality|optimality {NUMBER}",
    "violation": rf"infeasibility {NUMBER}",
    "objective": rf"{NUMBER} in the objective",
}


def read(*paths):
    """The last record of each run, by its key. A line that was cut short is passed over."""
    texts = [Path(path).read_text() for path in paths if Path(path).exists()]
    lines = [line for text in texts for line in text.splitlines() if line.endswith("}")]
    return {tuple(record[k] for k in KEY): record for record in map(json.loads, lines)}


def append(path, record):
    with open(path, "a") as file:
        file.write("\n" + json.dumps(record))


def forked(function, *arguments):
    """Call it in a child process and a scratch folder. Returns the exit code, or minus a signal."""
    sys.stdout.flush()
    scratch = tempfile.TemporaryDirectory()
    if child := os.fork():
        with scratch:
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    code = 1
    try:
        os.chdir(scratch.name)
        function(*arguments)
        code = 0
    except Exception:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(code)


def cap(seconds):
    """End this process after so much more CPU time, even inside compiled code."""
    signal.setitimer(signal.ITIMER_PROF, seconds)


def _programs_time():
    times = os.times()
    return times.children_user + times.children_system


@contextmanager
def charged():
    """Count against the cap the CPU time of the programs that are run inside."""
    before = _programs_time()
    try:
        yield
    finally:
        if left := signal.getitimer(signal.ITIMER_PROF)[0]:
            cap(max(left - (_programs_time() - before), 1e-6))


def _differenced(model):
    """The programme with forward differences for a peer, and a count of its runs."""
    p = model.programme
    values = lru_cache(maxsize=1)(lambda point: p.values(np.frombuffer(point)))

    def jacobian(point):
        point = point.clip(p.lower, p.upper)
        here, matrix = values(point.tobytes()), np.zeros(p.uses.shape)
        for j in np.flatnonzero(p.lower < p.upper):
            moved, step = point.copy(), model.step * max(1, abs(point[j]))
            moved[j] += step if point[j] + step <= p.upper[j] else -step
            matrix[:, j] = (values(moved.tobytes()) - here) / (moved[j] - point[j])
        return matrix

    differenced = replace(p, values=lambda x: values(x.tobytes()), jacobian=jacobian, trace=None)
    return differenced, lambda: values.cache_info().misses


def _peer(model, variant, mode, solver, log):
    programme, runs = _differenced(model) if mode == "black-box" else (model.programme, None)
    if solver == "slsqp":
        run = slsqp(programme, 1e-9)
    else:
        exact = mode == "hessians"
        # Ipopt relaxes each limit by 1e-8 of its size, or of 1, which a variant would magnify.
        relaxed = 0.0 if variant in ("shifted", "rescaled") else 1e-8
        settings = {"print_level": 5 * log, "bound_relax_factor": relaxed}
        run = ipopt(programme, exact, 1e-8 if exact else 1e-6, **settings)
    return replace(run, runs=runs()) if runs else run


def _show(row):
    cells = {key: value for key, value in row.items() if key not in ("shared", "seconds")}
    print(*(f"{k}={v:.8g}" if isinstance(v, float) else f"{k}={v}" for k, v in cells.items()))


def _coopt(model, mode, arguments):
    settings = {
        "options": dict(text.split("=", 1) for text in arguments.option),
        "callback": _show if arguments.log else None,
    }
    if model.solve:
        return model.solve(mode, settings)
    programme = replace(model.programme, jacobian=None) if mode == "black-box" else model.programme
    return Decomposition(programme, arguments.split, mode == "hessians").solve(**settings)


def judged(programme, record):
    """The fields that the judge adds to a record. `untrue` says what is wrong with its status."""
    point, status = record["point"], record["status"]
    if programme.jacobian is None and point is not None:
        values = programme.values(np.array(point))
        excess = abs(values[1:] - values[1:].clip(programme.row_lower, programme.row_upper))
        verdict = Verdict("no derivatives", float(values[0]), float(excess.max(initial=0)))
        return {**asdict(verdict), "untrue": ""}
    verdict, untrue = judge(programme, point), ""
    if status == "optimal":
        untrue = verdict.flaw
    elif status == "infeasible":
        untrue = judge_infeasible(programme, point)
    elif status == "acceptable":
        found = {key: re.search(pattern, record["message"]) for key, pattern in CLAIMS.items()}
        untrue = judge_claim(verdict, **{k: float(m[m.lastindex]) for k, m in found.items() if m})
    return {**asdict(verdict), "untrue": untrue}


def _attempt(plain, model, original, record, path, arguments):
    mode, solver = record["mode"], record["solver"]
    began = time.process_time() + _programs_time()
    cap(arguments.seconds)
    try:
        if solver == "coopt":
            with tuning.without(*arguments.without):
                run = _coopt(model, mode, arguments)
        else:
            run = _peer(model, record["variant"], mode, solver, arguments.log)
    except Exception as error:
        if arguments.log:
            traceback.print_exc()
        run = Run("raised", message=repr(error)[:300])
    run.seconds = time.process_time() + _programs_time() - began
    cap(0)
    run.point = run.point and original(run.point).tolist()
    record = record | asdict(run)
    # Kept before it is judged, so that a judge who fails loses nothing.
    append(path, record | asdict(Verdict("not judged")) | {"untrue": ""})
    cap(PREPARATION)
    append(path, record | judged(plain.programme, record))


def _size(path):
    return path.stat().st_size if path.exists() else 0


def contest(case, pending, arguments):
    """Make the pending runs of one case, each a variant, a mode and a solver."""
    warnings.simplefilter("ignore")
    if not arguments.log:
        logging.disable()
    cap(PREPARATION)
    plain = case.build()
    prepare = lru_cache(maxsize=1)(lambda variant: varied(plain, case.name, variant))
    for variant, mode, solver in pending:
        if variant != "plain" and plain.programme.trace is None:
            continue
        path = arguments.results if solver == "coopt" else arguments.peers
        record = dict(zip(KEY, (case.name, variant, mode, solver), strict=True))
        record |= {"family": case.family, "size": case.size, "cap": arguments.seconds}
        before = _size(path)
        code = forked(_attempt, plain, *prepare(variant), record, path, arguments)
        if _size(path) == before:
            capped = code == -signal.SIGPROF
            run = Run("capped", seconds=arguments.seconds) if capped else Run("crashed")
            append(path, record | asdict(run) | asdict(Verdict("no point")) | {"untrue": ""})


def judge_again(case, records, path):
    cap(PREPARATION)
    programme = case.build().programme
    for record in records:
        cap(PREPARATION)
        append(path, record | judged(programme, record))
