"""Builds discipline files and real programs for tests."""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil

import coopt

EXAMPLES = Path(__file__).parents[2] / "examples"


def write(path, content):
    """A script, which begins with #!, is made executable."""
    path.parent.mkdir(parents=True, exist_ok=True)
    data = content if isinstance(content, bytes) else content.encode()
    path.write_bytes(data)
    if data.startswith(b"#!"):
        path.chmod(0o755)
    return path


def load(folder, toml, files=None, name="model.toml"):
    for file, content in (files or {}).items():
        write(folder / file, content)
    return coopt.load(write(folder / name, toml))


def function(folder, toml, files=None):
    """The program of a discipline file, set to run under `folder`/runs with no bounds."""
    discipline = load(folder, toml, files)
    variables = [*discipline.shared, *discipline.local]
    model_name = {ours: theirs for theirs, ours in discipline.rename.items()}
    lower, upper = (
        {model_name.get(v.name, v.name): _filled(v.size, bound) for v in variables}
        for bound in (float("-inf"), float("inf"))
    )
    discipline.function.attach(folder, lower, upper)
    return discipline.function


def compile_fortran(source, executable):
    subprocess.run(["gfortran", "-o", executable, source], check=True)
    return executable


def copy_example(name, folder):
    return Path(shutil.copytree(EXAMPLES / name, folder / name))


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def started(folder, count=1):
    """The pids that scripts have written to `folder`/pids."""
    path = folder / "pids"
    until(lambda: path.exists() and len(path.read_text().split()) >= count)
    return [int(pid) for pid in path.read_text().split()]


def _filled(size, value):
    return np.full(size or (), value)
