"""The ways to deploy that the docs give, each with the real tool."""

import getpass
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import gated_sellar
from support.commands import COOPT, GATED, SELLAR_OPTIMUM, eventually, free_port, tool

from coopt import DisciplineError, solve
from coopt.problems.power_flow import power_flow
from coopt.protocol import keys

ROOT = Path(__file__).parents[3]
PGLIB_CASE14 = 2.1781e3
# Scenarios that are all at nominal load cost what one does.
NOMINAL = {"case": "case14_ieee", "scenarios": 3, "spread": 0}


def test_the_services_of_the_compose_file_solve_the_speed_reducer(shell):
    places = {"COOPT_BIND": "127.0.0.1", "COOPT_HOST": "localhost", "COOPT_PORT": str(shell.port)}
    config = [tool("docker-compose"), "-f", ROOT / "docker-compose.yml", "config", "--format=json"]
    services = json.loads(subprocess.check_output(config, env=os.environ | places))["services"]
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def start(name):
        """In a folder of its own, which holds only the volumes that its container would."""
        service, home = services[name], shell.folder / name
        for mount in service["volumes"]:
            volume = shell.folder / "volumes" / mount["source"]
            place = home / Path(mount["target"]).relative_to("/home/coopt")
            assert f" {place.relative_to(home)}" in (ROOT / "Dockerfile").read_text()
            volume.mkdir(parents=True, exist_ok=True)
            place.parent.mkdir(parents=True, exist_ok=True)
            place.symlink_to(volume)
        assert service["user"] == "1000:1000"
        words = [word.replace("$$", "$") for word in service["command"]]
        entry = service["entrypoint"] or ["coopt"]
        return shell.start(*entry, *words, cwd=home, env=os.environ | path)

    start("keys").ends()
    running = {name: start(name) for name in services if name != "keys"}

    for name, process in running.items():
        process.ends()
        assert [key.stem for key in Path(name).glob("keys/*/*.key_secret")] == [name]
    result = json.loads(Path("volumes/coordinator-run/result.json").read_text())
    assert result["objective"] == pytest.approx(2994.471, abs=1e-3)


def test_a_worker_behind_an_ssh_tunnel_joins_a_coordinator_that_starts_later(shell):
    sshd, ssh = tool("sshd"), tool("ssh")
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # sshd's own service would make it
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", name], check=True)
    ssh_port, near_port = free_port(), free_port()
    Path("known").write_text(f"[127.0.0.1]:{ssh_port} {Path('host.pub').read_text()}")
    Path("sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{ssh_port}\nHostKey {shell.folder}/host\n"
        f"AuthorizedKeysFile {shell.folder}/user.pub\nAuthenticationMethods publickey\n"
        f"PermitOpen 127.0.0.1:{shell.port}\nStrictModes no\nPidFile none\nUsePAM yes\n"
    )
    shell.start(sshd, "-D", "-e", "-f", shell.folder / "sshd_config").says("listening")
    tunnel = shell.start(
        *(ssh, "-F", "none", "-i", "user", "-p", ssh_port, "-o", "UserKnownHostsFile=known"),
        *("-o", "IdentitiesOnly=yes", "-o", "BatchMode=yes"),
        *("-N", "-L", f"{near_port}:127.0.0.1:{shell.port}", f"{getpass.getuser()}@127.0.0.1"),
    )
    for name in ("coordinator", "first", "second"):
        keys.generate(name, Path("keys"))
    near = ("--connect", f"tcp://127.0.0.1:{near_port}", "--keys", "keys")
    workers = [shell.coopt("worker", GATED, "--share", f"{i}/2", *near) for i in range(2)]
    eventually(lambda: tunnel.err.count("connect failed") > 16 or tunnel.poll() is not None)

    result = json.loads(shell.coordinator("--keys", "keys").ends().out)

    assert result["objective"] == pytest.approx(SELLAR_OPTIMUM)
    assert [worker.ends().returncode for worker in workers] == [0, 0]


def test_mpirun_shares_out_power_flow_by_rank(shell):
    settings = [word for pair in NOMINAL.items() for word in ("--set", "{}={}".format(*pair))]
    ranks = shell.start(
        *(tool("mpirun"), "--allow-run-as-root", "--oversubscribe", "-n", 2, *COOPT, "worker"),
        *("power-flow", *settings, "--share", "auto", "--connect", shell.address),
        *("--run-dir", "run"),
    )

    result = json.loads(shell.coordinator(expect=3).ends().out)

    assert result["objective"] == pytest.approx(PGLIB_CASE14, rel=1e-4)
    ranks.ends()
    kept = [json.loads(path.read_text()) for path in Path("run").glob("workers/*/local.json")]
    assert sorted(len(file["disciplines"]) for file in kept) == [1, 2]


def test_a_dask_cluster_solves_power_flow_and_has_its_slots_back_after_a_failure(shell):
    from distributed import Client

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, processes=True, **options) as client:
        shell.hold("second", 2, "raise")
        with pytest.raises(DisciplineError, match="mesh has folded"):
            solve(gated_sellar.problem(), cluster=client)

        result = solve(power_flow(**NOMINAL), cluster=client, workers=3)

        assert result.objective == pytest.approx(PGLIB_CASE14, rel=1e-4)
        assert len(result.local) == 3
        eventually(lambda: not any(client.processing().values()))


def test_killed_processes_lose_nothing_but_the_evaluation_in_flight(shell):
    faults = shell.start(sys.executable, ROOT / "benchmarks/faults.py", "--kills", 4).ends()
    assert "1 runs had the same iterates" in faults.out
