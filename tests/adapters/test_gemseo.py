"""`from_gemseo`, on disciplines that GEMSEO ships. It passes under GEMSEO 6.3 and 7."""

import gemseo
import numpy as np
import pytest
from gemseo.core.discipline.discipline import Discipline as GemseoDiscipline

import coopt
from coopt import Constraint, EvaluationError, Objective, Problem, ProblemError, Variable
from coopt.adapters import from_gemseo

DESIGN = [
    Variable("x_shared", start=[4, 3], lower=[-10, 0], upper=10),
    Variable("x_1", lower=0, upper=10),
]
GOALS = [Objective("obj"), Constraint("c_1", upper=0), Constraint("c_2", upper=0)]


def shipped(*names):
    return gemseo.create_discipline(list(names) if len(names) > 1 else names[0])


@pytest.mark.parametrize("workers", [0, 2])
def test_gemseos_sellar_gives_the_published_optimum(workers):
    disciplines = [
        from_gemseo(shipped("Sellar1"), shared=[*DESIGN, "y_2"]),
        from_gemseo(lambda: shipped("Sellar2"), "Sellar2", shared=[DESIGN[0], "y_1"]),
        from_gemseo(shipped("SellarSystem"), shared=[*DESIGN, "y_1", "y_2"], outputs=GOALS),
    ]
    result = coopt.solve(Problem(disciplines), workers=workers)
    assert result.success
    assert result.objective == pytest.approx(3.183394, abs=1e-5)
    assert result.evaluations["Sellar1"]["jacobian"] > 0


def test_an_mda_is_one_discipline_and_must_converge():
    parts = shipped("Sellar1", "Sellar2", "SellarSystem")
    mda = gemseo.create_mda("MDAChain", parts, tolerance=1e-12, max_mda_iter=50)
    result = coopt.solve(Problem([from_gemseo(mda, shared=DESIGN, outputs=GOALS)]), workers=0)
    assert result.objective == pytest.approx(3.183394, abs=1e-5)
    with pytest.raises(ProblemError, match='the model solves for "y_2"'):
        from_gemseo(mda, shared=["y_2"])
    hasty = gemseo.create_mda("MDAGaussSeidel", shipped("Sellar1", "Sellar2"), max_mda_iter=2)
    function = from_gemseo(hasty, shared=["x_1"], outputs=[Objective("y_1")]).function
    with pytest.raises(EvaluationError, match="did not converge"):
        function({"x_1": 9.0})


class Bowl(GemseoDiscipline):
    """It has no Jacobian, no default for `x`, and no answer beyond 2.5."""

    def __init__(self):
        super().__init__()
        self.io.input_grammar.update_from_names(["x", "centre"])
        self.io.input_grammar.update_from_types({"depth": float, "label": str})
        self.io.output_grammar.update_from_names(["height", "twice"])
        self.io.input_grammar.defaults = {"centre": np.array([1.0]), "depth": 1.0, "label": "a"}
        self.seen = []

    def _run(self, input_data):
        x = input_data["x"]
        self.seen.append(x.copy())
        if x.max() > 2.5:
            raise EvaluationError("off the map")
        height = input_data["depth"] * np.sum((x - input_data["centre"]) ** 2, keepdims=True)
        return {"height": height, "twice": 2 * x}


def test_a_discipline_with_no_jacobian_is_differenced_inside_its_bounds():
    bowl = Bowl()
    discipline = from_gemseo(
        bowl,
        shared=[],
        local=[Variable("x", start=[-5, 0], lower=-3, upper=[1.5, 9])],
        outputs=[Objective("height"), Constraint("twice", lower=-9)],
        parameters={"centre": 2, "depth": 40, "label": "b"},
    )
    result = coopt.solve(Problem([discipline]), workers=0)
    assert result.local["Bowl"]["x"] == pytest.approx([1.5, 2], abs=1e-4)
    assert result.objective == pytest.approx(10, abs=1e-4)
    assert -3 <= min(x[0] for x in bowl.seen) <= max(x[0] for x in bowl.seen) <= 1.5


