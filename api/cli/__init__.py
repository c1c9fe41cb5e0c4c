"""The command line's grammar and exit codes. A command's module is imported when it is run."""

import argparse
import atexit
import gc
import importlib
import math
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from coopt.cli.console import open_closed_streams, reserve_standard_output, show_log
from coopt.protocol.errors import DisciplineError, ProblemError

SUCCESS, NO_SOLUTION, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

_OBJECTS_TO_A_COLLECTION = 200_000
_TARGET = "a built-in problem's name, file.py[:name], a discipline file .toml or a model .nl"
_RUN, _STUDIES = "coopt.cli.run_commands:run", "coopt.cli.study_commands"


def main(arguments: Sequence[str] | None = None) -> int:
    open_closed_streams()
    options = _parsed(sys.argv[1:] if arguments is None else arguments)
    for number in (signal.SIGINT, signal.SIGTERM):  # a shell's `&` has SIGINT ignored
        signal.signal(number, signal.default_int_handler)
    try:
        from coopt.launch.threads import load_blas_with_one_thread
        from coopt.protocol.platform import keep_freed_memory

        if options.command == "-AMPL":  # no code of the user's runs, and the process is short
            gc.set_threshold(_OBJECTS_TO_A_COLLECTION)
            atexit.register(gc.freeze)  # or the exit would sweep the model's objects
            keep_freed_memory()
        show_log(getattr(options, "quiet", False))
        with reserve_standard_output() as output:
            if options.command != "keygen":
                load_blas_with_one_thread()
            module, function = options.run.split(":")
            return int(getattr(importlib.import_module(module), function)(options, output))
    except (ProblemError, DisciplineError) as error:
        from coopt.discipline_worker.responder import full_account

        print(f"coopt: {full_account(error)}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, ProblemError) else NO_SOLUTION
    except KeyboardInterrupt:
        print("coopt: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as from `| head`
        return NO_SOLUTION
    except (OSError, MemoryError) as error:  # as from a full disk behind `>`
        print(f"coopt: {str(error) or 'out of memory'}", file=sys.stderr)
        return NO_SOLUTION


def exit_code(status: str) -> int:
    if status == "interrupted":
        return INTERRUPTED
    return SUCCESS if status in ("optimal", "acceptable", "analysed") else NO_SOLUTION


def version() -> str:
    from importlib import metadata

    return metadata.version("coopt")


def _parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """An AMPL solver is called as `solver -v`, or as `solver STUB -AMPL [KEY=VALUE]...`."""
    if list(arguments) in (["-v"], ["--version"]):
        print(f"coopt {version()}")
        raise SystemExit(SUCCESS)
    if "-AMPL" in arguments[1:]:
        stub, *pairs = (argument for argument in arguments if argument != "-AMPL")
        run = "coopt.cli.ampl_command:solve"
        return argparse.Namespace(command="-AMPL", run=run, stub=stub, pairs=pairs)
    return _grammar().parse_args(arguments)


def _grammar() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="coopt",
        description="Optimise one design across departments that cannot merge their models.",
        epilog="As an AMPL solver: coopt STUB -AMPL [KEY=VALUE]..., and coopt -v for the version. "
        "Exit codes: 0 success, 1 no solution, 2 bad input, 130 interrupted.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, run: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    def anywhere(name: str, run: str, text: str) -> argparse.ArgumentParser:
        """A command with the flags of both `solve` and `coordinator`."""
        added = command(name, run, text)
        _add_targets(added, "*")
        _add_run_flags(added, start=name != "multistart")
        _add_workers(added)
        _add_door(added, required=False)
        return added

    solve = command("solve", _RUN, "Solve a problem on this machine.")
    _add_targets(solve, "+")
    _add_run_flags(solve)
    _add_workers(solve)

    analyse = anywhere("analyse", _RUN, "Make the couplings agree, and optimise nothing.")
    analyse.set_defaults(task="analyse")
    _add_free(analyse)

    sweep = anywhere("sweep", f"{_STUDIES}:sweep", "Solve or analyse a list of cases.")
    cases = sweep.add_mutually_exclusive_group(required=True).add_argument
    cases(
        "--over",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=A,B,C|NAME=FROM:TO:COUNT",
        help="the values of one name; several make a grid",
    )
    cases("--cases", type=_path, metavar="FILE.csv", help="a row of names, and one for each case")
    sweep.add_argument("--task", choices=["solve", "analyse"], default="solve")
    _add_free(sweep)

    pareto = anywhere("pareto", f"{_STUDIES}:pareto", "Trade two or three objectives off.")
    add = pareto.add_argument
    add("--objectives", required=True, metavar="A,B", help="two or three names, with commas")
    add("--points", type=_count, default=11, metavar="N", help="on the front; default: 11")

    multistart = anywhere("multistart", f"{_STUDIES}:multistart", "Solve from many starts.")
    add = multistart.add_argument
    add("--starts", type=_count, default=20, metavar="N", help="default: 20")
    add("--seed", type=_count, default=0, metavar="N", help="of their sample; default: 0")

    coordinator = command("coordinator", _RUN, "Lead a run that workers join.")
    _add_targets(coordinator, "*")
    _add_door(coordinator, required=True)
    _add_run_flags(coordinator)

    worker = command(
        "worker", "coopt.cli.worker_command:worker", "Serve disciplines to a coordinator."
    )
    _add_targets(worker, "+")
    _add_network_flags(worker, "--connect", "for the coordinator")
    add = worker.add_argument
    add("--discipline", action="append", default=[], metavar="NAME", help="serve only those named")
    add("--offer", action="append", default=[], metavar="NAME", help="to change and to read")
    add(
        "--allow-elimination", action="store_true", help="send disguised local values, to save runs"
    )
    add("--share", metavar="I/N|auto", help="every Nth from the Ith; auto: by srun's or MPI's rank")
    add("--run-dir", type=_path, metavar="DIR", help="keep checkpoints, journals and results here")
    add("--quiet", action="store_true", help="print only warnings and errors")

    report = command("report", "coopt.report.command:report", "Show a run or a study as a page.")
    add = report.add_argument
    add("source", type=_path, metavar="RUN_DIR", help="finished or running; or a JSON file")
    add("--output", type=_path_or_dash, metavar="FILE", help="default: RUN_DIR/report.html")
    add("--csv", type=_path_or_dash, metavar="FILE", help="also write the history, or the cases")
    add("--baseline", type=_path, metavar="RESULT", help="today's design, to set beside the new")

    check = command("check", "coopt.checking.command:check", "Find faults before a long run.")
    _add_targets(check, "+")

    compare = command(
        "compare", "coopt.cli.compare_command:compare", "Solve by every method in turn."
    )
    _add_targets(compare, "+")
    add = compare.add_argument
    add("--method", action="append", default=[], metavar="M,...", help="only these; default: all")
    add("--time-limit", type=_seconds, default=300.0, metavar="SECONDS", help="each; default: 300")
    add("--workers", type=_count, metavar="N", help="processes; default: up to the cores; 0: none")
    add("--tolerance", type=float, metavar="T", help="of the optimality conditions")
    add("--max-iterations", type=_count, metavar="N")
    add("--json", type=_path_or_dash, metavar="FILE", help="for the table; - is standard output")

    keygen = command("keygen", "coopt.cli.key_command:keygen", "Make a pair of keys.")
    keygen.add_argument("name", metavar="NAME", help="coordinator, or what a department serves")
    keygen.add_argument("--keys", type=_path, required=True, metavar="DIR", help="where to write")
    return parser


def _add_targets(parser: argparse.ArgumentParser, count: str) -> None:
    parser.add_argument("targets", nargs=count, metavar="TARGET", help=_TARGET)
    _add_pairs(parser, "--set", "an argument for each target that takes it")


def _add_pairs(parser: argparse.ArgumentParser, flag: str, text: str, key: str = "KEY") -> None:
    parser.add_argument(
        flag, type=_pair, action="append", default=[], metavar=f"{key}=VALUE", help=text
    )


def _add_run_flags(parser: argparse.ArgumentParser, start: bool = True) -> None:
    parser.set_defaults(task="solve", free=[], start=None, workers=None, bind=None, expect=None)
    parser.set_defaults(keys=None, insecure=False, wait=math.inf)
    add = parser.add_argument
    _add_pairs(parser, "--change", "set a parameter, fix a variable, or move a limit", "NAME")
    _add_pairs(parser, "--lower", "move a lower bound or limit", "NAME")
    _add_pairs(parser, "--upper", "move an upper bound or limit", "NAME")
    add("--method", default="schur", metavar="M", help="default: schur")
    _add_pairs(parser, "--option", "an option of the method")
    add("--tolerance", type=float, metavar="T", help="of the optimality conditions")
    add("--max-iterations", type=_count, metavar="N")
    add(
        "--max-evaluations",
        type=_budget,
        action="append",
        default=[],
        metavar="[DISCIPLINE=]N",
        help="the most runs of each discipline, or of one",
    )
    add("--max-seconds", type=_seconds, metavar="S", help="for the whole command")
    if start:
        add("--start", type=_path, metavar="RESULT", help="begin from a result's JSON or folder")
    add(
        "--run-dir", type=_path, metavar="DIR", help="keep the run here, and go on where it stopped"
    )
    add("--json", type=_path_or_dash, metavar="FILE", help="for the result; - is standard output")
    add("--report", type=_path, metavar="FILE", help="for the run as one HTML page")
    add("--quiet", action="store_true", help="print no progress")


def _add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers", type=_count, metavar="N", help="processes; default: up to the cores; 0: none"
    )


def _add_free(parser: argparse.ArgumentParser) -> None:
    text = "a variable that an analysis may move, to meet equality constraints"
    parser.add_argument("--free", action="append", default=[], metavar="NAME", help=text)


def _add_door(parser: argparse.ArgumentParser, required: bool) -> None:
    _add_network_flags(parser, "--bind", "for a missing worker", required)
    parser.add_argument(
        "--expect",
        required=required,
        metavar="NAMES|COUNT",
        help="the disciplines that join from outside: names with commas, or how many",
    )


def _add_network_flags(
    parser: argparse.ArgumentParser, flag: str, for_whom: str, required: bool = True
) -> None:
    add = parser.add_argument
    add(flag, required=required, metavar="ADDRESS", help="tcp://HOST:PORT")
    add("--keys", type=_path, metavar="DIR", help="encrypt, and admit by the keys in this folder")
    add("--insecure", action="store_true", help="allow an address beyond loopback with no keys")
    add("--wait", type=_seconds, default=math.inf, metavar="SECONDS", help=f"at most, {for_whom}")


def _path(text: str) -> Path:
    return Path(text).expanduser().absolute()  # a model may change the current folder


def _path_or_dash(text: str) -> Path | str:
    return "-" if text in ("-", "/dev/stdout", "/dev/fd/1") else _path(text)


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f'"{text}" is not KEY=VALUE')
    return key.strip(), value


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number of 0 or more')
    return int(text)


def _budget(text: str) -> tuple[str | None, int]:
    discipline, equals, count = text.rpartition("=")
    return discipline.strip() if equals else None, _count(count.strip())


def _seconds(text: str) -> float:
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f'"{text}" is not a number of seconds')
