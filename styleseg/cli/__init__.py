"""The command line. Nothing heavy is imported until the options have been read."""

import argparse
import importlib
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from data_util.errors import InputError, log, reported, suggestion
from styleseg import __version__
from styleseg.runtime.memory import give_back_large_arrays
from styleseg.runtime.second_process import OWN_PROCESS

COMMANDS = {
    "train": "train a model from one labelled scan",
    "predict": "segment scans",
    "eval": "score predicted label maps against true ones",
    "review": "list results, mark them as reviewed, withdraw corrections and update the tables",
    "compare": "compare volumes between groups of scans",
    "figure": "make a figure for a paper",
    "measure": "measure label maps from any program",
    "pack": "pack a trained run into one file, to share it",
    "workbench": "label, train, review and correct in the browser",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: -"):
            word = message.split()[2].split("=")[0]
            raise InputError(f"{word} is not an option. {suggestion(word, self._option_string_actions)}")
        message = re.sub(r"invalid float value: (.*)", r"\1 is not a number, such as 1.5", message)
        message = re.sub(r"invalid int value: (.*)", r"\1 is not a whole number", message)
        raise InputError(f"{message}. See {self.prog} --help.")


class _Warnings(logging.Handler):
    """Prints each warning once, though a file may be read several times."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            print(f"warning: {message}", file=sys.stderr)


def _limit_threads(count: int) -> None:
    """Each library reads its variable when it loads. Pinning the process also holds our own threads to the limit."""
    if count < 1:
        raise InputError(f"--threads is {count}. Give 1 or more.")
    for name in (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "TF_NUM_INTRAOP_THREADS",
        "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
    ):
        os.environ[name] = str(count)
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        first = os.getpid() % len(cores)  # so that jobs on one machine do not all take the same cores
        os.sched_setaffinity(0, (cores[first:] + cores[:first])[:count])


def _run(command: str, arguments: Sequence[str], prog: str) -> None:
    module = importlib.import_module(f"styleseg.cli.{command}")
    # An abbreviation that works today would break when a later release adds an option.
    parser = _Parser(prog=prog, description=module.__doc__, allow_abbrev=False)
    module.add_options(parser)
    parser.add_argument(
        "--orientation",
        metavar="AXES",
        help="for scans with an incomplete or inconsistent header: the axis directions, such as RAS, "
        "or the header field to trust: sform, qform or pixdim",
    )
    if command in ("predict", "eval", "workbench", "measure", "figure", "compare"):
        parser.add_argument(
            "--voxel-scale",
            type=float,
            metavar="FACTOR",
            help="multiply the voxel size in each header by this, such as 0.1 if it was enlarged ten times",
        )
    if command not in ("review", "pack", "compare"):
        picks = "for files with several volumes, such as echoes or diffusion directions: use the Nth, counting from 1"
        parser.add_argument("--volume", type=int, metavar="N", help=picks)
    if command not in ("review", "pack"):
        parser.add_argument("--voxel-size", metavar="X,Y,Z", help="the voxel size of TIFF stacks, in mm")
    parser.add_argument("--threads", type=int, metavar="N", help="use at most N cores")
    if command in ("train", "predict"):
        parser.add_argument("--events", type=Path, metavar="FILE", help="append progress to FILE, as JSON lines")
    options = {
        name: value for name, value in vars(parser.parse_intermixed_args(arguments)).items() if value is not None
    }
    # Our matrices are small: OpenBLAS's own threads would only spin, and slow the networks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "threads" in options:
        _limit_threads(options.pop("threads"))
    with reported(options.pop("events", None)):
        module.run(**options)


def main(command: str | None = None, arguments: Sequence[str] | None = None) -> int:
    """Run `command`, or else the one that the arguments start with. Gives the exit status."""
    if arguments is None:
        os.environ[OWN_PROCESS] = str(os.getpid())
        give_back_large_arrays()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    prog = f"{command}.py"
    if isinstance(sys.stdout, io.TextIOWrapper):  # A log in a legacy encoding cannot spell every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = _Warnings()
    log.addHandler(handler)
    log.propagate = False
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if command is None:
            command = arguments.pop(0) if arguments else "--help"
            prog = f"styleseg {command}"
            if command in ("-h", "--help", "--version"):
                usage = ["usage: styleseg COMMAND [--help]", *(f"  {name:11}{job}" for name, job in COMMANDS.items())]
                print(__version__ if command == "--version" else "\n".join(usage))
                return 0
            if command not in COMMANDS:
                raise InputError(f"{command} is not a command. {suggestion(command, COMMANDS)}")
        _run(command, arguments, prog)
    except InputError as error:
        print(*(f"error: {problem}" for problem in error.problems), sep="\n", file=sys.stderr)
        return 1
    except OSError as error:
        print(
            f"error: {error.filename or 'a file'}: {error.strerror or error}. Fix that, and run the command again.",
            file=sys.stderr,
        )
        return 1
    except MemoryError:
        print("error: the work does not fit in memory. Crop the scans, or use more memory.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. Finished work is saved: run the same command to continue.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, before)
        log.removeHandler(handler)
        log.propagate = True
    return 0
