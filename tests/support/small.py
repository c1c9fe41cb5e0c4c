"""One-discipline problems in a line."""

from coopt import Discipline, Objective, Problem, solve


def minimised(function, variables, outputs=(), *, settings=None, **keywords):
    """Solve in this process. `function` gives the objective "f", alone or in a dict."""

    def model(v):
        answer = function(v)
        return answer if isinstance(answer, dict) else {"f": answer}

    roles = list(outputs)
    if not any(isinstance(role, Objective) for role in roles):
        roles.append(Objective("f"))
    discipline = Discipline("d", model, local=variables, outputs=roles, **keywords)
    return solve(Problem([discipline]), workers=0, **(settings or {}))
