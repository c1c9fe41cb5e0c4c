"""The README and the tutorial run as written, the reference is exact, and every link resolves.

A `text` block shows lines that the block before it prints, with rounded numbers. A block after a
line "`NAME.py`:" is that file. A command that ends "# exit code N" must exit so.
"""

import inspect
import os
import re
import shutil
import sys
from contextlib import closing
from math import log, pi
from pathlib import Path
from urllib.parse import unquote

import pytest
from scipy.optimize import brentq
from support.commands import Shell

import coopt

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:^`(\S+\.py)`:\n\n)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
ROUNDING = 1e-3  # the manual shows four digits
VENV = "python3 -m venv .venv && . .venv/bin/activate && "


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    """The file's name, if any, the language and the code of each."""
    return BLOCK.findall(text_of(page))


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with closing(Shell(tmp_path)) as shell:
        yield shell


def printed_by(commands, shell):
    commands = commands.replace(":5555", f":{shell.port}")
    commands = re.sub(r"# exit code (\d+)", r"&& exit 99 || test $? = \1", commands)
    process = shell.start("bash", "-ec", commands).ends()
    return process.out + process.err


def assert_shows(excerpt, printed):
    def parts(line):
        return NUMBER.sub("#", line), [float(number) for number in NUMBER.findall(line)]

    lines = [parts(line) for line in printed.splitlines()]
    for line in filter(None, excerpt.splitlines()):
        words, numbers = parts(line)
        assert (words, pytest.approx(numbers, rel=ROUNDING)) in lines, f"{line}\n\n{printed}"


def follow(steps, shell, capsys):
    """Do as a reader would, and return the names that the Python blocks leave."""
    names, printed = {"__name__": "__main__"}, ""
    for file, language, code in steps:
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = printed_by(code, shell)
        else:
            assert language == "text"
            assert_shows(code, printed)
    return names


def test_the_readmes_first_command_installs_as_ci_does_and_solves_sellar(shell):
    """test_layout.py installs into a new environment with no extras."""
    _, _, command = blocks(README)[0]
    install = VENV + "pip install -e . && "
    assert command.startswith(install)
    (answer,) = re.findall(r"the answer is ([\d.]+)", text_of(README))
    assert_shows(f"objective = {answer}", printed_by(command.removeprefix(install), shell))


def test_the_readmes_pyomo_model_is_solved_by_changing_one_word(shell, capsys):
    model = follow(blocks(README)[1:2], shell, capsys)["model"]
    assert model.x.value == pytest.approx(log(2))


def test_the_page_on_whole_models_prints_what_it_shows(shell, capsys):
    steps = blocks(ROOT / "docs/whole-models.md")[:2]
    assert follow(steps, shell, capsys)["result"].objective == pytest.approx(20 * 46 + 30)


def test_ci_runs_the_readmes_test_command_with_the_packages_that_it_names():
    _, _, command = blocks(README)[2]
    script = text_of(ROOT / ".ci/run")
    assert command.startswith(VENV)
    assert f"{command.strip()} || exit" in script.splitlines()
    for package in re.search(r"packages=\((.*?)\)", script, re.DOTALL)[1].split():
        assert f"`{package}`" in text_of(README)


def test_the_readmes_tank_has_its_closed_form(shell, capsys):
    result = follow(blocks(README)[3:], shell, capsys)["result"]
    radius = (2.5 / pi) ** (1 / 3)  # where 1600 π r² + 8000 / r is least
    assert result.shared["radius"] == pytest.approx(radius, rel=1e-4)


def pipeline_cost(allowable):
    """With the thinnest wall that holds, at the narrowest pipe that meets the carbon budget."""

    def totals(diameter):
        pressure = 1 + 0.06 / diameter**5
        tonnes = 7.85 * pi * 20_000 * pressure * diameter**2 / (2 * allowable)
        return 0.003 * tonnes + 3.125 * pressure, 0.002 * tonnes + 12.5 * pressure

    return totals(brentq(lambda diameter: totals(diameter)[1] - 17, 0.6, 0.93))[0]


