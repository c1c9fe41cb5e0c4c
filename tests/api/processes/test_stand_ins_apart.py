"""A worker started apart stands in for its own dear discipline."""

import pytest
from support import dear
from support.relay import recording

from coopt import Solver


def test_an_approximation_serves_with_no_local_name_on_the_wire(shell):
    with Solver(bind=shell.address, expect=2, wait=60) as solver, recording(shell.port) as tapped:
        address, record = tapped
        shell.coopt("worker", f"{dear.__file__}:approximated", "--connect", address)
        result = solver.solve()
        solver.close()

    assert result.status == "optimal" and result.objective == pytest.approx(dear.optimum()[0])
    traffic = b"".join(record)
    assert b"RealTried" in traffic and b"stretch" not in traffic and b"pull" not in traffic
    assert result.evaluations["ramp"]["function"] < result.evaluations["spring"]["function"] / 2
