"""Fuzzes the decoder, guided by coverage, from a specimen of every message. Needs atheris.

    python benchmarks/fuzz.py [SECONDS]

Any outcome but a message or a clean refusal stops it, and so does an input that takes over five
seconds or 512 MB.
"""

import sys
import tempfile
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

with atheris.instrument_imports(include=["coopt.protocol"]):
    from support.specimens import BODIES, decode_or_refuse

    from coopt.protocol.framing import cut

if __name__ == "__main__":
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    corpus = Path(tempfile.mkdtemp(prefix="coopt-fuzz-"))
    for number, seed in enumerate([*BODIES, *cut(1, BODIES[0])]):
        (corpus / str(number)).write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}/", "-seed=1", "-timeout=5"]
    atheris.Setup([sys.argv[0], *flags, "-rss_limit_mb=512", str(corpus)], decode_or_refuse)
    atheris.Fuzz()
