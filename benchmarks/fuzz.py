"""Fuzzes the decoder of messages, or the reader of .nl files, guided by coverage. Needs atheris.

    python benchmarks/fuzz.py [SECONDS] [messages | nl]

It starts from a specimen of every message, or of each encoding. Any outcome but an answer or a
clean refusal stops it, and so does an input that takes over five seconds or 512 MB.
"""

import contextlib
import os
import sys
import tempfile
import time
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

RUNS = 25_000  # in one process


def messages():
    with atheris.instrument_imports(include=["coopt.protocol"]):
        from support.specimens import BODIES, decode_or_refuse

        from coopt.protocol.framing import cut

    return [*BODIES, *cut(1, BODIES[0])], decode_or_refuse


def nl():
    with atheris.instrument_imports(include=["coopt.whole"]):
        from support.nl_files import TEXT, binary

        from coopt import ProblemError
        from coopt.whole.nl_file import read_nl
        from coopt.whole.splitting import blocks_of, problem_of

    def declare_or_refuse(data):
        with contextlib.suppress(ProblemError):
            problem_of(model := read_nl(data, "a.nl"), blocks_of(model))

    return [TEXT, binary(), binary(">"), binary("<", "z")], declare_or_refuse


if __name__ == "__main__":
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    seeds, target = nl() if sys.argv[2:] == ["nl"] else messages()
    corpus = Path(tempfile.mkdtemp(prefix="coopt-fuzz-"))
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    # Atheris leaks kilobytes for each input, so a new process takes the corpus over now and then.
    deadline, turn, code = time.monotonic() + seconds, 0, 0
    while not code and (left := int(deadline - time.monotonic())) > 0:
        turn += 1
        if not (child := os.fork()):
            flags = [f"-max_total_time={left}", f"-seed={turn}", f"-runs={RUNS}", "-timeout=5"]
            flags += [f"-artifact_prefix={corpus}/", "-rss_limit_mb=512"]
            atheris.Setup([sys.argv[0], *flags, str(corpus)], target)
            atheris.Fuzz()
            os._exit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    sys.exit(code)
