"""The command line's streams, files and exit codes."""

import json
import stat
from pathlib import Path

import pytest
import zmq.auth
from support.commands import SELLAR_OPTIMUM

LOUD = """
import ctypes, os
from coopt import *

libc = ctypes.CDLL(None)  # cannot be pickled
print("loading")

def function(v):
    print("from Python")
    libc.puts(b"from C")
    os.system("echo from a child")
    return {"f": (v["y"] - 2) ** 2}

problem = Discipline("loud", function, local=[Variable("y", start=0)], outputs=[Objective("f")])
"""


@pytest.mark.parametrize("workers", [0, 1])
def test_standard_output_holds_only_the_json_whatever_a_model_prints(shell, workers):
    Path("loud.py").write_text(LOUD)

    run = shell.coopt("solve", "loud.py", "--workers", workers, "--json", "-").ends()

    assert json.loads(run.out)["local"]["loud"]["y"] == pytest.approx(2, abs=1e-5)
    assert all(text in run.err for text in ("loading", "from Python", "from C", "from a child"))


def test_a_worker_has_the_folder_and_environment_that_its_target_set_and_flushes_its_files(shell):
    Path("model").mkdir()
    Path("model/model.py").write_text(
        "import os\n"
        "from coopt import *\n"
        "os.chdir('model')\n"
        "os.environ['LICENCE'] = 'granted'\n"
        "files = []\n"
        "def f(v):\n"
        "    if not files:\n"
        "        files.append(open('log', 'w'))\n"
        "        files[0].write(os.environ['LICENCE'])\n"
        "    return {'f': v['y'] ** 2}\n"
        "problem = Discipline('a', f, local=[Variable('y')], outputs=[Objective('f')])\n"
    )

    shell.coopt("solve", "model/model.py", "--json", "result.json").ends()

    assert Path("model/log").read_text() == "granted" and Path("result.json").exists()


def test_no_solution_exits_with_1_and_its_result_can_be_started_from(shell):
    short = shell.coopt("solve", "sellar", "--max-iterations", 2, "--json", "new/r.json").ends(1)
    assert short.out.startswith("iteration_limit") and "infeasibility" in short.err

    rest = shell.coopt("solve", "sellar", "--start", "new/r.json", "--quiet").ends()

    assert f"objective = {SELLAR_OPTIMUM:.5f}"[:-1] in rest.out and rest.err == ""


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve sellar --workers many", "not a whole number"),
        ("solve sellar --method shur", 'did you mean "schur"'),
        ("solve sellar --json .", "is a folder"),
        ("solve sellar --start absent", "absent holds no result"),
        ("coordinator --bind tcp://*:0 --expect 1", "--keys DIR"),
        ("coordinator --bind localhost:0 --expect 1 --keys none", "coopt keygen coordinator"),
        ("keygen ../aero --keys keys", "cannot name a key"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(shell, command, cause):
    run = shell.coopt(*command.split()).ends(2)
    assert cause in run.err and "Traceback" not in run.err


def test_keygen_writes_a_private_zeromq_certificate_and_replaces_none(shell):
    shell.coopt("keygen", "aero", "--keys", "keys").ends()
    public, secret = zmq.auth.load_certificate("keys/aero.key_secret")

    assert zmq.auth.load_certificate("keys/aero.key") == (public, None)
    assert stat.S_IMODE(Path("keys/aero.key_secret").stat().st_mode) == 0o600
    assert "exists" in shell.coopt("keygen", "aero", "--keys", "keys").ends(2).err
    assert zmq.auth.load_certificate("keys/aero.key_secret") == (public, secret)
