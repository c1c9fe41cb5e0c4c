"""Kills a worker or the coordinator at random moments, and checks that nothing is lost.

    python benchmarks/faults.py [--kills 100] [--seed 0]

Sellar's two disciplines are programs that log each start. Every run must go through the iterates
of an undisturbed one, and may repeat one evaluation for each kill of that program's worker.
"""

import argparse
import json
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

KILLS_TO_A_RUN = 4
LONGEST_RUN_SECONDS = 300
NAMES = ("first", "second")

SHARED = """
[shared]
z = { size = 2, start = [5, 2], lower = [-10, 0], upper = 10 }
"""
PROGRAM = """
[program]
command = ["awk", "-f", "{{here}}/NAME.awk", "deck"]
templates = { deck = "NAME.template" }

[outputs.cost]
kind = "objective"
after = "COST"

[outputs.margin]
kind = "constraint"
lower = 0
after = "MARGIN"
"""
AWK = """{
    starts = "STARTS"; print >> starts; close(starts); system("sleep 0.02")
    FORMULAS
    printf "STATE %.15e\\nCOST %.15e\\nMARGIN %.15e\\n", y, cost, margin
}"""
DISCIPLINES = {
    "first": (
        "y2 = { start = 1 }\n[local]\nx = { start = 1, lower = 0, upper = 10 }\n"
        '[outputs.y1]\nkind = "coupling"\nstart = 1\nlower = 1e-6\nafter = "STATE"\n',
        "{{z[0]}} {{z[1]}} {{x}} {{y2}}\n",
        "y = $1 ^ 2 + $2 + $3 - 0.2 * $4; cost = $3 ^ 2 + $2 + y; margin = y - 3.16",
    ),
    "second": (
        "y1 = { start = 1, lower = 1e-6 }\n"
        '[outputs.y2]\nkind = "coupling"\nstart = 1\nafter = "STATE"\n',
        "{{z[0]}} {{z[1]}} {{y1}}\n",
        "y = sqrt($3) + $1 + $2; cost = exp(-y); margin = 24 - y",
    ),
}


class Study:
    """A coordinator and two workers started apart, each with its run folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        for name, (variables, template, formulas) in DISCIPLINES.items():
            toml = f'name = "{name}"\n{SHARED}{variables}{PROGRAM.replace("NAME", name)}'
            (folder / f"{name}.toml").write_text(toml)
            (folder / f"{name}.template").write_text(template)
            script = AWK.replace("STARTS", str(folder / f"{name}.starts"))
            (folder / f"{name}.awk").write_text(script.replace("FORMULAS", formulas))
            (folder / f"{name}.starts").touch()
        with socket.create_server(("127.0.0.1", 0)) as server:
            address = f"127.0.0.1:{server.getsockname()[1]}"
        self._commands = {name: ["worker", f"{name}.toml", "--connect", address] for name in NAMES}
        self._commands["coordinator"] = ["coordinator", "--bind", address, "--expect", "2"]
        self._processes = {name: self._start(name) for name in self._commands}
        self._deadline = time.monotonic() + LONGEST_RUN_SECONDS

    def starts(self, name: str) -> list[str]:
        return (self.folder / f"{name}.starts").read_text().splitlines()

    def count(self) -> int:
        return sum(len(self.starts(name)) for name in NAMES)

    def wait_for(self, count: int) -> None:
        while self.count() < count and self._processes["coordinator"].poll() is None:
            if time.monotonic() > self._deadline:
                raise TimeoutError("the run is stuck")
            time.sleep(0.002)

    def kill(self, name: str) -> None:
        self._processes[name].kill()
        self._processes[name].wait()
        self._processes[name] = self._start(name)

    def iterates(self) -> list[float]:
        for name, process in self._processes.items():
            if process.wait(self._deadline - time.monotonic()):
                raise RuntimeError(f"{name} failed:\n{(self.folder / f'{name}.log').read_text()}")
        result = json.loads((self.folder / "coordinator/result.json").read_text())
        return [row["objective"] for row in result["history"]]

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.wait()

    def _start(self, name: str) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", "coopt", *self._commands[name], "--run-dir", name]
        with open(self.folder / f"{name}.log", "a") as log:
            return subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)


def run(moments: list[tuple[int, float, str]]) -> tuple[list[float], dict[str, Counter[str]]]:
    """Each moment is a count of evaluations, a delay after it, and the victim."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        study = Study(Path(folder))
        try:
            for count, delay, victim in moments:
                study.wait_for(count)
                time.sleep(delay)
                study.kill(victim)
            return study.iterates(), {name: Counter(study.starts(name)) for name in NAMES}
        finally:
            study.close()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    dice = random.Random(options.seed)
    iterates, starts = run([])
    total = sum(count.total() for count in starts.values())
    print(f"undisturbed: {iterates[-1]:.6f} in {len(iterates) - 1} iterations, {total} evaluations")
    victims: Counter[str] = Counter()
    runs = wrong = repeats = 0
    while left := options.kills - victims.total():
        # The last tenth is spared: a process restarted after the end would wait for ever.
        moments = sorted(
            (dice.randrange(total * 9 // 10), dice.uniform(0, 0.04), victim)
            for victim in dice.choices([*NAMES, "coordinator"], k=min(left, KILLS_TO_A_RUN))
        )
        kills = Counter(victim for _, _, victim in moments)
        found, counts = run(moments)
        extra = {name: (counts[name] - starts[name]).total() for name in NAMES}
        if found != iterates or any(extra[name] > kills[name] for name in NAMES):
            wrong += 1
            print(f"WRONG after {moments}: ends at {found[-1]:.9f}, extra evaluations {extra}")
        runs, repeats, victims = runs + 1, repeats + sum(extra.values()), victims + kills
    print(
        f"{victims.total()} kills in {runs} runs ({victims['coordinator']} of the coordinator): "
        f"{runs - wrong} runs had the same iterates, and {repeats} evaluations were repeated"
    )
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
