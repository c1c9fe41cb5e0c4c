from contextlib import closing

import pytest
from support.browser import Browser
from support.commands import Shell


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(Shell(tmp_path)) as shell:
        yield shell


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as browser:
        yield browser