def test_a_discipline_runs_again_after_it_failed(monkeypatch):
    bowl = Bowl()
    monkeypatch.setattr(type(bowl.execution_status), "is_enabled", True)
    function = from_gemseo(bowl, shared=["x"], outputs=[Objective("height")]).function
    with pytest.raises(EvaluationError):
        function({"x": 3.0})
    assert function({"x": 2.0}) == {"height": 1}


def test_with_no_lists_inputs_are_shared_and_outputs_are_couplings():
    discipline = from_gemseo(shipped("SobieskiPropulsion"), rename={"x_3": "throttle"})
    assert {v.name for v in discipline.shared} == {"throttle", "x_shared", "y_23", "c_3"}
    assert {role.name: role.variable.size for role in discipline.outputs}["g_3"] == (4,)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shared": ["x", "center"]}, 'Bowl: the model has no input "center".*"centre"'),
        ({"parameters": {"dept": 1}}, 'did you mean "depth"'),
        ({"shared": ["centre"]}, "no default for x"),
        ({"shared": ["x", "label"]}, '"label" is discrete'),
        ({"outputs": ["hight"]}, 'did you mean "height"'),
        ({"shared": [Variable("x", start=3)]}, "failed at its start.*off the map"),
    ],
)
def test_what_gemseo_would_ignore_is_refused(keywords, message):
    with pytest.raises(ProblemError, match=message):
        from_gemseo(Bowl(), **keywords)


class Half(GemseoDiscipline):
    """b = a / 2, with no Jacobian."""

    def __init__(self):
        super().__init__()
        self.io.input_grammar.update_from_names(["a"])
        self.io.output_grammar.update_from_names(["b"])
        self.io.input_grammar.defaults = {"a": np.array([1.0])}
        self.factor = 0.5

    def _run(self, input_data):
        return {"b": self.factor * input_data["a"]}


def exact(function, jacobian):
    return gemseo.create_discipline("AutoPyDiscipline", py_func=function, py_jac=jacobian)


def add(x=0.0, b=0.0):
    a = x + b
    return a


def double(x=0.0):
    a = 2 * x
    return a


def cost(x=0.0, b=0.0):
    f = (2 * b - 6) ** 2 + x**2
    return f


def cost_slope(x=0.0, b=0.0):
    return np.atleast_2d(np.hstack([2 * x, 4 * (2 * b - 6)]))


@pytest.mark.parametrize("kind", ["MDAGaussSeidel", "MDAJacobi", "MDAChain"])
def test_an_mda_with_a_part_that_has_no_jacobian_is_differenced(kind):
    parts = [exact(add, lambda x, b: np.ones((1, 2))), Half(), exact(cost, cost_slope)]  # b = x
    mda = gemseo.create_mda(kind, parts, tolerance=1e-13, max_mda_iter=200)
    whole = from_gemseo(mda, shared=["x"], outputs=[Objective("f")])
    assert coopt.solve(Problem([whole]), workers=0).shared["x"] == pytest.approx(2.4, abs=1e-4)


def test_so_is_a_chain():
    from gemseo.core.chains.chain import MDOChain

    chain = MDOChain([exact(double, lambda x: np.array([[2.0]])), Half(), exact(cost, cost_slope)])
    whole = from_gemseo(chain, shared=["x"], outputs=[Objective("f")])
    assert coopt.solve(Problem([whole]), workers=0).shared["x"] == pytest.approx(2.4, abs=1e-4)


class Forgetful(Half):
    _ATTR_NOT_TO_SERIALIZE = Half._ATTR_NOT_TO_SERIALIZE | {"factor"}
    factor = 0.25


def test_a_copy_that_differs_from_the_discipline_is_refused():
    with pytest.raises(ProblemError, match=r'"b" = 0\.5, but coopt gets 0\.25 .* builds it'):
        from_gemseo(Forgetful(), outputs=[Objective("b")])
