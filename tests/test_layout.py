"""The folders import only what the layout allows, and the distribution holds them all."""

import ast
import graphlib
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import coopt

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "coordinator": {"protocol", "numerics"},
    "discipline_worker": {"protocol", "numerics"},
    "protocol": set(),
    "numerics": set(),
    "problems": {"", "discipline_worker"},  # the public names, and the reader of text files
}

NUMERICS = [
    "tuning",
    "linalg",
    "nlp",
    "hessians",
    "compiler",
    "batched",
    "master",
    "worker",
    "methods",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(path):
    name = ".".join(("coopt", *path.relative_to(ROOT).with_suffix("").parts))
    return name.replace("coopt.api", "coopt").removesuffix(".__init__")


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_those_below_it(folder):
    for path in (ROOT / folder).rglob("*.py"):
        ours = [[*name.split("."), ""] for name in imported(path) if name.split(".")[0] == "coopt"]
        inner = {name[1] for name in ours} - {*coopt.__all__}
        assert inner <= MAY_IMPORT[folder] | {folder, "records"}, path


@pytest.mark.parametrize("layer", NUMERICS[1:])
def test_a_layer_of_the_numerics_imports_only_earlier_ones(layer):
    allowed = set(NUMERICS[: NUMERICS.index(layer) + 1]) - (
        {"master"} if layer == "worker" else set()
    )
    for path in (ROOT / "numerics" / layer).rglob("*.py"):
        used = {name.split(".")[2] for name in imported(path) if name.startswith("coopt.numerics.")}
        assert used <= allowed, path


def test_no_module_imports_itself_through_others():
    sources = [path for folder in ("api", *MAY_IMPORT) for path in (ROOT / folder).rglob("*.py")]
    modules = {module_of(path): path for path in sources}
    graph = {name: set(imported(path)) & modules.keys() for name, path in modules.items()}
    del graph["coopt"], graph["coopt.adapters"]  # they import public names only when those are used
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("coopt", *path.parent.relative_to(ROOT).parts)).replace("coopt.api", "coopt")
        for folder in ("api", *MAY_IMPORT)
        for path in (ROOT / folder).rglob("*.py")
    }
    assert set(listed) == found


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_environment_with_no_extras_solves_sellar(source, tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    pip, target = (sys.executable, "-m", "pip"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("git", "clone", "--quiet", ROOT, "clone")
        run(*pip, "wheel", "--no-deps", "./clone")
        (target,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", "new")
    run(*pip, "--python", "new/bin/python", "install", "--no-compile", target)
    result = json.loads(run("new/bin/coopt", "solve", "sellar", "--json", "-"))
    assert result["objective"] == pytest.approx(3.183394, abs=1e-6)
