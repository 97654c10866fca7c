"""The `spatlat` command. NumPy is loaded only once the arguments are known to be good."""

import os
import sys
import warnings
from collections.abc import Sequence

from spatlat.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Results go to stdout and warnings to stderr. Bad input exits 2 with one sentence."""
    args = parser().parse_args(argv)
    try:
        from spatlat.cli import commands
        from spatlat.cli.cluster import cluster
        from spatlat.errors import DataError, FitWarning, MissingExtra, ModelError

        try:
            with warnings.catch_warnings(), cluster(getattr(args, "scheduler", None)):
                warnings.simplefilter("always", FitWarning)
                warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
                getattr(commands, args.command)(args)
                sys.stdout.flush()
        except (DataError, ModelError, MissingExtra) as error:
            _say(" ".join(str(error).splitlines()))
            return 2
    except MemoryError:
        _say("There is not enough memory for these data.")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader has gone, as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _say(text: str) -> None:
    print(f"spatlat: {text}", file=sys.stderr)
