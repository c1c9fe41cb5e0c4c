"""Each run has a fresh folder, a failed one is kept, and no program outlives its run."""

import os
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support.programs import compile_fortran, function, is_gone, load, started, until, write

from coopt import EvaluationError, ProblemError


def script(folder, body, program="", output="", files=None):
    toml = f"""
        local.x = {{ start = 1 }}
        [program]
        command = ["./run", "{{{{x}}}}", "{{{{here}}}}"]
        {program}
        [outputs.y]
        {output}
    """
    return function(folder, toml, {"run": f"#!/bin/sh\n{body}\n", **(files or {})})


def kept(folder):
    return sorted(path.name for path in (folder / "runs").iterdir())


# A wrapper that cancels its job on SIGTERM, and a child of it that ignores the signal.
WRAPPER = """
trap 'sleep 0.2; touch "$2/cancelled"; exit' TERM
sh -c 'trap "" TERM; echo $$ >> "$0/pids"; exec sleep 300' "$2" &
wait
"""


def test_only_a_failed_runs_folder_is_kept_and_a_restart_numbers_on(tmp_path):
    body = 'test $1 = 2.0 && { echo "no licence" >&2; exit 3; }; echo $1'
    program = script(tmp_path, body)
    assert program({"x": 1.0}) == {"y": 1.0}
    with pytest.raises(EvaluationError, match=r'run exited with status 3 .*"no licence".*0002'):
        program({"x": 2.0})
    with pytest.raises(EvaluationError, match="0003"):
        script(tmp_path, body)({"x": 2.0})
    assert kept(tmp_path) == ["0002", "0003"]


def test_with_no_run_folder_only_a_failure_leaves_a_temporary_one(tmp_path, monkeypatch):
    (temporary := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    toml = 'name = "../a/b"\nlocal.x = {}\nprogram.command = ["echo", "{{x:4.1f}}1.5"]\n[outputs.y]'
    with pytest.raises(EvaluationError) as failure:
        load(tmp_path, toml).function({"x": 1.0})
    load(tmp_path, toml.replace("1.5", "")).function({"x": 1.0})
    (folder,) = temporary.iterdir()
    assert str(folder) in str(failure.value)


def test_kept_runs_stay_side_by_side_when_the_bounds_change(tmp_path, monkeypatch):
    (temporary := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    toml = 'local.x = {}\nprogram = { command = ["echo", "{{x}}"], keep = true }\n[outputs.y]'
    program = load(tmp_path, toml).function
    program({"x": 1.0})
    program.attach(None, {"x": 0.0}, {"x": 2.0})
    assert program({"x": 3.0}) == {"y": 2.0}
    (folder,) = temporary.iterdir()
    assert sorted(os.listdir(folder)) == ["0001", "0002"]


def test_a_crash_names_its_signal(tmp_path):
    with pytest.raises(EvaluationError, match="signal 11"):
        script(tmp_path, "echo 1; kill -SEGV $$")({"x": 1.0})


def test_a_declared_error_text_fails_though_fortran_exits_with_0(tmp_path):
    source = "      write (*, *) 1.5\n      stop 'ERROR 7'\n      end\n"
    compile_fortran(write(tmp_path / "stop.f", source), tmp_path / "stop")
    assert script(tmp_path, '"$2/stop"', 'errors = "Error"')({"x": 1.0}) == {"y": 1.5}
    for text in ("ERROR", "error  7"):
        with pytest.raises(EvaluationError, match=r'"STOP ERROR 7" \(standard error, line 1\)'):
            script(tmp_path, '"$2/stop"', f'errors = ["{text}"]')({"x": 1.0})


@pytest.mark.parametrize(
    ("body", "cause"), [("true", "did not write old.out"), ("echo oops >> old.out", "is missing")]
)
def test_an_old_output_that_came_with_the_files_is_never_read(tmp_path, body, cause):
    output, files = 'file = "old.out"\nafter = "Y"', {"old.out": "Y 5.0\n"}
    with pytest.raises(EvaluationError, match=cause):
        script(tmp_path, body, 'files = ["old.out"]', output, files)({"x": 1.0})


def test_an_output_file_is_found_in_any_letter_case_or_its_near_name_is_given(tmp_path):
    assert script(tmp_path, "echo 2 > WING.OUT", output='file = "wing.out"')({"x": 1.0})["y"] == 2
    with pytest.raises(EvaluationError, match=r'wrote no wing.out .did you mean "wings.out"'):
        script(tmp_path, "echo 2 > wings.out", output='file = "wing.out"')({"x": 1.0})


def test_files_are_copied_and_links_are_not(tmp_path):
    body = "test -L mesh && test ! -L data/a && cat data/a mesh && echo 9 > data/a"
    files = {"data/a": "1\n", "big/mesh": "2\n"}
    program = script(tmp_path, body, 'files = ["data"]\nlinks = ["big/mesh"]', "size = 2", files)
    assert [program({"x": 1.0})["y"].tolist() for _ in range(2)] == [[1, 2], [1, 2]]
    assert (tmp_path / "big" / "mesh").exists()


def test_a_script_that_is_not_in_the_fresh_folder_is_pointed_out(tmp_path):
    toml = 'program.command = ["sh", "model.sh"]\n[outputs.y]'
    with pytest.raises(EvaluationError, match=r'write "{{here}}/model.sh"'):
        function(tmp_path, toml, {"model.sh": "echo 1"})({})


def test_a_program_that_cannot_start_is_no_failed_evaluation(tmp_path):
    program = function(tmp_path, 'program.command = "run"\n[outputs.y]', {"run": "#!/bin/sh\r\n"})
    with pytest.raises(ProblemError, match=r"model: cannot start .*CRLF"):
        program({})


def test_retries_cover_a_flaky_licence(tmp_path):
    body = 'test -e "$2/seen" && echo 4 || { touch "$2/seen"; exit 1; }'
    assert script(tmp_path, body, "retries = 3")({"x": 1.0}) == {"y": 4}
    with pytest.raises(EvaluationError, match="0003"):
        script(tmp_path, "exit 1", "retries = 1")({"x": 1.0})
    assert kept(tmp_path) == ["0001", "0002", "0003"]


def test_threads_run_a_templated_script_side_by_side(tmp_path):
    toml = 'local.x = {}\nprogram = { command = "./go", templates = { go = "go.in" } }\n[outputs.y]'
    program = function(tmp_path, toml, {"go.in": "#!/bin/sh\necho {{x}} > mine\ncat mine"})
    others = set(psutil.Process().children())
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda x: program({"x": x})["y"], range(64)))
    assert answers == list(range(64))
    assert set(psutil.Process().children()) <= others


