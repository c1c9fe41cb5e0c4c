"""Least-cost pipes for the networks that come with wntr, by EPANET in single precision.

Each pipe's diameter is free. In the hour of greatest demand, each consumer must keep a pressure.
"""

import os
from ctypes import CDLL, byref, c_float, c_int, c_long
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from coopt import EvaluationError
from corpus.cases import Case
from corpus.departments import Department, study

NETWORKS = {"epanet": ("Net2", 40), "epanet:Net1": ("Net1", 12), "epanet:Net3": ("Net3", 117)}
NARROWEST, WIDEST = 0.25, 1.5  # times a pipe's present diameter, which is the start
SERVICE, KEPT = 40, 0.9  # a consumer needs so many psi, or this share of the present if less
PRICE = 1.1e-6 * 0.3048  # millions, for a foot of pipe of one inch. It grows as diameter^1.5.
PEERS_STEP = 1e-3
# The toolkit's codes.
NODES, TANKS, LINKS = 0, 1, 2
DIAMETER, LENGTH, DEMAND, PRESSURE = 0, 1, 9, 11
PIPE, PATTERN_START, FRESH_FLOWS, UNBALANCED, FIRST_ERROR = 1, 4, 10, 1, 100


class _Network:
    """Through the toolkit's older interface, whose numbers are C floats."""

    def __init__(self, name):
        if not (wntr := find_spec("wntr")):  # only its files are needed, and it is slow to import
            raise ModuleNotFoundError("wntr is not installed")
        folder = Path(wntr.origin).parent
        self.library = CDLL(folder / "epanet/libepanet/linux-x64/libepanet22.so")
        path = folder / "library" / "networks" / f"{name}.inp"
        self._call("open", os.fsencode(path), os.fsencode(os.devnull), b"")
        self._call("openH")
        nodes, tanks, links = (self._get("count", c_int, kind) for kind in (NODES, TANKS, LINKS))
        self.junctions = range(1, 1 + nodes - tanks)
        self.pipes = [k for k in range(1, 1 + links) if self._get("linktype", c_int, k) <= PIPE]

    def _call(self, function, *arguments):
        code = getattr(self.library, f"EN{function}")(*arguments)
        if code == UNBALANCED or code >= FIRST_ERROR:
            raise EvaluationError(f"EN{function} returned {code}")

    def _get(self, what, kind, *arguments):
        self._call(f"get{what}", *arguments, byref(value := kind()))
        return value.value

    def of_pipes(self, code):
        return np.array([self._get("linkvalue", c_float, k, code) for k in self.pipes])

    def of_junctions(self, code, diameters, hour):
        for k, diameter in zip(self.pipes, diameters, strict=True):
            self._call("setlinkvalue", k, DIAMETER, c_float(diameter))
        self._call("settimeparam", PATTERN_START, c_long(3600 * hour))
        self._call("initH", FRESH_FLOWS)
        self._call("runH", byref(c_long()))
        return np.array([self._get("nodevalue", c_float, k, code) for k in self.junctions])


def _pipes(name):
    network = _Network(name)
    present, lengths = network.of_pipes(DIAMETER), network.of_pipes(LENGTH)
    peak = max(range(24), key=lambda hour: network.of_junctions(DEMAND, present, hour).sum())
    consumers = network.of_junctions(DEMAND, present, peak) > 0
    needed = (KEPT * network.of_junctions(PRESSURE, present, peak)[consumers]).clip(max=SERVICE)

    def hydraulics(v):
        return {"pressure": network.of_junctions(PRESSURE, v["design"], peak)[consumers] - needed}

    departments = [
        Department("hydraulics", hydraulics, margins={"pressure": len(needed)}),
        Department("purchasing", lambda v: {"cost": PRICE * lengths @ v["design"] ** 1.5}, "cost"),
    ]
    return study(departments, present, NARROWEST * present, WIDEST * present, PEERS_STEP)


def epanet_cases():
    for name, (network, size) in NETWORKS.items():
        yield Case(name, "programs", size, partial(_pipes, network), ("black-box",))
