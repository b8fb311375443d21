"""The command line: ``python -m stokes_darcy reproduce``."""

import argparse
import signal
import sys
from pathlib import Path

from firedrake import COMM_WORLD

from .experiments.reproduce import NAMES, reproduce
from .experiments.runs import forget_command_line


def main(arguments: list[str] | None = None) -> int:
    forget_command_line()
    # PETSc would abort on it, and an interruption leaves pipes to workers that have been ended.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    parser = argparse.ArgumentParser(prog="python -m stokes_darcy")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "reproduce",
        help="redo the paper's tables and figures",
        description="Redo the paper's tables and figures, and our own studies. Finished runs are "
        "saved, so the same command continues after an interruption. The exit status is 1 if a "
        "stated agreement fails.",
    )
    command.add_argument("--quick", action="store_true", help="smaller meshes: about five minutes")
    command.add_argument(
        "--only", nargs="+", choices=NAMES, default=[], metavar="NAME", help=", ".join(NAMES)
    )
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="default: results/full or results/quick"
    )
    command.add_argument("--processes", type=int, metavar="N", help="default: one for each core")
    options = parser.parse_args(arguments)
    if options.processes is not None and options.processes < 1:
        command.error("--processes must be at least 1")
    if COMM_WORLD.size > 1:
        command.error("run it without mpiexec: it uses all cores by itself")
    folder = options.out or Path("results", "quick" if options.quick else "full")
    try:
        failures = reproduce(folder, options.quick, options.only, options.processes)
    except KeyboardInterrupt:
        print("\nInterrupted. The same command continues from the finished runs.", file=sys.stderr)
        return 130
    except OSError as error:
        command.error(f"{error}. Check that --out is a folder you can write to")
    for claim in failures:
        print(f"FAILED {claim}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
