"""Ipopt and POUNCE on an undecomposed problem, in each form that might be their fastest.

`expanded` is one scalar expression, and `mapped` calls one function for each scenario: CasADi
differentiates either as a whole. `assembled` differentiates one scenario and adds up the parts,
which is quick to set up and stays quick where a link makes a dense row.
"""

import time
from types import SimpleNamespace

import casadi
import numpy as np
from programme import buffered
from reference import Undecomposed
from scipy import sparse

ORDERINGS = {"default": {}, "qamd": {"mumps_pivot_order": 6}}


def ipopt(problem, form, ordering, tolerance):
    began = time.perf_counter()
    model = Undecomposed(problem)
    form = assembled(model) if form == "assembled" else {"expand": form == "expanded"}
    solver = model.ipopt(form, tol=tolerance, **ORDERINGS[ordering])
    ready = time.perf_counter()
    answer = solver(x0=model.variables.start, **model.limits)
    return {
        "setup": ready - began,
        "solve": time.perf_counter() - ready,
        "success": solver.stats()["success"],
        "status": solver.stats()["return_status"],
        "objective": float(answer["f"]),
        "iterations": solver.stats()["iter_count"],
    }


def pounce(problem, tolerance):
    """POUNCE on the assembled form, with each discipline declared as a block."""
    import pounce

    began = time.perf_counter()
    model = Undecomposed(problem)
    functions = assembled(model)
    objective, rows = (
        buffered(casadi.Function(name, [model.nlp["x"]], [model.nlp[name]])) for name in "fg"
    )
    gradient, jacobian, hessian = (buffered(functions[k]) for k in ("grad_f", "jac_g", "hess_lag"))
    callbacks = SimpleNamespace(
        objective=lambda x: objective(x)[0],
        constraints=rows,
        gradient=lambda x: gradient(x, []),
        jacobian=lambda x: jacobian(x, []),
        hessian=lambda x, prices, scale: hessian(x, [], scale, prices),
        jacobianstructure=lambda: _places(functions["jac_g"].sparsity_out(1)),
        hessianstructure=lambda: _places(functions["hess_lag"].sparsity_out(0))[::-1],
    )
    limits = [model.limits[name] for name in ("lbx", "ubx", "lbg", "ubg")]
    solver = pounce.Problem(len(limits[0]), len(limits[2]), callbacks, *limits)
    solver.add_option("tol", tolerance)
    solver.add_option("print_level", 0)
    solver.set_block_structure(model.variables.owner, model.row_owner.astype(int))
    ready = time.perf_counter()
    _, info = solver.solve(model.variables.start)
    return {
        "setup": ready - began,
        "solve": time.perf_counter() - ready,
        "success": info["status"] in (0, 1),
        "status": info["status_msg"] + ("" if info["linear_solver"]["blocks"] else ", no blocks"),
        "objective": info["obj_val"],
        "iterations": info["iter_count"],
    }


def assembled(model):
    """The derivatives that `casadi.nlpsol` takes as options, from each group's own."""
    x, n = model.nlp["x"], len(model.variables.start)
    none, scale, prices = (casadi.MX.sym("s", size) for size in (0, 1, model.nlp["g"].numel()))
    weights = casadi.DM(model.combination.T.tocsc()) @ casadi.vertcat(scale, prices)
    objective = model.combination[0].toarray().ravel()
    gradients, jacobians, hessians, first = [], [], [], 0
    for group in model.groups:
        members, size = len(group.inputs), group.outputs.size
        at = slice(first, first + members * size)
        u, p = group.function.sx_in()
        w, outputs = casadi.SX.sym("w", size), group.function(u, p)
        hessian, gradient = casadi.hessian(casadi.dot(w, outputs), u)
        # Output by output, so that a sum over a whole scenario takes one reverse sweep.
        in_rows = model.combination[1:, at].getnnz(axis=0).reshape(members, size).any(axis=0)
        jacobian = casadi.vertcat(
            *(
                casadi.jacobian(outputs[part], u)
                if in_rows[part].any()
                else casadi.SX(part.stop - part.start, u.numel())
                for part in group.outputs.slices.values()
            )
        )

        def entries(matrix, weight=0, group=group, inputs=(u, p, w)):
            nonzeros = casadi.Function("part", inputs, [casadi.vec(matrix.nz[:])])
            return *_places(matrix.sparsity()), group.mapped(nonzeros, x, weight)

        rows, _, values = entries(gradient, objective[at].reshape(members, size).T)
        gradients.append((group.inputs[:, rows], np.zeros((members, len(rows)), int), values))
        rows, columns, values = entries(jacobian)
        starts = first + size * np.arange(members)[:, None]
        jacobians.append((starts + rows, group.inputs[:, columns], values))
        rows, columns, values = entries(casadi.triu(hessian), weights[at].reshape((size, members)))
        rows, columns = group.inputs[:, rows], group.inputs[:, columns]
        hessians.append((np.minimum(rows, columns), np.maximum(rows, columns), values))
        first = at.stop
    jacobians.append((first + np.arange(n), np.arange(n), casadi.DM.ones(n)))
    same = sparse.identity(n, format="csc")
    gradient = casadi.densify(_summed(same, gradients, 1))
    jacobian = _summed(model.combination[1:], jacobians, n)
    return {
        "grad_f": casadi.Function("grad_f", [x, none], [model.nlp["f"], gradient]),
        "jac_g": casadi.Function("jac_g", [x, none], [model.nlp["g"], jacobian]),
        "hess_lag": casadi.Function(
            "hess_lag", [x, none, scale, prices], [_summed(same, hessians, n)]
        ),
    }


def _places(sparsity):
    return tuple(np.array(indices, dtype=int) for indices in sparsity.get_triplet())


def _summed(left, parts, width):
    """`left` times the matrix of `width` columns that is the sum of (rows, columns, values)."""
    rows, columns = (np.concatenate([part[k].ravel() for part in parts]) for k in (0, 1))
    terms, height = left[:, rows].tocoo(), left.shape[0]
    places, place = np.unique(columns[terms.col] * height + terms.row, return_inverse=True)
    adding = sparse.csc_matrix((terms.data, (place, terms.col)), (len(places), len(rows)))
    starts = np.searchsorted(places, height * np.arange(width + 1))
    pattern = casadi.Sparsity(height, width, starts.tolist(), (places % height).tolist())
    return casadi.MX(pattern, casadi.DM(adding) @ casadi.vertcat(*(part[2] for part in parts)))
