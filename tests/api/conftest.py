from contextlib import closing

import pytest
from support.commands import Shell

from coopt import solve
from coopt.problems.sellar import sellar


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(Shell(tmp_path)) as shell:
        yield shell


@pytest.fixture(scope="session")
def undisturbed():
    """Sellar's objective at each iterate."""
    return [row["objective"] for row in solve(sellar(), workers=0).history]
