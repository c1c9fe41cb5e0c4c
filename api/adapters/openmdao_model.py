"""Describes an OpenMDAO model: its inputs, outputs, design variables and responses."""

import io
import math
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np
from openmdao.utils.units import unit_conversion

from coopt.adapters.comparison import Reference
from coopt.adapters.model import Code, Selection, limited, size_of, unknown
from coopt.adapters.openmdao_function import Host, OpenMDAOFunction, Port, restorer
from coopt.adapters.openmdao_limits import limits, magnitude, sense
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError

# Two runs of a model with solvers may differ by this, if they began from different guesses.
SOLVER_ERROR = 1e-6


class OpenMDAOModel:
    """A variable's name stands for all of it, and an alias for the entries that it selects."""

    def __init__(self, source: Any, selection: Selection) -> None:
        self.owner = selection.owner
        self.selection = selection
        self.host = Host(self.owner, source)
        self.root = self.host.problem.model
        self.meta = self.root._var_allprocs_abs2meta
        self.design = self.root.get_design_vars()
        self.responses = self.root.get_responses(use_prom_ivc=True)
        self.free: dict[str, None] = {}
        self.outputs: dict[str, None] = {}
        for kind in ("output", "input"):
            for path, meta in self.root.get_io_metadata(kind).items():
                source = self.root.get_source(path)
                if meta["discrete"] or path.startswith("_auto_ivc."):
                    continue
                if kind == "output" or source.startswith("_auto_ivc."):
                    group = self.free if self._is_free(source) else self.outputs
                    group[meta["prom_name"]] = None
        self.inputs = {} if self.design else self.free

    def design_variables(self) -> list[Variable]:
        taken = {self._free_source(name) for name in self.selection.taken}
        return [Variable(name) for name, meta in self.design.items() if meta["source"] not in taken]

    def variable(self, declared: Variable) -> Variable:
        port = self._input(declared.name, declared.units)
        start = port.read(self.host.problem)
        own = Variable(declared.name, size_of(port.shape), start=start, units=port.units)
        meta = self._design_meta(port.source)
        if meta is None:
            return own
        lower, upper, scale = self._limits(meta, port)
        if all(field is None for field in (declared.size, declared.lower, declared.upper)):
            # What `indices` leaves out stays fixed, unless the user took the whole array in hand.
            held = np.ones(len(start), dtype=bool)
            held[_entries(meta)] = False
            if declared.start is not None and np.size(declared.start) == len(start):
                start = np.ravel(declared.start)
            lower, upper = np.where(held, start, lower), np.where(held, start, upper)
        return replace(own, lower=lower, upper=upper, scale=scale)

    def output(self, declared: Variable) -> Variable:
        port = self._output(declared.name, declared.units)
        return Variable(declared.name, size_of(port.shape), units=port.units)

    def role(self, output: Variable) -> Objective | Constraint:
        meta = self.responses[output.name]
        if meta["type"] == "obj":
            return Objective(output.name, weight=sense(meta), units=output.units)
        lower, upper, scale = self._limits(meta, self._output(output.name, output.units))
        return limited(replace(output, scale=scale), lower, upper)

    def code(self) -> Code:
        selection = self.selection
        inputs = {v.name: self._input(v.name, v.units) for v in selection.variables}
        named: dict[str, str] = {}
        for name in selection.taken:
            if (other := named.setdefault(self._free_source(name), name)) != name:
                raise ProblemError(
                    f'{self.owner}: "{other}" and "{name}" are one variable in the model'
                )
        outputs = {v.name: self._output(v.name, v.units) for v in selection.outputs.values()}
        function = OpenMDAOFunction(self.host, inputs, list(selection.parameters), outputs)
        jacobian = function.jacobian if function.differentiated else None
        vjp = function.vjp if function.has_products else None
        return Code(function, jacobian, vjp=vjp, reference=self._reference(function))

    def _reference(self, function: OpenMDAOFunction) -> Reference | None:
        """The user's own model, with its own values for the parameters. It is left as it was."""
        if (root := self.host.original) is None:
            return None
        start = self.selection.start() | {
            n: root.get_val(n, copy=True) for n in function.parameters
        }

        def outputs() -> dict[str, Floats]:
            restore = restorer(root)
            try:
                for name, port in function.inputs.items():
                    port.write(root, start[name])
                with redirect_stdout(io.StringIO()):  # what its solvers print
                    root.run_solve_nonlinear()
                return {name: port.read(root) for name, port in function.outputs.items()}
            finally:
                restore()

        advice = (
            "it has changed since setup() in a way that a copy loses, so give from_openmdao a "
            "function that builds it"
        )
        return Reference(start, outputs, advice, SOLVER_ERROR)

    def _is_free(self, source: str) -> bool:
        meta = self.meta["output"].get(source) or self.root._var_allprocs_discrete["output"][source]
        return "openmdao:indep_var" in meta["tags"]

    def _source(self, name: str, kind: str) -> str:
        try:
            return str(self.root.get_source(name))
        except (KeyError, RuntimeError):
            known = self.free if kind == "input" else {**self.outputs, **self.responses}
            raise unknown(self.owner, kind, name, known) from None

    def _free_source(self, name: str) -> str:
        source = self._source(name, "input")
        if not self._is_free(source):
            raise ProblemError(
                f'{self.owner}: the model computes "{name}" (as "{source}"), and would overwrite '
                "a value set on it: declare it as an output, or remove the connection"
            )
        return source

    def _design_meta(self, source: str) -> dict[str, Any] | None:
        return next((m for m in self.design.values() if m["source"] == source), None)

    def _input(self, name: str, units: str | None) -> Port:
        source = self._free_source(name)
        return self._port(name, source, units or (self._design_meta(source) or {}).get("units"))

    def _output(self, name: str, units: str | None) -> Port:
        meta = self.responses.get(name)
        if meta is None:
            return self._port(name, self._source(name, "output"), units)
        port = self._port(name, meta["source"], units or meta["units"])
        if meta["indices"] is not None and (meta["alias"] or meta["type"] == "obj"):
            return replace(port, shape=(meta["size"],), entries=_entries(meta))
        return port

    def _port(self, name: str, source: str, units: str | None) -> Port:
        if source not in self.meta["output"]:
            raise ProblemError(
                f'{self.owner}: "{name}" is discrete in the model, so it can only be a parameter'
            )
        meta = self.meta["output"][source]
        units = units or self._input_units(name, source) or meta["units"]
        factor, offset = self._conversion(name, meta["units"], units)
        return Port(source, tuple(meta["shape"]), units, factor, offset)

    def _input_units(self, name: str, source: str) -> str | None:
        """An input that is connected by hand may have other units than its source."""
        resolver = self.root._resolver
        if source.startswith("_auto_ivc.") or resolver.is_prom(name, "output"):
            return None
        path = resolver.absnames(name, "input")[0] if resolver.is_prom(name, "input") else name
        return self.meta["input"].get(path, {}).get("units")  # type: ignore[no-any-return]

    def _conversion(self, name: str, old: str | None, new: str | None) -> tuple[float, float]:
        if old is None or new is None or old == new:
            return 1.0, 0.0
        try:
            factor, offset = unit_conversion(old, new)
        except (TypeError, ValueError):
            raise ProblemError(
                f'{self.owner}: "{name}" is declared in {new}, but the model has it in {old}, '
                "and OpenMDAO cannot convert between them"
            ) from None
        return factor, offset

    def _limits(self, meta: dict[str, Any], port: Port) -> tuple[Floats, Floats, Floats | None]:
        """Limits and scale for every entry of the port, in its units."""
        declared = meta["units"] or self.meta["output"][port.source]["units"]
        factor, offset = self._conversion(meta["name"], declared, port.units)
        entries = _entries(meta) if port.entries is None else slice(None)
        upper = np.full(math.prod(port.shape), np.inf)
        lower = -upper
        lower[entries], upper[entries] = ((side + offset) * factor for side in limits(meta))
        scale = magnitude(meta)
        if scale is None:
            return lower, upper, None
        whole = np.full(len(lower), factor * scale.max())
        whole[entries] = factor * scale
        return lower, upper, whole


def _entries(meta: dict[str, Any]) -> Any:
    """The flat places that a declaration's `indices` select."""
    return slice(None) if meta["indices"] is None else meta["indices"].shaped_array()


open_model = OpenMDAOModel
