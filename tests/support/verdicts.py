"""One discipline with the objective `f`, however it is differentiated and wherever it is held."""

import pytest

from coopt import Discipline, Objective, Problem, solve

any_derivatives = pytest.mark.parametrize(
    "derivatives", ["finite-difference", "complex-step", "casadi"]
)
anywhere = pytest.mark.parametrize("where", ["local", "shared"])


def solved(
    function,
    variables,
    rows=(),
    where="local",
    derivatives="finite-difference",
    jacobian=None,
    **settings,
):
    def outputs(v):
        answer = function(v)
        return answer if isinstance(answer, dict) else {"f": answer}

    own = {"derivatives": derivatives, "jacobian": jacobian, where: variables}
    discipline = Discipline("d", outputs, outputs=[Objective("f"), *rows], **own)
    return solve(Problem([discipline]), **{"workers": 0, "max_iterations": 300} | settings)


def design(result):
    return result.shared | result.local["d"]
