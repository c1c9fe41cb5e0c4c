"""`coopt coordinator` with workers started apart: joining, waiting, dying and coming back."""

import json
import signal
import struct
from pathlib import Path

import pytest
import zmq
from support.commands import GATED, SELLAR_OPTIMUM

from coopt.protocol import framing, keys
from coopt.vocabulary import CODEC


def objectives(coordinator):
    return [row["objective"] for row in json.loads(coordinator.ends().out)["history"]]


def test_workers_may_start_first_and_keep_their_local_results(shell):
    workers = [shell.worker("first"), shell.worker("second", "--run-dir", "ours")]
    for worker in workers:
        worker.says(f"trying to reach the coordinator at {shell.address}")

    result = json.loads(shell.coordinator(expect=2).ends().out)

    assert result["objective"] == pytest.approx(SELLAR_OPTIMUM)
    assert not any(result["local"].values())
    assert "coopt-first.json" in workers[0].ends().out
    assert "ours/workers/second/local.json" in workers[1].ends().out
    kept = json.loads(Path("coopt-first.json").read_text())
    assert kept["version"] == 1
    assert kept["disciplines"]["first"]["local"]["x"] == pytest.approx(0, abs=1e-6)


def test_the_limits_of_a_problems_link_reach_a_coordinator_that_has_no_model(shell):
    Path("budget.py").write_text(
        "from coopt import *\n"
        "def part(name):\n"
        "    f = lambda v: {'f': (v['y'] - 3) ** 2, 'mass': v['y']}\n"
        "    outputs = [Objective('f'), Link('mass')]\n"
        "    return Discipline(name, f, local=[Variable('y', start=0)], outputs=outputs)\n"
        "problem = Problem([part('first'), part('second')], links=[Link('mass', upper=4)])\n"
    )
    for name in ("first", "second"):
        shell.worker(name, target="budget.py")
    assert objectives(shell.coordinator())[-1] == pytest.approx(2, abs=1e-5)


def test_waiting_is_bounded_and_names_who_is_missing(shell):
    assert f"the coordinator at {shell.address}" in shell.worker("first", "--wait", 0).ends(1).err
    assert "0.2 s for first, second in vain" in shell.coordinator("--wait", 0.2).ends(1).err


def test_whoever_may_not_join_is_told_why_and_the_run_goes_on(shell):
    for name in ("coordinator", "first", "second", "gears"):
        keys.generate(name, Path("keys"))
    keys.generate("first", Path("forged"))
    Path("forged/coordinator.key").write_text(Path("keys/coordinator.key").read_text())
    Path("borrowed").mkdir()
    Path("borrowed/coordinator.key").write_text(Path("keys/coordinator.key").read_text())
    Path("borrowed/second.key_secret").write_text(Path("keys/gears.key_secret").read_text())
    coordinator = shell.coordinator("--keys", "keys")
    first = shell.worker("first", "--keys", "keys")
    coordinator.says("waiting for second (joined: first)")

    refused = {
        "already taken": shell.worker("first", "--keys", "keys"),
        '"gears" is unexpected': shell.worker("gears", "--keys", "keys", target="speed-reducer"),
        '"gears", does not admit the discipline': shell.worker("second", "--keys", "borrowed"),
        "key": shell.worker("first", "--keys", "forged"),
    }

    for reason, worker in refused.items():
        assert reason in worker.ends(2).err
        coordinator.says(reason)
    coordinator.says("its key is not among ours")
    shell.worker("second", "--keys", "keys")
    assert objectives(coordinator)[-1] == pytest.approx(SELLAR_OPTIMUM)
    first.ends()


def test_malformed_messages_are_refused_in_mid_run(shell, undisturbed):
    shell.hold("second", 3)
    coordinator = shell.coordinator(GATED + ":problem", expect="")
    shell.held("second")
    nonsense = {
        "protocol version 9": [b"coopt\x09"],
        "over the limit": [b"coopt\x01" + struct.pack("<QII", 0, 2**32 - 1, 0)],
        "not sound msgpack": list(framing.cut(0, b"\xc1")),
        "several parts": [b"coopt\x01", b""],
    }

    with zmq.Context() as context:
        for reason, frames in nonsense.items():
            with context.socket(zmq.DEALER) as peer:
                peer.linger, peer.rcvtimeo = 0, 30_000
                peer.connect(shell.address)
                peer.send_multipart(frames)
                _, body = framing.Assembler().add(next(filter(None, iter(peer.recv, None))))
            assert reason in CODEC.decode(body).reason
            coordinator.says(reason)

    shell.release("second")
    assert objectives(coordinator) == pytest.approx(undisturbed)


def test_a_killed_worker_rejoins_at_the_same_iterate_unless_its_model_has_changed(
    shell, undisturbed
):
    shell.hold("first", 5)
    coordinator = shell.coordinator()
    first, second = (shell.worker(name, "--run-dir", name) for name in ("first", "second"))
    shell.held("first")

    first.is_killed()
    second.is_killed()
    shell.release("first")

    changed = shell.worker("second", "--set", "offset=1")
    assert "second has changed (parameters)" in changed.ends(2).err and "--start" in changed.err
    for name in ("first", "second"):
        shell.worker(name, "--run-dir", name)
    assert objectives(coordinator) == pytest.approx(undisturbed, rel=1e-12)


def test_a_worker_with_no_folder_rejoins_from_its_start_and_the_run_converges(shell):
    shell.hold("first", 5)
    coordinator, first, _ = shell.coordinator(), shell.worker("first"), shell.worker("second")
    shell.held("first")

    first.is_killed()
    shell.release("first")
    coordinator.says("waiting for first")
    shell.worker("first")

    assert objectives(coordinator)[-1] == pytest.approx(SELLAR_OPTIMUM)


def test_workers_wait_for_a_killed_coordinator_which_resumes(shell, undisturbed):
    shell.hold("second", 5)
    coordinator = shell.coordinator("--run-dir", "run")
    first, second = shell.worker("first"), shell.worker("second")
    shell.held("second")
    assert "is locked" in shell.coordinator("--run-dir", "run").ends(2).err

    coordinator.is_killed()
    first.says("lost the coordinator")
    shell.release("second")

    resumed = shell.coordinator("--run-dir", "run")
    assert objectives(resumed) == pytest.approx(undisturbed, rel=1e-12)
    assert "going on from the last accepted design\n" in resumed.err
    first.ends()
    second.ends()


def test_start_goes_on_from_the_last_design_when_a_partner_changes_its_model(shell):
    shell.hold("second", 7)
    coordinator = shell.coordinator("--run-dir", "run")
    first, second = (shell.worker(name, "--run-dir", name) for name in ("first", "second"))
    shell.held("second")
    second.send_signal(signal.SIGTERM)
    second.ends(130)
    coordinator.send_signal(signal.SIGINT)
    stopped = json.loads(coordinator.ends(130).out)
    first.ends(130)
    shell.release("second")

    coordinator = shell.coordinator("--run-dir", "run", "--start", "run")
    for name in ("first", "second"):
        shell.worker(name, "--run-dir", name, "--set", "offset=1")

    history = objectives(coordinator)
    assert history[0] == pytest.approx(stopped["objective"] + 1, abs=0.05)
    assert history[-1] == pytest.approx(SELLAR_OPTIMUM + 1)
    assert json.loads(Path("run/result.1.json").read_text())["status"] == "interrupted"
