"""Four hosts, as network namespaces, with a slow link, a link that goes down, and a capture."""

import json
import os
import secrets
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support.commands import COOPT, needs, tool

from coopt.protocol import keys
from coopt.protocol.sockets import SILENCE_SECONDS

SIZE = 500  # a dense Schur complement of 1 MB
RATE = "8mbit"
OUTAGE_SECONDS = 30
NAMES = ("slow", "cut", "busy")

MODEL = f"""
from pathlib import Path
import numpy as np
from coopt import *
from support.gated_sellar import Gate

def part(name, aim):
    curvature = np.eye({SIZE}) + 1 / {SIZE}
    miss = lambda v: v["wing_twist"] - aim
    return Discipline(
        name,
        Gate(name, lambda v: {{"cost": miss(v) @ curvature @ miss(v) / 2}}),
        shared=[Variable("wing_twist", {SIZE}, start=0)],
        outputs=[Objective("cost")],
        parameters={{"offset": 0.0}},
        jacobian=lambda v: {{"cost": {{"wing_twist": (curvature @ miss(v))[None]}}}},
        hessian=lambda v, w: {{"wing_twist": {{"wing_twist": w["cost"] * curvature}}}},
    )

problem = [part(name, aim) for name, aim in zip({NAMES}, (1, 2, 6))]
"""


def ip(*words):
    subprocess.run([tool("ip"), *words], check=True)


@pytest.fixture
def hosts():
    """The coordinator's host has a link to each worker's, named after that worker."""
    needs(os.geteuid() == 0, "root")
    hosts = {name: f"coopt-{secrets.token_hex(4)}" for name in ("coordinator", *NAMES)}
    hub = hosts["coordinator"]
    try:
        for host in hosts.values():
            ip("netns", "add", host)
        for net, name in enumerate(NAMES):
            ip("-n", hub, "link", "add", name, "type", "veth", "peer", "eth0", "netns", hosts[name])
            for host, link, end in ((hub, name, 1), (hosts[name], "eth0", 2)):
                ip("-n", host, "address", "add", f"10.77.{net}.{end}/24", "dev", link)
                ip("-n", host, "link", "set", link, "up")
        yield hosts
    finally:
        for host in hosts.values():
            subprocess.run([tool("ip"), "netns", "delete", host])


def test_a_run_outlasts_a_slow_link_an_outage_and_a_held_gil_and_shows_no_name(hosts, shell):
    def on(name, *command):
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        return shell.start(tool("ip"), "netns", "exec", hosts[name], *command, env=environment)

    Path("model.py").write_text(MODEL)
    for name in hosts:
        keys.generate(name, Path("keys"))
    shaping = ("root", "tbf", "rate", RATE, "burst", "16kb", "latency", "400ms")
    on("slow", tool("tc"), "qdisc", "add", "dev", "eth0", *shaping).ends()
    dump = (tool("tcpdump"), "-Z", "root", "-i", "any", "-U", "-w", "capture", "port", "5555")
    capture = on("coordinator", *dump).says("listening")
    shell.hold("cut", 2)
    shell.hold("busy", 2, str(SILENCE_SECONDS + 5))
    lead = ("coordinator", "--bind", "tcp://*:5555", "--expect", 3, "--json", "-")
    coordinator = on("coordinator", *COOPT, *lead, "--keys", "keys")
    serve = (*COOPT, "worker", "model.py", "--keys", "keys", "--discipline")
    workers = [
        on(name, *serve, name, "--connect", f"10.77.{net}.1:5555") for net, name in enumerate(NAMES)
    ]

    shell.held("cut")
    ip("-n", hosts["coordinator"], "link", "set", "cut", "down")
    shell.release("cut")  # its reply is lost
    time.sleep(OUTAGE_SECONDS)
    ip("-n", hosts["coordinator"], "link", "set", "cut", "up")

    result = json.loads(coordinator.ends().out)
    assert np.allclose(result["shared"]["wing_twist"], 3)
    assert [name for name in NAMES if f"connection to {name}" in coordinator.err] == ["cut"]
    assert ["lost the" in worker.ends().err for worker in workers] == [False, True, False]
    capture.send_signal(signal.SIGINT)
    capture.ends()
    traffic = Path("capture").read_bytes()
    assert len(traffic) > 3 * 4 * SIZE**2 and b"CURVE" in traffic and b"wing_twist" not in traffic
