"""The `spatlat` command."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import spatlat as sl
from spatlat.data.files.tables import read_grid
from spatlat.data.files.writing import check_destination, write_layers
from spatlat.models.base import GridModel

_EXAMPLES = """examples:
  spatlat demo
  spatlat fit image.npy --model car --stencil queen --json
  spatlat fit trial.csv --value grain --axes row col --formula "C(variety)"
  spatlat fill cloudy.npy -o filled.npy --std errors.npy
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Results go to stdout and warnings to stderr. Bad input exits 2 with one sentence."""
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", sl.FitWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            args.run(args)
            sys.stdout.flush()
    except (sl.DataError, sl.ModelError) as error:
        _say(str(error))
        return 2
    except MemoryError:
        _say("There is not enough memory for this grid.")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader has gone, as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _say(text: str) -> None:
    print(f"spatlat: {text}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        prog="spatlat", description="Spatial correlation models for grids.", **style
    )
    parser.add_argument("--version", action="version", version=f"spatlat {sl.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="fit the Mercer and Hall wheat trial", **style)
    demo.set_defaults(run=_demo)

    fit = commands.add_parser("fit", help="fit a model to a grid in a file", **style)
    _add_input(fit)
    fit.add_argument(
        "--model",
        type=str.lower,
        choices=["sar", "car", "ma", "arma", "matern"],
        default="sar",
        help="default: sar; matern has a nugget and no stencil",
    )
    fit.add_argument(
        "--stencil", default="rook", help="rook (default), queen, quadrant, half_space, space_time"
    )
    fit.add_argument("--order", type=int, default=1, help="how far the stencil reaches")
    fit.add_argument("--tie", help="which neighbours share a coefficient: pairs, all or none")
    fit.add_argument("--method", default="auto", help="the estimator (default: auto)")
    fit.add_argument(
        "--formula", help="the mean, over the axes and other columns; it is Python code"
    )
    fit.set_defaults(run=_fit)

    fill = commands.add_parser("fill", help="fill the gaps of a grid by kriging", **style)
    _add_input(fill)
    fill.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        type=Path,
        required=True,
        help=".npy for the filled grid; .csv or .tsv for a long table with its standard deviations",
    )
    fill.add_argument("--std", metavar="OUT", type=Path, help="a file for the standard deviations")
    fill.add_argument("--force", action="store_true", help="replace files that exist")
    fill.set_defaults(run=_fill)

    for command in (demo, fit, fill):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _add_input(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help=".npy, or CSV: long form or a bare matrix")
    command.add_argument("--value", metavar="COL", help="the column of values in a long table")
    command.add_argument("--axes", metavar="COL", nargs="+", help="its columns of positions")


def _demo(args: argparse.Namespace) -> None:
    if not args.json:
        print("Grain yields of 500 wheat plots at Rothamsted (Mercer and Hall 1911)\n")
    _report(sl.fit(sl.SAR("rook"), sl.datasets.wheat()), args.json)


def _fit(args: argparse.Namespace) -> None:
    grid = read_grid(args.file, args.value, args.axes)
    shape = {"ndim": grid.ndim, "order": args.order, "tie": args.tie}
    models: dict[str, Callable[[], GridModel]] = {
        "sar": lambda: sl.SAR(args.stencil, **shape),
        "car": lambda: sl.CAR(args.stencil, **shape),
        "ma": lambda: sl.ARMA(ma=args.stencil, **shape),
        "arma": lambda: sl.ARMA(args.stencil, args.stencil, **shape),
        "matern": lambda: sl.Matern() + sl.Nugget(),
    }
    _report(sl.fit(models[args.model](), grid, args.method, formula=args.formula), args.json)


def _fill(args: argparse.Namespace) -> None:
    for path in filter(None, (args.output, args.std)):
        check_destination(path, args.force)
    if args.std and args.std.resolve() == args.output.resolve():
        raise sl.DataError("--output and --std name the same file; give two names.")
    filled = sl.fill(read_grid(args.file, args.value, args.axes))
    write_layers(args.output, {"mean": filled.mean, "std": filled.std}, filled.coords)
    if args.std:
        write_layers(args.std, {"std": filled.std}, filled.coords)
    _report(filled.results, args.json)


def _report(results: sl.Results, as_json: bool) -> None:
    if not as_json:
        print(results.summary())
        return

    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    report = {
        "model": repr(results.model),
        "method": results.method,
        "params": {label: number(value) for label, value in results.params.items()},
        "bse": {label: number(value) for label, value in results.bse.items()},
        **{name: number(getattr(results, name)) for name in ("llf", "aic", "bic", "nobs")},
        "converged": results.converged,
        "warnings": results.warnings,
    }
    print(json.dumps(report, indent=2))
