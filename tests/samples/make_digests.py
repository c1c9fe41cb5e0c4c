"""Prints the installed coopt's digests of some models: python make_digests.py"""

import json
from pathlib import Path

from coopt import load, problems
from coopt.discipline_worker.discipline import built
from coopt.discipline_worker.fingerprint import fingerprint

ROOT = Path(__file__).parents[2]
SETTINGS = {"plant": {"scenarios": 1, "steps": 4}, "power-flow": {"scenarios": 1}}
# These parts hold computed numbers, whose last bit may differ between machines.
COMPUTED = {"plant": "parameters", "power-flow": "parameters", "two-system-qp": "declarations"}
FILES = ("tests/samples/discipline-file-1/structures.toml", "examples/dakota/study.toml")


def digests():
    found = {}
    for name in problems.BUILT_IN:
        for discipline in problems.get(name, **SETTINGS.get(name, {})).disciplines[:3]:
            parts = fingerprint(built(discipline))
            parts.pop(COMPUTED.get(name), None)
            found[f"{name}: {discipline.name}"] = parts
    for file in FILES:
        parts = fingerprint(load(ROOT / file))
        found[file] = {key: parts[key] for key in ("declarations", "the reading rules")}
    return found


if __name__ == "__main__":
    print(json.dumps(digests(), indent=1))
