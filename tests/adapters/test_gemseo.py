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