def test_the_tutorial_prints_what_it_shows_and_agrees_with_a_root_finder(shell, capsys):
    follow(blocks(TUTORIAL), shell, capsys)
    for folder, allowable in (("study", 150), ("stronger", 160), ("here/study", 150)):
        found = coopt.Result.load(folder).objective
        assert found == pytest.approx(pipeline_cost(allowable), rel=1e-5)
    assert "diameter" in text_of(Path("study/report.html"))
    assert "diameter" in text_of(Path("history.csv"))
    assert not [path for path in Path("here").rglob("*.json") if '"wall"' in text_of(path)]


def test_the_page_on_sensitivities_prints_what_it_shows(shell, capsys):
    names = follow(blocks(ROOT / "docs/sensitivities.md"), shell, capsys)
    assert names["names"] == ["asymptote", "rate"]


def test_the_page_on_changes_prints_what_it_shows(shell, capsys):
    result = follow(blocks(ROOT / "docs/changes.md"), shell, capsys)["result"]
    assert result.objective == pytest.approx(1600 * 10 / 3 + 8000 * (3 * pi / 10) ** 0.5)


def test_the_page_on_analysis_prints_what_it_shows(shell, capsys):
    assert follow(blocks(ROOT / "docs/analysis.md"), shell, capsys)["level"].feasible


def test_the_page_on_studies_prints_what_it_shows(shell, capsys):
    front = follow(blocks(ROOT / "docs/studies.md"), shell, capsys)["front"]
    ground = front["ground"][2]
    assert front["cost"][2] == pytest.approx(800 * (ground + 10 * (pi / ground) ** 0.5), rel=1e-5)


def test_the_page_on_dear_disciplines_prints_what_it_shows(shell, capsys):
    assert follow(blocks(ROOT / "docs/dear-disciplines.md"), shell, capsys)["result"].success


def test_the_page_on_choices_prints_what_it_shows(shell, capsys):
    assert follow(blocks(ROOT / "docs/choices.md"), shell, capsys)["result"].feasible


def test_the_design_study_takes_the_legacy_wing_from_today_to_stock_sizes(
    shell, capsys, monkeypatch
):
    shutil.copytree(ROOT / "examples/legacy", shell.folder, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(shell.folder)
    try:
        names = follow(blocks(ROOT / "docs/design-study.md"), shell, capsys)
    finally:
        for module in ("aerodynamics", "mission"):
            sys.modules.pop(module, None)
    stock = names["stock"]
    assert stock.success and stock.feasible and not names["today"].feasible
    assert names["optimum"].objective < stock.objective
    assert "Against the baseline" in text_of(Path("stock.html"))


def test_the_tutorials_files_are_the_examples():
    examples = {path.name: text_of(path) for path in (ROOT / "examples/pipeline").glob("*.py")}
    assert {file: code for file, _, code in blocks(TUTORIAL) if file} == examples


@pytest.mark.parametrize("name", [*coopt.__all__, "Discipline.deferred"])
def test_the_reference_has_each_public_name_with_its_signature(name):
    page = ROOT / "docs/reference.md"
    assert f"`{name}`" in text_of(page)
    if name not in ("Result", "Study") and not name.endswith("Error"):  # users do not call these
        signature = inspect.signature(eval(f"coopt.{name}"))
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        shown = [re.sub(r"\s|,\s+(?=\))", "", code).replace('"', "'") for *_, code in blocks(page)]
        assert name + str(inspect.Signature(bare)).replace(" ", "") in shown


def prose(page):
    return BLOCK.sub("", text_of(page))


def links(page):
    """The file and the anchor of each relative link."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if not re.match(r"[a-z]+:", target):
            path, _, anchor = unquote(target).partition("#")
            yield (page.parent / path).resolve() if path else page.resolve(), anchor


def anchors(page):
    """As GitHub makes them of headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_and_anchor_resolves(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_every_page_is_in_the_readmes_table_or_for_a_paper_in_that_of_the_methods():
    table = re.findall(r"^\| \[.*?\]\((docs/\S+\.md)\) \|", text_of(README), re.MULTILINE)
    listed = {ROOT / path for path in table}
    papers = {path for path, _ in links(ROOT / "docs/methods.md") if path.parent.name == "methods"}
    assert not {page.resolve() for page in PAGES[1:]} - {p.resolve() for p in listed} - papers
