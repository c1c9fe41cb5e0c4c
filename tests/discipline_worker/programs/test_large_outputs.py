"""An output of any size is read in bounded memory, wherever the cuts between its blocks fall."""

import json
import tracemalloc

import pytest
from support.programs import function

from coopt import EvaluationError
from coopt.discipline_worker.programs import blocks
from coopt.discipline_worker.programs.listing import Listing, Unreadable
from coopt.discipline_worker.programs.printed import Notation
from coopt.discipline_worker.programs.rules import parse_rule
from coopt.discipline_worker.programs.tables import Table

LOG = "still working\n" * 30
TABLE = "".join(f"{k} {k}.5\n" for k in range(100))
HALVES = [k + 0.5 for k in range(100)]
LONG_JSON = json.dumps({"first": 1, "y": HALVES})

CASES = [
    (f"Größe = 1\n{LOG}Größe = 2.5\n{LOG}größe = 3", {"after": "Größe ="}, [2.5]),
    (f"{LOG}STRESS\n{TABLE}{LOG}", {"after": "STRESS", "column": 2}, HALVES),
    (f"{LOG}Y = {' '.join(map(str, HALVES))}\n{LOG}", {"after": "Y ="}, HALVES),
    (f"{LOG}cl=1.5\n{LOG}cl=2.5\n{LOG}", {"regex": r"cl=(\S+)"}, [2.5]),
    (TABLE, {"regex": r"^\d+ (\S+)$"}, HALVES),
    (f"\n{TABLE}", {"regex": r"\n\d+ (\S+)"}, HALVES),
    (TABLE, {"regex": r"\A\s*\d+ (\S+)"}, [0.5]),
    (f"GO\n{LOG}s=1.5\n{LOG}s=2.5\ns=3", {"after": "GO", "regex": r"s=(\S+)"}, [1.5, 2.5]),
    (f'{{"y": 1}}\n{LOG}{{\n"y": 2.5}}\n{LOG}', {"json": "y"}, [2.5]),
    (f"{LOG}{LONG_JSON}\n{LOG}", {"json": "y"}, HALVES),
    (f"cl=1.5\n{LOG}cl=****\n{LOG}", {"regex": r"cl=([\d.]+)"}, r"overflowed.*line 32\)"),
    (f"{LOG}Y =\n{chr(10) * 300}NaN\n{LOG}", {"after": "Y ="}, r"not a finite.*line 332\)"),
    (f'{{"y": 1}}\n{LOG}{{"y": 2\n{LOG}', {"json": "y"}, r"broken JSON.*line 33\)"),
]


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\r"), ("latin-1", "\n"), ("utf-16", "\r\n")]
)
@pytest.mark.parametrize(("printed", "keys", "expected"), CASES, ids=range(len(CASES)))
def test_no_cut_changes_what_is_read(tmp_path, monkeypatch, printed, keys, expected, encoding, end):
    (path := tmp_path / "out").write_bytes(printed.replace("\n", end).encode(encoding))
    size = 1 if isinstance(expected, str) else len(expected)
    rule = parse_rule(Table(keys, "test"), size, None, Notation())
    for length in (*range(64, 128, 4), 2**20):
        monkeypatch.setattr(blocks, "BLOCK_BYTES", length)
        listing = Listing("out", blocks.Blocks(path))
        if isinstance(expected, str):
            with pytest.raises(Unreadable, match=expected):
                rule.read(listing)
        else:
            assert rule.read(listing) == expected


@pytest.mark.parametrize("chatter", ["yes still working", "cat /dev/zero"])
def test_memory_holds_a_few_blocks_of_a_long_output(tmp_path, monkeypatch, chatter):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**18)
    toml = """
        local.code = { start = 0 }
        program = { command = ["run", "{{code}}"], errors = ["FATAL 2"] }
        outputs = { early = { after = "A =" }, late = { regex = 'B = (\\S+)' } }
    """
    flood = f"{chatter} | head -c 20000000; echo"
    run = f"#!/bin/sh\necho A = 1.5\n{flood}\necho B = 2.5; echo FATAL $1\n{flood}"
    program = function(tmp_path, toml, {"run": run})
    tracemalloc.start()
    try:
        assert program({"code": 0.0}) == {"early": 1.5, "late": 2.5}
        with pytest.raises(EvaluationError, match=r'printed "FATAL 2\.0"'):
            program({"code": 2.0})
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
