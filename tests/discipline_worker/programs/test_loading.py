"""A discipline file gives its Python twin, and a wrong one is refused with its cause."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.programs import function, load

import coopt
from coopt import Constraint, Coupling, Link, Objective, ProblemError

SAMPLE = Path(__file__).parents[2] / "samples" / "discipline-file-1"
INPUTS = {"length": 30.0, "thickness": np.array([0.01, 0.02, 0.04])}


@pytest.fixture
def sample(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "sample")) / "structures.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_the_sample_of_format_1_loads_and_runs_after_pickling():
    loaded = pickle.loads(pickle.dumps(coopt.load(SAMPLE / "structures.toml")))
    assert (loaded.name, loaded.version, loaded.step, loaded.jobs) == ("structures", "2.1", 1e-3, 2)
    assert loaded.journal
    assert [(v.name, v.units) for v in loaded.shared] == [("span", "m")]
    assert [type(role) for role in loaded.outputs] == [Objective, Constraint]
    outputs = loaded.function(INPUTS)
    assert outputs["mass"] == pytest.approx(7800 * 30 * 0.07)
    assert outputs["stress"] == pytest.approx(3e6 / INPUTS["thickness"])


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: ("# Flügel\n" + text).replace("\n", "\r").encode("latin-1"),
        lambda text: text.replace("[program]", "[Program]").replace("upper", "UPPER").encode(),
        lambda text: text.replace('"objective"', '"Objective"').encode(),
        lambda text: text.replace('"deck.template"', "'.\\DECK.TEMPLATE'").encode(),
    ],
)
def test_another_spelling_is_the_same_discipline(sample, respell):
    before = coopt.load(sample).function.fingerprint()
    sample.write_bytes(respell(sample.read_text()))
    after = coopt.load(sample)
    assert after.function.fingerprint() == before
    assert after.function(INPUTS)["mass"] == pytest.approx(16380)
    assert (after.local[0].upper, after.outputs[1].upper) == (0.05, 3.2e8)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "format 2, and this coopt reads format 1"),
        ("timeout", "timeuot", r'\[program\]: unknown key "timeuot" \(did you mean "timeout"'),
        ("[local]", "[locals]", 'did you mean "local"'),
        ("lower = 20", "lowr = 20", r'shared.span: unknown key "lowr" \(did you mean "lower"'),
        ("column", "colum", 'did you mean "column"'),
        ('"objective"', '"objectiv"', 'did you mean "objective"'),
        ('kind = "constraint"', "", '"upper" needs the kind constraint'),
        ('kind = "objective"', 'kind = "objective"\nsize = 2', "an objective is one number"),
        ("skip = 1", "skip = 1\ntimeout = 3", r"belongs under \[program\]"),
        ("jobs = 2", 'name = "x"', "belongs at the top"),
        ("[outputs.mass]", "[outputs.wing.mass]", "a name with a dot needs quotes"),
        ('"deck.inp" =', "deck.inp =", "a name with a dot needs quotes"),
        ("step = 1e-3", "step = 0,001", "step = 0,001 .write a decimal point"),
        ("start = 30.0", "start = 30,5", "write a decimal point"),
        ("start = 30.0", "start = 30.", "both sides of a point"),
        ('"steel"', "“steel”", "straight quotes"),
        ('"deck.template"', r'"C:\decks\wing"', "single quotes"),
        ("start = 30.0", 'start = "thirty"', 'variable "span" needs numbers'),
        ("lower = 20.0", "lower = 50.0", "crossed bounds"),
        ("span = { start", "span = 30 #", "expected a table"),
        ("timeout = 600", 'timeout = "10 min"', "timeout takes a positive number"),
        ("timeout = 600", 'cost = "1h"', "cost takes a positive number of seconds"),
        ("column = 2", "column = 0", "1 or more"),
        ("column = 2", "column = 2\njson = 'a'", "do not go together"),
        ('after = "TOTAL MASS ="', "regex = '('", "the regex . is wrong"),
        ('after = "TOTAL MASS ="', "file = '../old.out'", "inside the folder of the run"),
        ('after = "TOTAL MASS ="', "gradients.lenght = {}", 'did you mean "length"'),
        ('"awk"', '"no-such-program"', "is not on the PATH"),
        ('"awk"', '"{{here}}/box.awk"', "is not executable"),
        ("command = [", 'command = "awk -f x" #', r'\["awk", "-f", "x"\]'),
        ('["materials.dat"]', '["material.dat"]', 'did you mean "materials.dat"'),
        ('["materials.dat"]', '["."]', "holds the discipline file itself"),
        ('stdin = "deck.inp"', 'stdin = "deck.in"', "not among the templates"),
        ("jobs = 2", 'links = { "deck.inp" = "materials.dat" }', "through the link"),
        ("jobs = 2", "aprepro = true", 'interface = "dakota"'),
        ('"steel"', "2020-01-01", 'the parameter "material" takes'),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(sample, old, new, cause):
    edit(sample, old, new)
    with pytest.raises(ProblemError, match=cause) as refusal:
        coopt.load(sample)
    assert "structures" in str(refusal.value)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(ProblemError, match="cannot read the discipline file"):
        coopt.load(tmp_path / "none.toml")


def test_outputs_take_the_keys_of_their_python_twins(tmp_path):
    toml = """
        program.command = ["echo", "1 2 3"]
        [outputs]
        cost = { kind = ["objective", "constraint"], weight = -2, priority = 2, upper = 5 }
        loads = { kind = "coupling", size = 3, start = 1, units = "N" }
        mass = { kind = "link", weight = 3, upper = 9 }
        remark = { size = 2 }
    """
    discipline = load(tmp_path, toml)
    objective, constraint, coupling, link = discipline.outputs
    assert (objective.weight, objective.priority, constraint.upper) == (-2, 2, 5)
    assert isinstance(coupling, Coupling)
    assert (coupling.variable.size, coupling.variable.units) == (3, "N")
    assert isinstance(link, Link)
    assert (link.weight, link.upper) == (3, 9)
    assert discipline.function({})["remark"].tolist() == [1, 2]


def test_declared_gradients_come_with_the_values_under_the_models_names(tmp_path):
    toml = """
        rename = { a = "area", s = "stress" }
        local.area = { size = 2, start = 1 }
        program.command = ["echo", "S= {{a}} DS= 1 2 3 4"]
        [outputs.stress]
        size = 2
        after = "S="
        gradients.a = { after = "DS=" }
    """
    assert load(tmp_path, toml).jacobian is True
    outputs, jacobian = function(tmp_path, toml)({"a": np.array([5.0, 6.0])})
    assert outputs["s"].tolist() == [5, 6]
    assert jacobian["s"]["a"].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("structures.toml", "start = 30.0, lower = 20.0", "start = 31.0, lower = 21.0", set()),
        ("structures.toml", "timeout = 600", "timeout = 6", set()),
        ("structures.toml", "column = 2", "column = 1", {"the reading rules"}),
        ("structures.toml", '"-"]', '"deck.inp"]', {"the command"}),
        ("deck.template", "10.4f", "10.5f", {'the template of "deck.inp"'}),
        ("materials.dat", "7800", "7850", {'the file "materials.dat"'}),
        ("box.awk", "1e5", "2e5", {'the file "box.awk" in the command'}),
    ],
)
def test_the_fingerprint_names_what_changed_in_a_moved_folder(sample, file, old, new, changed):
    before = coopt.load(SAMPLE / "structures.toml").function.fingerprint()
    edit(sample.parent / file, old, new)
    after = coopt.load(sample).function.fingerprint()
    assert {key for key in before | after if before.get(key) != after.get(key)} == changed


def test_the_fingerprint_follows_the_executable_but_not_its_log(tmp_path):
    toml = 'program.command = ["./run", "{{here}}/calls.log"]\n[outputs.y]'
    program = function(tmp_path, toml, {"run": "#!/bin/sh\necho 1 | tee $1"})
    before = program.fingerprint()
    program({})
    assert program.fingerprint() == before
    edit(tmp_path / "run", "1 |", "2 |")
    assert program.fingerprint()['the program "run"'] != before['the program "run"']


def test_a_program_named_within_a_shells_line_counts_as_part_of_the_model(tmp_path):
    toml = """
        local.x.start = 1
        program.command = ["sh", "-c", "'{{here}}/solver' {{x}}>out"]
        outputs.y.file = "out"
    """
    first, same, other = (
        load(tmp_path / folder, toml, {"solver": f"#!/bin/sh\necho {y}"}).function.fingerprint()
        for folder, y in [("a b", 1), ("moved", 1), ("a b", 2)]
    )
    assert first == same != other


def test_an_output_that_would_be_written_through_a_link_is_refused(tmp_path):
    toml = 'program = { command = ["true"], links = ["data"] }\noutputs.y.file = "data/out"'
    with pytest.raises(ProblemError, match=r'"data/out" is read as an output.*out of links'):
        load(tmp_path, toml, {"data/out": "1.0"})


def test_a_parameter_that_its_field_rounds_away_is_warned_of(tmp_path, caplog):
    toml = """
        parameters = { mu = 1.0, g = 9.80665, n = 3, title = "a" }
        program.command = ["echo", "{{mu:F10.4}}", "{{g:F10.4}} {{n:I2}} {{n}} {{title}} {{mu}}"]
        outputs.y.kind = "objective"
    """
    program = function(tmp_path, toml)
    assert [program({"mu": 1.8e-5}) for _ in range(2)] == [{"y": 0}] * 2
    (message,) = caplog.messages
    assert "{{mu:F10.4}} writes 1.8e-05 as 0:" in message


@pytest.mark.parametrize("loads", [[3.0], [3.0, 4.0, 5.0], 3.0])
def test_a_list_parameter_that_is_set_to_another_length_is_refused(tmp_path, loads):
    toml = """
        parameters.loads = [1.0, 2.0]
        program.command = ["echo", "{{loads}}"]
        outputs.y.kind = "objective"
    """
    with pytest.raises(ProblemError, match=r'model: the parameter "loads" has the shape.*\(2,\)'):
        function(tmp_path, toml)({"loads": loads})
