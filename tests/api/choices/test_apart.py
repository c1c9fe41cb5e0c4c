"""A worker started apart keeps its choices at home, and ends with the incumbent."""

import json
import struct

import pytest
from support.catalogue_problems import VESSEL_COST

from coopt import Solver
from coopt.protocol.codec import Codec

MODEL = """
import sys
sys.path.insert(0, {tests!r})
from support.catalogue_problems import vessel
problem = vessel(derivatives="casadi")
"""


@pytest.fixture
def target(shell, request):
    (shell.folder / "model.py").write_text(
        MODEL.format(tests=str(request.config.rootpath / "tests"))
    )
    return "model.py"


def local(path):
    (own,) = json.loads(path.read_text())["disciplines"].values()
    return own["local"]


def test_hidden_choices_are_searched_through_handles(shell, target, monkeypatch):
    """`ends` has no folder, and is replaced in the middle: the search must begin again."""
    heard, decode = [], Codec.decode
    monkeypatch.setattr(Codec, "decode", lambda *own: heard.append(own[1]) or decode(*own))
    workers = [
        shell.worker("cylinder", "--run-dir", "cylinder", target=target),
        shell.worker("ends", target=target),
    ]

    def replace_once(row):
        if row["node"] == 3 and len(workers) == 2:
            workers[1].is_killed()
            workers.append(shell.worker("ends", target=target))

    with Solver(bind=shell.address, expect=["cylinder", "ends"], run_dir="run") as solver:
        result = solver.solve(callback=replace_once)
    assert result.status == "optimal" and result.local == {}
    assert result.objective == pytest.approx(VESSEL_COST)
    workers[0].ends(), workers[2].ends()
    assert local(shell.folder / "cylinder/workers/cylinder/local.json")["shell"] == 13 / 16
    assert local(shell.folder / "coopt-ends.json") == {"head": 7 / 16}
    traffic = b"".join(map(bytes, heard))
    assert b"Located" in traffic
    for secret in (b"shell", b"head", *(struct.pack(f, 13 / 16) for f in ("<d", ">d"))):
        assert secret not in traffic
