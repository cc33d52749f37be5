"""The `evmpi` command: pick a subcommand, run it, and turn errors into exit statuses."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from evmpi.model.errors import InputError, SolveError

# Each is a module of this package with `configure(parser)` and `run(arguments) -> int`.
COMMANDS = {
    "solve": "turn a scenario into a charging schedule",
    "check": "audit a result from its arrays alone",
    "generate": "write a synthetic scenario",
    "import": "build a scenario from a session export and price files",
    "report": "write a result as one HTML page",
    "export": "write a schedule as CSV or as OCPP charging profiles",
    "compare": "run several methods and baselines on one scenario",
    "simulate": "replay a scenario in real time, with a rolling horizon",
    "sweep": "run a failure-rate experiment",
    "doctor": "report on the MPI library and try it with a real kill",
}


def main(argv: Sequence[str] | None = None) -> int:
    # Ranks are the unit of parallelism. This must precede the first import of NumPy.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may hold letters that the locale lacks
    arguments = _parse(list(sys.argv[1:] if argv is None else argv))
    try:
        return int(arguments.run(arguments))
    except InputError as error:
        return _fail(error.problems, status=2)
    except SolveError as error:
        return _fail([str(error)], status=1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail([f"{error.filename}: {error.strerror}" if error.filename else str(error)], status=1)
    except KeyboardInterrupt:
        return _fail(["interrupted"], status=1)


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="evmpi", description="Schedule electric-vehicle charging with no central coordinator."
    )
    parser.add_argument("--version", action="version", version=_version() if "--version" in argv else "")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        # Only the chosen command is imported, so a rank never loads plotting or spreadsheet libraries.
        if argv[:1] == [name]:
            module = import_module(f"evmpi.cli.{'import_' if name == 'import' else name}")
            module.configure(command)
            command.set_defaults(run=module.run, argv=argv)
    return parser.parse_args(argv)


def _version() -> str:
    from importlib.metadata import version

    return f"evmpi {version('evmpi')}"


def _fail(problems: Sequence[str], status: int) -> int:
    for problem in problems:
        print(f"evmpi: {problem}", file=sys.stderr)
    return status
