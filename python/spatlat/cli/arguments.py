"""The commands and their flags."""

import argparse
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import spatlat

MODELS = ("sar", "car", "ma", "arma", "matern", "ar1xar1", "stack", "carma", "sitear")
REGION_MODELS = ("lag", "error", "durbin", "slx", "sac", "car", "bym")
_ALL_MODELS = tuple(dict.fromkeys(MODELS + REGION_MODELS))

_COMMANDS = {
    "demo": ("fit the Mercer and Hall wheat trial", ["--report wheat.html"]),
    "trial": (
        "analyse a variety trial, and print the adjusted means in rank order",
        [
            "trial.xlsx --value yield --treatment variety -o means.csv --report trial.html",
            "trial.csv --treatment gen --random gen",
            "sites.csv --treatment gen --by site --random site:gen",
        ],
    ),
    "fit": (
        "fit a model, and print its estimates with standard errors",
        [
            'trial.xlsx --value yield --formula "C(variety)" --report trial.html',
            'trial.csv --formula "yield ~ C(gen)" --model ar1xar1 --nugget --random rep',
            "image.tif --model car --stencil queen --json",
            "soil.csv --value Cd Ni Zn --coords x y --model carma --save fit.json",
            "wind.csv --coords stations.csv --order 2 --neighbors 3",
            'tracts.shp --model durbin --formula "crime ~ income" --report crime.html',
        ],
    ),
    "fill": (
        "fill the gaps, map points or forecast sites, with standard deviations",
        [
            "cloudy.tif -o filled.tif --report filled.html",
            "samples.csv -o map.tif",
            "soil.gpkg --value Cd --at fields.gpkg --bounds 0 none -o means.gpkg",
            "wind.csv --steps 7 -o forecast.csv",
            "counties.gpkg --value deaths --family poisson --exposure births -o rates.gpkg",
        ],
    ),
    "compare": (
        "rank several models by AIC",
        ["trial.csv", "image.npy --models sar:rook sar:queen car:rook:2 matern"],
    ),
    "simulate": (
        "draw from a model with given parameters, or from one fitted to a file",
        [
            "--params ar[1,0]=0.2 ar[0,1]=0.1 sigma2=1 --shape 100 100 --seed 1 -o field.npy",
            "cloudy.tif --load fit.json --conditional -o draw.tif",
        ],
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spatlat: {message}; see {self.prog} --help.\n")


class _PrintCMakeDir(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        # Beside the extension, which an editable install keeps apart from the Python files.
        core = importlib.util.find_spec("spatlat._core")
        folder = Path((core and core.origin) or __file__).parent / "_cpp/lib/cmake/spatlat"
        if not folder.is_dir():
            parser.exit(2, "spatlat: This copy has no CMake package; install it with pip.\n")
        print(folder)
        parser.exit()


def parser() -> argparse.ArgumentParser:
    def style(examples: list[str]) -> dict[str, Any]:
        return {
            "epilog": "examples:\n" + "\n".join(f"  spatlat {line}" for line in examples),
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    top = _Parser(
        prog="spatlat",
        description="Spatial correlation on grids, in regions, at points and at sites in time.",
        **style([f"{name} {examples[0]}" for name, (_, examples) in _COMMANDS.items()]),
    )
    top.add_argument("--version", action="version", version=f"spatlat {spatlat.__version__}")
    top.add_argument(
        "--cmake-dir",
        action=_PrintCMakeDir,
        nargs=0,
        default=argparse.SUPPRESS,
        help="print the folder of the C++ library's CMake package and exit",
    )
    commands = top.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, (summary, examples) in _COMMANDS.items():
        lines = [f"{name} {example}" for example in examples]
        command = commands.add_parser(name, help=summary, description=summary, **style(lines))
        if name == "trial":
            _add_trial(command)
            continue
        if name != "demo":
            _add_input(command, optional=name == "simulate")
            _add_model(command, name)
        if name in ("fill", "simulate"):
            _add_targets(command, name)
        _add_output(command, name)
    return top


def _add_trial(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", type=Path, help="a row for each plot: .csv, .tsv, .txt or .xlsx"
    )
    add = command.add_argument_group("columns").add_argument
    add("--value", metavar="COL", help="the measurement; needed if there are several")
    add("--treatment", metavar="COL", required=True, help="the varieties or other treatments")
    _add_random(add, "more random terms, such as rep:row; the treatment is fixed unless named")
    add("--by", metavar="COL", help="the sites, each with a field of its own")
    add("--axes", metavar=("ROW", "COL"), nargs=2, help="if they are not named row and col")
    _add_decoding(command.add_argument_group("reading").add_argument)
    add = command.add_argument_group("output").add_argument
    add("-o", "--output", metavar="OUT", type=Path, help="write the ranked means, as .csv or .xlsx")
    add("--report", metavar="OUT.html", type=Path, help="write a page with the tables and maps")
    add("--force", action="store_true", help="replace files that exist")


def _add_random(add: Callable[..., Any], meaning: str) -> None:
    add("--random", metavar="COL", nargs="+", action="extend", help=meaning)


def _add_decoding(add: Callable[..., Any]) -> None:
    add("--missing", metavar="CODE", nargs="+", help="codes for missing, such as -9999; or none")
    add("--encoding", metavar="NAME", help="the code page of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or layer of a GeoPackage")


def _add_input(command: argparse.ArgumentParser, optional: bool) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        type=Path,
        nargs="?" if optional else None,
        help=".csv, .tsv, .txt, .xlsx, .npy, .npz, .tif, .nc, .zarr, .gpkg, .shp or .geojson; "
        "or a folder of dated images, or a pattern for them in quotes",
    )
    add = command.add_argument_group(
        "reading (needed only where the file leaves doubt)"
    ).add_argument
    add("--value", metavar="COL", nargs="+", help="the column, variable or band to use")
    add("--axes", metavar="COL", nargs="+", help="the columns of a cell's position in a grid")
    add("--kind", choices=["grid", "points", "panel", "regions"], help="what the file holds")
    add("--id", metavar="COL", help="for regions: the column by which messages name them")
    add("--coords", metavar="COL", nargs="+", help="columns of coordinates, or a file of sites")
    add("--crs", help="of points, where the file has none, such as EPSG:32633")
    add("--error", metavar="COL", help="for points: each value's known standard deviation")
    add("--below", metavar="COL", help="for points: true where the value is a detection limit")
    add("--time", metavar="COL", help="the column of a panel's times")
    add("--site", metavar="COL", help="the column of a long panel's sites")
    for name, yes, no, meaning in (
        ("lonlat", "--lonlat", "--planar", ("coordinates are degrees", "they are not")),
        ("dayfirst", "--dayfirst", "--monthfirst", ("01/02 is 1 February", "it is 2 January")),
    ):
        add(yes, dest=name, action="store_const", const=True, help=meaning[0])
        add(no, dest=name, action="store_const", const=False, help=meaning[1])
    _add_decoding(add)
    add("--select", metavar="DIM=AT", nargs="+", help="a label, month=7; or a position, time=@0")
    add("--lazy", action="store_const", const=True, help="read a large array a chunk at a time")
    add("--scheduler", metavar="ADDRESS", help="the same, on the workers of a Dask cluster")


def _add_model(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("model").add_argument
    if name == "compare":
        add(
            "--models",
            metavar="NAME[:STENCIL][:ORDER]",
            nargs="+",
            help=f"from {', '.join(_ALL_MODELS)}; by default, the usual ones for the data",
        )
    else:
        usual = "sar for a grid, matern for points"
        usual = "chosen from the data for a grid or points" if name == "fill" else usual
        add(
            "--model",
            type=str.lower,
            choices=_ALL_MODELS,
            help=f"default: {usual}, sitear for a panel, error or bym for regions",
        )
        add(
            "--stencil",
            help="rook (default), queen (default for regions), quadrant, half_space or space_time",
        )
        add("--order", type=int, help="the stencil's reach, or p of carma (2) or sitear (1)")
        add("--layers", metavar="AXIS", type=_axis, help="for a cube: the axis of dates or bands")
        add("--load", metavar="FIT.json", type=Path, help="use a saved fit in place of fitting")
    add("--tie", help="neighbours that share a coefficient: pairs, all or none")
    add("--nu", type=float, help="the smoothness of matern; by default it is estimated")
    add("--anisotropic", action="store_const", const=True, help="matern's range has a direction")
    add(
        "--anisotropic-axes",
        dest="anisotropic",
        action="store_const",
        const="axes",
        help="matern has a range for each coordinate, as depth or time needs",
    )
    add(
        "--nugget",
        action=argparse.BooleanOptionalAction,
        help="add independent noise; matern and carma have it by default",
    )
    add(
        "--neighbors",
        type=int,
        metavar="K",
        help="the nearest: of a region; or in sitear, by default all",
    )
    add(
        "--distance",
        type=float,
        metavar="D",
        help="regions this near are neighbours; km for degrees",
    )
    add(
        "--binary",
        action="store_const",
        const=True,
        help="each link of regions weighs 1, not a share of 1",
    )
    add("--lag-neighbors", type=int, metavar="K", help="whose past enters; default: --neighbors")
    add("--method", help="the estimator (default: auto)")
    add("--formula", help="such as 'yield ~ C(gen)', or its right side; it is run as Python code")
    _add_random(add, "columns with random effects, or their interactions, such as rep rep:row")
    add("--family", choices=["gaussian", "poisson", "negbin", "binomial"], help="for counts")
    add(
        "--exposure",
        metavar="COL",
        help="for poisson and negbin: the population, or expected counts",
    )
    add("--trials", metavar="COL", help="for binomial: the number of trials")
    add("--weights", metavar="COL", help="for regions: a value's variance is sigma2 over this")
    add("--transform", choices=["sqrt", "log"], help="model this function of skewed data")
    add(
        "--bounds",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=_bound,
        help="that predictions stay within; either may be none",
    )
    add("--cov-type", help="of standard errors: gaussian (default), robust, hessian or cluster")


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def _axis(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _add_targets(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("where").add_argument
    add("--at", metavar="FILE", type=Path, help="for points: a table, a vector file or an image")
    add("--cells", type=int, metavar="N", help="for points: a grid over them, N cells long")
    add("--steps", type=int, metavar="N", help="for a panel: the next N times")
    if name == "fill":
        add("--where", metavar="MASK", type=Path, help="for a grid: fill where this is not 0")
        add("--max-gap", type=float, metavar="N", help="and at most N cells from an observed one")
        add("--exog", nargs="+", metavar="RASTER", type=Path, help="for a grid: covariates")
        add(
            "--wrap",
            nargs="+",
            metavar="AXIS",
            type=_axis,
            help="axes that close on themselves, or none; by default a longitude round the globe",
        )
    if name == "simulate":
        add("--shape", type=int, nargs="+", metavar="N", help="without FILE: the size to draw")
        add("--params", nargs="+", metavar="LABEL=VALUE", help="without FILE: the parameters")
        add("--conditional", action="store_true", help="agree with the data in FILE")
        add("--seed", type=int, help="makes the draw repeatable")


def _add_output(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("output").add_argument
    if name in ("fill", "simulate"):
        add("-o", "--output", metavar="OUT", type=Path, required=True, help="in any format read")
    if name == "fill":
        add(
            "--threshold",
            type=float,
            metavar="RATE",
            help="for counts: add the chance of a higher rate",
        )
        add("--std", metavar="OUT", type=Path, help="a separate file of standard deviations")
        add(
            "--validate",
            action="store_const",
            const=True,
            help="also print the error on values that are hidden for the purpose",
        )
    if name != "simulate":
        add("--json", action="store_true", help="print JSON in place of the table")
    if name in ("demo", "fit", "fill"):
        add("--report", metavar="OUT.html", type=Path, help="write a page with the table and plots")
        add("--save", metavar="FIT.json", type=Path, help="write the fit, for --load or sl.load")
    if name != "compare":
        add("--force", action="store_true", help="replace files that exist")
