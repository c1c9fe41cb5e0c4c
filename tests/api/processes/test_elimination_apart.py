"""A worker started apart takes part in an elimination only by its flag, and disguises its own."""

import struct
from pathlib import Path

import pytest
from support import plates
from support.relay import recording

from coopt import ProblemError, Solver

ASKED = {"couplings": "eliminated"}


def test_couplings_are_eliminated_with_no_local_name_or_value_on_the_wire(shell):
    with Solver(bind=shell.address, expect=2, wait=60) as solver, recording(shell.port) as tapped:
        address, record = tapped
        flags = "--connect", address, "--allow-elimination", "--offer", "bias"
        worker = shell.coopt("worker", f"{plates.__file__}:problem", *flags)
        result = solver.solve()
        again = solver.solve(start=result)
        solver.close()
        assert "optimal" in worker.ends(0).err

    assert result.status == "optimal" and result.problem["couplings"] == "eliminated"
    assert result.objective == pytest.approx(plates.optimum(), abs=1e-7)
    assert again.history[0]["objective"] == pytest.approx(result.objective, abs=1e-4)
    assert result.local["upper"] == {} and set(result.local["lower"]) == {"bias"}
    traffic = b"".join(record)
    assert b"bias" in traffic and b"tilt" not in traffic and b"peak" not in traffic
    for secret in (3.625, 14.5, 150.0):  # the tilt's start and bound, and the peak's limit
        assert struct.pack("<d", secret) not in traffic and struct.pack(">d", secret) not in traffic


def test_a_worker_started_apart_gives_products_in_its_disguised_units(shell):
    with Solver(bind=shell.address, expect=2, wait=60) as solver:
        flags = "--connect", shell.address, "--allow-elimination"
        shell.coopt("worker", f"{plates.__file__}:adjoint_problem", *flags)
        result = solver.solve()
    assert result.status == "optimal" and 0 < result.evaluations["upper"]["vjp"] < 100
    assert result.objective == pytest.approx(plates.optimum(), abs=1e-7)


def test_without_the_flag_the_couplings_stay_variables(shell):
    with Solver(bind=shell.address, expect=2, wait=60) as solver:
        shell.coopt("worker", f"{plates.__file__}:problem", "--connect", shell.address)
        with pytest.raises(ProblemError, match="was started without --allow-elimination"):
            solver.solve(options=ASKED)
        assert "couplings" not in solver.solve(max_iterations=0).problem


def test_a_wide_sparse_matrix_stays_at_home_without_the_flag(shell):
    """Its dense Schur complement crosses instead, and that is far larger."""
    target, sent = Path(__file__).parents[2] / "numerics/worker/test_wide_and_sparse.py", []
    for flags in ([], ["--allow-elimination"]):
        with Solver(bind=shell.address, expect=2, wait=60) as solver:
            settings = "--set", "hessians=true", "--connect", shell.address
            worker = shell.coopt("worker", f"{target}:problem", *settings, *flags)
            result = solver.solve()
        worker.ends(0)
        assert result.status == "optimal"
        sent.append(result.bytes)
    assert sent[0] > 5 * sent[1]
