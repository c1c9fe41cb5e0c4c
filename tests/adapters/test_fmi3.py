"""`from_fmu` on what is new in FMI 3, with an FMU compiled here from springs.c."""

import re
import subprocess
from pathlib import Path

import fmpy
import pytest

import coopt
from coopt import Objective, Problem, ProblemError
from coopt.adapters import from_fmu

DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="springs" instantiationToken="1">
<CoSimulation modelIdentifier="springs" providesDirectionalDerivatives="true"/>
<DefaultExperiment startTime="0" stopTime="1" stepSize="1"/>
<ModelVariables>
<Float64 name="time" valueReference="0" causality="independent"/>
<UInt64 name="n" valueReference="1" causality="structuralParameter" variability="fixed" start="2"
  min="1" max="8"/>
<Float64 name="x" valueReference="2" causality="input" start="5 6">
  <Dimension valueReference="1"/></Float64>
<Float64 name="energy" valueReference="3" causality="output"/>
</ModelVariables>
<ModelStructure><Output valueReference="3"/></ModelStructure></fmiModelDescription>"""


@pytest.fixture(scope="module")
def springs(tmp_path_factory):
    """An unpacked FMU. The standard wants every function exported, so the others return errors."""
    folder = tmp_path_factory.mktemp("springs")
    (folder / "modelDescription.xml").write_text(DESCRIPTION)
    library = folder / "binaries" / fmpy.platform_tuple / f"springs{fmpy.sharedLibraryExtension}"
    library.parent.mkdir(parents=True)
    source = (Path(__file__).parent / "springs.c").read_text()
    header = (Path(fmpy.__file__).parent / "c-code" / "fmi3Functions.h").read_text()
    for name in set(re.findall(r"FMI3_Export \w+ +(\w+);", header)):
        if f"{name}(" not in source:
            source += f"int {name}() {{ return ERROR; }}\n"
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(command, input=source, text=True, check=True)
    return folder


def test_its_directional_derivatives_are_used(springs):
    discipline = from_fmu(springs)
    assert list(discipline.shared[0].start) == [5, 6]
    assert discipline.jacobian({"x": [5, 7]})["energy"]["x"][0] == pytest.approx([8, 10])


@pytest.mark.parametrize(("n", "workers"), [(1, 0), (4, 1)])
def test_a_structural_parameter_sizes_its_arrays(springs, n, workers):
    discipline = from_fmu(springs, outputs=[Objective("energy")], parameters={"n": n})
    result = coopt.solve(Problem([discipline]), workers=workers)
    assert result.success
    assert result.shared["x"] == pytest.approx([1, 2, 3, 4] if n == 4 else 1, abs=1e-6)


@pytest.mark.parametrize("n", [0, 9, 2.5, "3", [2, 2]])
def test_a_length_that_the_fmu_cannot_have_is_refused(springs, n):
    with pytest.raises(ProblemError, match=r'"n" is the length of an array.* from 1 to 8'):
        from_fmu(springs, parameters={"n": n})


def test_a_structural_parameter_is_no_variable(springs):
    with pytest.raises(ProblemError, match='"n" is structural in the model'):
        from_fmu(springs, shared=["n"])
