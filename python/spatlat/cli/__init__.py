"""The `spatlat` command. NumPy is loaded only once the arguments are known to be good."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from typing import TextIO

from spatlat.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Results go to stdout and warnings to stderr. Bad input exits 2 with one sentence."""
    try:
        with redirect_stdout(io.StringIO()) as printed:
            args = parser().parse_args(argv)
    except SystemExit as stop:  # as after --help
        raise SystemExit(_show(printed.getvalue()) or stop.code) from None
    try:
        return _run(args)
    except MemoryError:
        _say("There is not enough memory for these data.")
        return 2
    except KeyboardInterrupt:
        return 130


def _run(args: Namespace) -> int:
    """The files take their names last, when all of them and stdout have been written."""
    from spatlat.cli import commands
    from spatlat.cli.cluster import cluster
    from spatlat.errors import DataError, FitWarning, MissingExtra, ModelError
    from spatlat.files.writing import together

    try:
        with warnings.catch_warnings(), together() as files:
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            with cluster(getattr(args, "scheduler", None)), redirect_stdout(io.StringIO()) as text:
                getattr(commands, args.command)(args)
            if (status := _show(text.getvalue())) == 2:
                files.moves.clear()
    except (DataError, ModelError, MissingExtra) as error:
        _say(" ".join(str(error).splitlines()))
        return 2
    return status


def _show(text: str) -> int:
    """Print to stdout, and give the exit status."""
    try:
        if text:  # An unbuffered stream passes over a short write, but then fails on the newline.
            print(text.removesuffix("\n"), flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError):  # the reader has gone, as after `| head`
            return 141
        _say(f"Cannot write to stdout: {error.strerror or error}.")
        return 2
    return 0


def _say(text: str) -> None:
    try:
        print(f"spatlat: {text}", file=sys.stderr)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Python would try again at exit to write what the stream holds."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())
