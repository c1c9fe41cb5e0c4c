"""An adapter's values and derivatives against its library's own, on the library's examples.

    python benchmarks/adapters.py pyomo FOLDER     # `examples` in a clone of Pyomo
    python benchmarks/adapters.py openmdao         # the installed `openmdao.test_suite`
    python benchmarks/adapters.py gemseo           # the installed `gemseo.problems`
    python benchmarks/adapters.py fmu FOLDER       # Modelica's Reference FMUs, as .fmu files
    python benchmarks/adapters.py pyomo FOLDER --only dae/ --all

Each library has a module `adapters_LIBRARY.py`, whose docstring gives its method. Its
`cases(folders)` yields a name and a check for each example. A check runs in a process and a folder
of its own, and ends in one of these ways:

    agrees     it returns, perhaps with a note
    refused    the adapter raises ProblemError
    no model   the example holds none, or the library itself cannot evaluate it
    too large  it needs more than the time or the memory allowed
    WRONG      a value or a derivative differs
    CRASHED    anything else

The exit status is 1 if any is WRONG or CRASHED.
"""

import argparse
import importlib
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from adapters_checks import Mismatch, NoModel

from coopt import ProblemError

LIBRARIES = ["fmu", "gemseo", "openmdao", "pyomo"]
OUTCOMES = ["agrees", "refused", "no model", "too large", "WRONG", "CRASHED"]


def outcome(check):
    try:
        return "agrees", check() or ""
    except ProblemError as error:
        return "refused", str(error)
    except NoModel as error:
        return "no model", str(error)
    except MemoryError:
        return "too large", "out of memory"
    except Mismatch as error:
        return "WRONG", str(error)
    except Exception as error:
        traceback.print_exc()
        return "CRASHED", repr(error)


def in_child(check, folder, pipe, arguments):
    os.chdir(folder)
    resource.setrlimit(resource.RLIMIT_CPU, (arguments.time_limit, arguments.time_limit + 1))
    resource.setrlimit(resource.RLIMIT_DATA, (arguments.gigabytes << 30,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if not arguments.verbose:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    pipe.send(outcome(check))


def isolated(check, arguments):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder:
        child = context.Process(target=in_child, args=(check, folder, theirs, arguments))
        child.start()
        theirs.close()
        try:
            return ours.recv()
        except EOFError:
            child.join()
            if child.exitcode == -signal.SIGXCPU:
                return "too large", f"over {arguments.time_limit} s"
            return "CRASHED", f"exit status {child.exitcode}"
        finally:
            child.join()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("library", choices=LIBRARIES)
    parser.add_argument("folders", nargs="*", type=lambda text: Path(text).resolve())
    parser.add_argument("--only", default="", help="take the examples whose names hold this")
    parser.add_argument("--all", action="store_true", help="list those that agree too")
    parser.add_argument("--verbose", action="store_true", help="show what the examples print")
    parser.add_argument("--time-limit", type=int, default=30, help="CPU seconds for each example")
    parser.add_argument("--gigabytes", type=int, default=4, help="memory for each example")
    arguments = parser.parse_args()
    counts = Counter()
    for name, check in importlib.import_module(f"adapters_{arguments.library}").cases(
        arguments.folders
    ):
        if arguments.only in name:
            kind, detail = isolated(check, arguments)
            counts[kind] += 1
            if arguments.all or kind != "agrees":
                print(f"{kind:9} {name}  {' '.join(detail.split())[:300]}", flush=True)
    if not counts:
        parser.error("no example was found")
    print(", ".join(f"{counts[kind]} {kind}" for kind in OUTCOMES))
    return bool(counts["WRONG"] + counts["CRASHED"])


if __name__ == "__main__":
    sys.exit(main())