def test_a_timeout_gives_a_wrapper_time_and_then_kills_its_children(tmp_path):
    with pytest.raises(EvaluationError, match="timeout of 1 s; the run is kept"):
        script(tmp_path, WRAPPER, "timeout = 1\ngrace = 2")({"x": 1.0})
    assert (tmp_path / "cancelled").exists()
    until(lambda: is_gone(*started(tmp_path)))


def test_cancel_ends_every_run_with_no_retry_and_later_runs_work(tmp_path):
    body = 'test $1 = 3.0 && exec echo 3; echo $$ >> "$2/pids"; exec sleep 300'
    program = script(tmp_path, body, "retries = 5")
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(program, {"x": x}) for x in (1.0, 2.0)]
        pids = started(tmp_path, 2)
        program.cancel()
    assert all("cancelled" in str(run.exception()) for run in runs)
    assert all(map(is_gone, pids))
    assert program({"x": 3.0}) == {"y": 3}


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_program_ends_with_its_worker(tmp_path, ending):
    script(tmp_path, WRAPPER, "grace = 2")
    code = (
        "import coopt, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "coopt.load('model.toml').function({'x': 1.0})"
    )
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=environment) as worker:
        (pid,) = started(tmp_path)
        worker.send_signal(ending)
    until(lambda: is_gone(pid))
    assert (tmp_path / "cancelled").exists()


def test_a_successful_program_leaves_no_child_behind(tmp_path):
    stubborn = """sh -c 'trap "" TERM; echo $$ >> "$0/pids"; exec sleep 300' "$2" &"""
    waiting = 'until test -s "$2/pids"; do sleep 0.01; done'
    body = f'{stubborn}\n{waiting}\nsleep 300 &\necho $! >> "$2/pids"\necho $1'
    assert script(tmp_path, body)({"x": 1.0}) == {"y": 1.0}
    until(lambda: all(map(is_gone, started(tmp_path, 2))))


@pytest.mark.parametrize("content", [b"\x7fELF\0\0", b"\xef\xbb\xbf#!/usr/bin/python3\n"])
def test_a_foreign_binary_or_a_hidden_interpreter_line_is_not_given_to_the_shell(tmp_path, content):
    write(tmp_path / "run", content).chmod(0o755)
    with pytest.raises(ProblemError, match="another kind of machine, or something precedes its #!"):
        function(tmp_path, 'program.command = "run"\n[outputs.y]')({})
