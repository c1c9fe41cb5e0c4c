"""Which key a worker uses, and what it admits."""

import shutil
from pathlib import Path

import pytest

from coopt import ProblemError
from coopt.protocol import keys

SAMPLE = Path(__file__).parents[1] / "samples/keys-1"


def test_a_key_admits_its_name_and_what_follows_a_dot():
    names = ["aero", "aero.cruise", "aero.a.b", "aerospace", "aer", "wing.aero"]
    assert [name for name in names if keys.admits("aero", name)] == names[:3]


def test_a_worker_uses_the_key_that_admits_all_its_disciplines(tmp_path):
    for name in ("coordinator", "aero", "aero.cruise", "fuel"):
        keys.generate(name, tmp_path)

    def used(*disciplines):
        return keys.owners(keys.credentials(disciplines, tmp_path).own.public, tmp_path)

    assert (used("aero.cruise"), used("aero.cruise", "aero.climb")) == (["aero.cruise"], ["aero"])
    with pytest.raises(ProblemError, match=r"no secret key .* admits aero, fuel"):
        used("aero", "fuel")


def test_the_sample_of_version_1_opens_and_a_newer_one_is_refused(tmp_path, caplog):
    folder = shutil.copytree(SAMPLE, tmp_path / "keys")
    secret = folder / "sample.key_secret"
    secret.chmod(0o644)

    assert keys.owners(keys.own_pair("sample", folder).public, folder) == ["sample"]
    assert "other users can read" in caplog.text

    secret.write_text(secret.read_text().replace('version = "1"', 'version = "2"'))
    with pytest.raises(ProblemError, match="version 2"):
        keys.own_pair("sample", folder)
