"""The journal, through evaluators that follow one another in one folder."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.blemishes import Probe, column

from coopt.discipline_worker.derivatives.journal import Journal
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.protocol.errors import ProblemError

SAMPLE = Path(__file__).parents[2] / "samples" / "journal-1.jsonl"


def journalled(folder, function=np.sin, **settings):
    return Probe(function, 3, 3, folder=folder, **{"journal": True, **settings})


def file_in(folder):
    [path] = (folder / "journal").iterdir()
    return path


def runs_for(folder, *points, **settings):
    probe = journalled(folder, **settings)
    for point in points:
        assert (probe.evaluator.values(column(*[point] * 3)) == np.sin(point)).all()
    return probe.runs


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"jobs": 3},
        {"derivatives": "complex-step"},
        {"jacobian": lambda v: {"y": {"x": np.diag(np.cos(v["x"]))}}},
    ],
)
def test_a_second_run_gets_the_same_bits_and_calls_nothing(tmp_path, settings):
    first = journalled(tmp_path / "new", **settings).jacobian([0.1, 1 / 3, -2])
    second = journalled(tmp_path / "new", **settings)
    assert (second.jacobian([0.1, 1 / 3, -2]) == first).all()
    [calls] = second.evaluator.calls()
    assert (calls.function, calls.jacobian, calls.seconds) == (0, 0, 0)


def test_nothing_is_written_unless_the_discipline_asks(tmp_path):
    assert runs_for(tmp_path, 1, journal=False) == 1 and not list(tmp_path.iterdir())


def test_new_bounds_keep_the_journal_and_a_new_model_begins_empty(tmp_path):
    assert runs_for(tmp_path, 1) == 1
    assert runs_for(tmp_path, 1, lower=0, upper=2, step=0.1) == 0
    assert runs_for(tmp_path, 1, version="2") == 1
    assert runs_for(tmp_path, 1, parameters={"load": 2}) == 1


def test_a_failure_is_not_journalled(tmp_path):
    licence = []

    def function(x):
        return np.sin(x) if licence else x * np.nan

    with pytest.raises(FailedEvaluation):
        runs_for(tmp_path, 1, function=function)
    licence.append("back")
    assert runs_for(tmp_path, 1, function=function) == 1


def test_a_file_torn_anywhere_loses_only_what_was_torn(tmp_path):
    runs_for(tmp_path, 1, 2)
    whole = file_in(tmp_path).read_bytes()
    for length in range(0, len(whole), 17):
        file_in(tmp_path).write_bytes(whole[:length])
        assert runs_for(tmp_path, 1, 2, 3) == 3 - whole[:length].count(b"}}}}")
        assert runs_for(tmp_path, 1, 2, 3) == 0


def test_a_damaged_record_is_run_again(tmp_path):
    runs_for(tmp_path, 1, 2)
    file_in(tmp_path).write_text(file_in(tmp_path).read_text().replace("0.841", "0.341"))
    assert runs_for(tmp_path, 1, 2) == 1


def test_a_full_disk_warns_once_and_the_run_goes_on(tmp_path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert runs_for(tmp_path, 1, 2, 1) == 2
    [warning] = caplog.messages
    assert "probe" in warning and "No space left" in warning


def test_a_newer_version_is_refused(tmp_path):
    runs_for(tmp_path, 1)
    file_in(tmp_path).write_text(json.dumps({"format": "coopt-journal", "version": 2}))
    with pytest.raises(ProblemError, match=r"probe: .*jsonl has format version 2"):
        journalled(tmp_path)


def test_the_sample_of_version_1_opens(tmp_path):
    journal = Journal(Path(shutil.copy(SAMPLE, tmp_path)), "sample")
    point = np.array([1.0, 2.0, 3.0])
    assert journal.find("function", point)["values"] == [1, 4, 9]
    assert journal.find("jacobian", point)["values"] == [2, 4, 6]
    assert journal.find("function", -point) is None
