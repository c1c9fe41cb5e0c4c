"""`from_fmu`, on FMUs compiled here from tank.c."""

import math
import subprocess
import zipfile
from pathlib import Path

import fmpy
import pytest
from fmpy.fmi1 import FMICallException

import coopt
from coopt import Constraint, EvaluationError, Objective, Problem, ProblemError, Variable
from coopt.adapters import from_fmu

DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="1"
  variableNamingConvention="structured">
<{interface} modelIdentifier="tank" providesDirectionalDerivative="true"/>
<DefaultExperiment startTime="0" stopTime="2" stepSize="0.25"/>
<ModelVariables>
<ScalarVariable name="u[1]" valueReference="0" causality="input">
  <Real start="0.5" min="0" max="10" unit="kg/s"/></ScalarVariable>
<ScalarVariable name="u[2]" valueReference="1" causality="input">
  <Real start="0.5" min="-1" unit="kg/s"/></ScalarVariable>
<ScalarVariable name="target" valueReference="2" causality="parameter" variability="fixed">
  <Real start="3"/></ScalarVariable>
<ScalarVariable name="leak" valueReference="3" causality="parameter" variability="fixed">
  <Real start="1" min="0.1"/></ScalarVariable>
<ScalarVariable name="cost" valueReference="4" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="total" valueReference="5" causality="output"><Real/></ScalarVariable>
{state}</ModelVariables>
<ModelStructure><Outputs><Unknown index="5"/><Unknown index="6"/></Outputs>{derivatives}
</ModelStructure></fmiModelDescription>"""
STATE = """<ScalarVariable name="level" valueReference="6" causality="output" initial="exact">
<Real start="0" unit="kg"/></ScalarVariable>
<ScalarVariable name="der(level)" valueReference="7"><Real derivative="7"/></ScalarVariable>"""


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    library = folder / f"tank{fmpy.sharedLibraryExtension}"
    headers, source = Path(fmpy.__file__).parent / "c-code", Path(__file__).parent / "tank.c"
    paths = {}
    for kind, interface in [
        ("static", "CoSimulation"),
        ("sampled", "CoSimulation"),
        ("counting", "CoSimulation"),
        ("dynamic", "CoSimulation"),
        ("exchange", "ModelExchange"),
    ]:
        flags = ["-shared", "-fPIC", f"-I{headers}", f"-D{kind.upper()}"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        has_state = kind in ("dynamic", "exchange")
        description = DESCRIPTION.format(
            interface=interface,
            state=STATE * has_state,
            derivatives='<Derivatives><Unknown index="8"/></Derivatives>' * has_state,
        )
        paths[kind] = folder / f"{kind}.fmu"
        with zipfile.ZipFile(paths[kind], "w") as archive:
            archive.writestr("modelDescription.xml", description)
            archive.write(library, f"binaries/{fmpy.platform}/{library.name}")
    return paths


def test_declarations_come_from_the_model_description(fmus):
    discipline = from_fmu(fmus["dynamic"])
    (u,) = discipline.shared
    assert (discipline.name, u.name, u.size, u.units) == ("dynamic", "u", (2,), "kg/s")
    assert (list(u.start), list(u.lower), list(u.upper)) == ([0.5, 0.5], [0, -1], [10, math.inf])
    assert [role.name for role in discipline.outputs] == ["cost", "total", "level"]


@pytest.mark.parametrize("workers", [0, 1])
def test_a_static_fmu_gives_its_closed_form_optimum_by_its_own_derivatives(fmus, workers):
    outputs = [Objective("cost"), Constraint("total", upper=4)]
    tank = from_fmu(fmus["static"], "tank", local=["u"], outputs=outputs, parameters={"target": 4})
    result = coopt.solve(Problem([tank]), workers=workers)
    assert result.success
    assert result.local["tank"]["u"] == pytest.approx([3, 1], abs=1e-5)
    assert result.multipliers["tank"]["total"] == pytest.approx(-2, abs=1e-4)
    assert result.evaluations["tank"]["jacobian"] > 0


@pytest.mark.parametrize("kind", ["dynamic", "exchange"])
def test_a_dynamic_fmu_is_differenced_through_its_simulation(fmus, kind):
    """The directional derivative holds the level still, and so is zero."""
    tank = from_fmu(
        lambda: fmus[kind],
        "tank",
        local=["u"],
        outputs=[Objective("cost"), Constraint("level", upper=1)],
        stop_time=1,
    )
    result = coopt.solve(Problem([tank]), workers=0)
    assert result.success
    assert result.local["tank"]["u"] == pytest.approx([1 / (1 - math.exp(-1)), 2], abs=1e-4)


def test_an_output_with_a_discrete_state_is_differenced_and_the_others_are_not(fmus):
    """After eight steps the total is (2 - 2⁻⁷)(u₁ + u₂). Its directional derivatives are 1."""
    gain = 2 - 2**-7
    outputs = [Objective("cost"), Constraint("total", upper=3 * gain)]
    tank = from_fmu(fmus["sampled"], "tank", local=["u"], outputs=outputs)
    assert list(tank.jacobian({"u": [1.0, 1.0]})) == ["cost"]
    result = coopt.solve(Problem([tank]), workers=0)
    assert result.success
    assert result.local["tank"]["u"] == pytest.approx([2, 1], abs=1e-5)
    assert result.multipliers["tank"]["total"] == pytest.approx(-2 / gain, abs=1e-4)


@pytest.mark.parametrize("u", [[3, 2], [0, -1], [1e-9, 7]])
def test_right_derivatives_are_kept_at_a_minimum_and_on_a_bound(fmus, u):
    blocks = from_fmu(fmus["static"]).jacobian({"u": u})
    assert blocks["cost"]["u"][0] == pytest.approx([2 * (u[0] - 3), 2 * (u[1] - 2)])
    assert blocks["total"]["u"][0] == pytest.approx([1, 1])


def test_model_exchange_is_integrated_closely_enough_to_be_differenced(fmus):
    function = from_fmu(fmus["exchange"], shared=["leak"], outputs=["level"]).function
    assert function({"leak": 2})["level"] == pytest.approx((1 - math.exp(-4)) / 4, rel=1e-7)


def test_an_fmu_that_remembers_its_earlier_instances_is_refused(fmus):
    with pytest.raises(ProblemError, match=r'"total" = 1, but coopt gets 2 .* carries data'):
        from_fmu(fmus["counting"])


def test_units_may_be_declared_in_another_spelling(fmus):
    (u,) = from_fmu(fmus["static"], shared=[Variable("u", units="kg.s-1")]).shared
    assert u.units == "kg.s-1"


def test_no_state_is_left_from_the_evaluation_before(fmus):
    function = from_fmu(fmus["dynamic"], shared=["u[1]", "leak"], outputs=["level"]).function
    for flow in (5, 1):
        level = flow / 2 * (1 - math.exp(-4))
        assert function({"u[1]": flow, "leak": 2}) == {"level": pytest.approx(level)}


@pytest.mark.parametrize(("u", "cause"), [([9, 0], "the tank overflows"), ([0, 9], "stopped at 0")])
def test_an_error_or_a_discarded_step_is_a_failed_evaluation(fmus, capfd, u, cause):
    function = from_fmu(fmus["static"]).function
    with pytest.raises(EvaluationError, match=cause):
        function({"u": u})
    assert function({"u": [3, 2]})["cost"] == 0
    assert capfd.readouterr() == ("", "")


def test_the_users_own_simulation_afterwards_logs_as_before(fmus, capfd):
    from_fmu(fmus["static"]).function({"u": [3, 2]})
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(fmus["static"], validate=False, start_values={"u[1]": 9})
    assert "the tank overflows" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shared": ["cost"]}, 'tank: the model computes "cost"'),
        ({"shared": ["targt"]}, 'did you mean "target"'),
        ({"outputs": ["costs"]}, 'did you mean "cost"'),
        ({"shared": [Variable("u", units="g/s")]}, "the model has it in kg/s"),
        ({"parameters": {"u": 1}}, "takes 2 values"),
        ({"stop_time": 0}, "stop_time takes a time after 0"),
    ],
)
def test_a_wrong_declaration_is_refused_with_its_cause(fmus, keywords, message):
    with pytest.raises(ProblemError, match=message):
        from_fmu(fmus["static"], "tank", **keywords)


def test_a_file_that_cannot_run_is_refused_with_its_cause(fmus, tmp_path):
    with pytest.raises(ProblemError, match="is missing"):
        from_fmu(tmp_path / "absent.fmu")
    with zipfile.ZipFile(fmus["static"]) as old, zipfile.ZipFile(tmp_path / "a.fmu", "w") as new:
        new.writestr("modelDescription.xml", old.read("modelDescription.xml"))
        new.writestr("binaries/win32/tank.dll", "")
    with pytest.raises(ProblemError, match="holds win32"):
        from_fmu(tmp_path / "a.fmu")
