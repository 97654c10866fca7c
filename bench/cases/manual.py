"""The calls of the manual, at their own size and on ten times the data.

A page is a function of that factor. Real images and points are laid side by side to enlarge them;
trials and maps of regions are simulated, at the size of the manual's.
"""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import chdir, redirect_stderr
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import spatlat as sl
from bench.cases.counts import disease
from bench.cases.trials import layout
from bench.cases.weights import voronoi
from bench.harness import Row, Skip, case, data_file
from bench.rivals import package

NOISE = 0.05  # seconds: a call that is quicker counts as taking this long
ROOK = {"ar[1,0]": 0.25, "ar[0,1]": 0.15, "sigma2": 1.0}


class Cost(NamedTuple):
    call: str
    seconds: float
    silence: float


class Terminal(io.StringIO):
    """Makes calls, and notes the CPU time of each, and how long it leaves the screen unchanged."""

    def __init__(self) -> None:
        super().__init__()
        self.costs: list[Cost] = []
        self._moments: list[float] = []

    def isatty(self) -> bool:
        return True

    def write(self, text: str) -> int:
        self._moments.append(time.perf_counter())
        return len(text)

    def __call__(self, name: str, call: Callable[..., Any], *args: Any, **options: Any) -> Any:
        self._moments, start = [time.perf_counter()], time.process_time()
        with redirect_stderr(self):
            found = call(*args, **options)
        gaps = np.diff([*self._moments, time.perf_counter()])
        self.costs.append(Cost(name, time.process_time() - start, gaps.max()))
        return found


def _wider(shape: tuple[int, int], k: int) -> tuple[int, int]:
    return round(shape[0] * k**0.5), round(shape[1] * k**0.5)


def _mirrored(x: np.ndarray, k: int) -> np.ndarray:
    more = np.subtract(_wider(x.shape[-2:], k), x.shape[-2:])
    return np.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, n) for n in more], "symmetric")


def _copies(coords: np.ndarray, values: np.ndarray, k: int) -> sl.Points:
    """From degrees to km. Each copy is the mirror image of the one beside it."""
    km = 111 * (coords - coords.min(axis=0)) * [np.cos(np.radians(coords[:, 1].mean())), 1]
    size, cells = km.max(axis=0) + 1, np.transpose(np.divmod(np.arange(k), 2))
    places = [size * cell + np.where(cell % 2, size - 1 - km, km) for cell in cells]
    return sl.Points(np.vstack(places), np.tile(values, (k, 1)))


def _axes(points: sl.Points, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    width, height = points.coords.max(axis=0)
    return {"y": np.linspace(0, height, shape[0]), "x": np.linspace(0, width, shape[1])}


def _drawn(owner: Any) -> None:
    owner.plot().savefig("chart.png", dpi=70)


def plots(t: Terminal, k: int) -> None:
    """With the other pages that use the wheat: saving, rasters, methods and coming-from."""
    wheat = _mirrored(sl.datasets.wheat(), k)
    res = t("fit", sl.fit, sl.SAR("rook"), wheat)
    t("summary", res.summary)
    t("plot", _drawn, res)
    t("report", res.report, "wheat.html")
    t("pseudo", sl.fit, sl.CAR("rook"), wheat, "pseudo")
    t("finite", sl.fit, sl.SAR("rook", tie="all"), wheat, "finite")
    t("fixed", sl.fit, sl.SAR("rook"), wheat, fixed={"ar[0,1]": 0.1})
    t("loglike", sl.loglike, sl.SAR("rook"), res.params, wheat)
    (gappy := sl.datasets.wheat())[5:9, 10:15] = np.nan
    t("fill", sl.fill, gappy := _mirrored(gappy, k))
    t("CAR with gaps", lambda: sl.fit(sl.CAR(), gappy).predict())
    t("save", lambda: sl.fit(sl.SAR("rook"), gappy, formula="col").save("fit.json"))
    t("load", lambda: sl.load("fit.json", gappy, formula="col").predict())


def trial(t: Terminal, k: int) -> None:
    table = layout(_wider((11, 22), k), 56 * k, (0.6, 0.8), 0, 0.5)
    table["y"] += np.random.default_rng(0).normal(0, 0.5, len(table))
    res = t("trial", sl.trial, table, value="y", treatment="gen")
    t("means", res.means, "gen")
    t("anova", res.anova)
    t("lsd", res.lsd, "gen")
    t("differences", res.differences, "gen", against="V0000")
    t("report", res.report, "trial.html")
    t("save", res.save, "trial.json")
    blups = t("random varieties", sl.trial, table, value="y", treatment="gen", random=["gen"])
    t("heritability", blups.heritability, "gen")
    t("fit", sl.fit, sl.AR1xAR1(), table, formula="y ~ C(gen)", axes=["row", "col"])


def image(t: Terminal, k: int) -> None:
    shape, truth = _wider((70, 100), k), {"range": 12, "sigma2": 9, "const": 25}
    ground = t("simulate", sl.Matern(1.0).simulate, truth, shape, seed=0)
    cloud = sl.Matern(2.0).simulate({"range": 7, "sigma2": 1}, shape, seed=3) > 0.6
    filled = t("fill", sl.fill, np.where(cloud, np.nan, ground))
    t("plot", _drawn, filled)
    t("conf_int", filled.conf_int)
    t("conditional draws", filled.results.simulate, seed=0, conditional=True, draws=20)


def gaps(t: Terminal, k: int) -> None:
    x = sl.Matern(1.0).simulate({"range": 8, "sigma2": 4, "const": 20}, _wider((40, 50), k), seed=0)
    (hole := np.zeros((40, 50), bool))[10:25, 20:35] = True
    x[_mirrored(hole, k)] = np.nan
    model = sl.Matern(1.0) + sl.Nugget()
    res = t("fit", sl.fit, model, x, formula="row + col", fixed={"nugget": 0.01})
    t("predict", res.predict)
    t("predict with a margin", res.predict, pad=10, signal=True)
    t("conditional draws", res.simulate, seed=0, conditional=True, draws=5)


def stacks(t: Terminal, k: int) -> None:
    with np.load(data_file("st_petersburg_lst.npz")) as file:
        cube = _mirrored(file["lst"], k)
    filled = t("fill", sl.fill, cube)
    t("layers", lambda: filled.results.layers)


def large(t: Terminal, k: int) -> None:
    x = sl.SAR().simulate(ROOK, _wider((600, 1100), k), seed=0)
    x[300:310, 500:520] = np.nan
    mosaic = package("dask.array").from_array(x, chunks=400)
    res = t("fit", sl.fit, sl.SAR("rook"), mosaic, formula="row + col")
    t("predict", res.predict, out="filled.zarr")


def samples(t: Terminal, k: int) -> None:
    table = sl.datasets.us_precipitation().to_frame().dropna(subset="dec")
    table = table.query("-109 < lon < -102 and 37 < lat < 41")
    points = _copies(table[["lon", "lat"]].to_numpy(), table[["dec"]].to_numpy(), k)
    shape = _wider((80, 140), k)
    filled = t("fill", sl.fill, points, at=sl.Grid(np.zeros(shape), coords=_axes(points, shape)))
    t("plot", _drawn, filled)
    t("variogram", sl.variogram, points, bins=3)
    # The model that `fill` chooses at the manual's size; more data may earn a larger one.
    res = t("fit", sl.fit, sl.Matern(0.5) + sl.Nugget(), points, transform="sqrt")
    t("cross_validate", res.cross_validate, folds=5)
    t("cross_validate by blocks", res.cross_validate, folds=5, blocks=True)
    limited = sl.Points(points.coords, points.values.clip(5), error=0.5, below=points.values < 5)
    t("detection limits", sl.fit, sl.Matern(0.5) + sl.Nugget(), limited, transform="log")
    basin = package("geopandas").GeoSeries.from_wkt(
        ["POLYGON ((90 110, 180 110, 180 220, 90 110))"]
    )
    t("a polygon", res.predict, basin)


def points(t: Terminal, k: int) -> None:
    table = sl.datasets.us_precipitation().to_frame().query("-114 < lon < -102 and 37 < lat < 45")
    rain = _copies(table[["lon", "lat"]].to_numpy(), table[["nov", "dec", "jan"]].to_numpy(), k)
    res = t("fit", sl.fit, sl.CARMA(2, 1) + sl.Nugget(), rain, transform="sqrt")
    t("predict", res.predict, [[750.0, 300.0], [180.0, 420.0]])
    axes = _axes(rain, _wider((2, 4), k))
    t("conditional draws", res.simulate, grid=axes, conditional=True, draws=10, seed=0)
    t("leave_one_out", res.leave_one_out)


def regions(t: Terminal, k: int) -> None:
    """With weights.md."""
    links, rng = voronoi(49 * k)[0], np.random.default_rng(0)
    W = links / links.sum(axis=1)[:, None]
    table = pd.DataFrame(rng.normal(size=(49 * k, 2)), columns=["a", "b"])
    table["y"] = table["a"] + sl.SpatialError(W).simulate({"rho": 0.5, "sigma2": 1}, rng)
    call = {"formula": "y ~ a + b"}
    t("dependence_tests", sl.dependence_tests, W, table, **call)
    res = t("fit", sl.fit, sl.SpatialLag(W), table, **call)
    t("summary", res.summary)
    t("lr_test", lambda: sl.fit(sl.SpatialLag(W, durbin=True), table, **call).lr_test(res))
    models = [x(W) for x in (sl.SpatialLag, sl.SpatialError, sl.SLX, sl.SAC, sl.SpatialCAR)]
    t("compare", sl.compare, models, table, **call)
    t("impacts", res.impacts)
    table.loc[::16, "y"] = np.nan
    t("predict", lambda: sl.fit(sl.SpatialLag(W), table, **call).predict().to_frame())
    wheat = _mirrored(sl.datasets.wheat(), k)
    rook = sl.lattice_weights(wheat.shape, standardize=True)
    t("a lattice", sl.fit, sl.SpatialLag(rook), wheat, formula="row + col")


def counts(t: Terminal, k: int) -> None:
    model = sl.BYM(voronoi(100 * k)[0])
    table = disease(model, {"phi": 0.7, "sigma2": 0.25}, 7, "poisson", 0)
    res = t("fit", sl.fit, model, table, formula="y ~ x", family="poisson", exposure="n")
    t("summary", res.summary)
    t("predict", lambda: res.predict().conf_int())
    t("plot", _drawn, res)


def stations(t: Terminal, k: int) -> None:
    """Ten times the days."""
    table = pd.concat([sl.read(data_file("irish_wind.csv")).to_frame()] * k)
    table.index = pd.date_range("1961-01-01", periods=len(table))
    season = {"formula": "np.cos(phase) + np.sin(phase)", "transform": "sqrt"}
    t("compare", sl.compare, [sl.SiteAR(p) for p in (1, 2, 3)], sl.Panel(table), **season)
    res = t("fit", sl.fit, sl.SiteAR(2), sl.Panel(table), **season)
    t("forecast", lambda: res.predict(steps=7).conf_int())
    table.loc[(table.index.year % 18 == 1970 % 18) & (table.index.month == 3), "DUB"] = np.nan
    t("gaps", lambda: sl.fit(sl.SiteAR(2), sl.Panel(table), **season).predict())


def panels(t: Terminal, k: int) -> None:
    """Ten times the sites."""
    coords = np.random.default_rng(0).uniform(0, 100, (6 * k, 2))
    model = sl.SiteAR(1, neighbors=2, lag_neighbors=2, tie="all")
    truth = {"ar1[own]": 0.5, "ar1[neighbors]": 0.1, "prec[own]": 2, "prec[neighbors]": -0.4}
    values = t("simulate", model.simulate, truth, (730, 6 * k), seed=1, coords=coords)
    table = pd.DataFrame(values, pd.date_range("2022-01-01", periods=730))
    table.iloc[424:434, 2::6] = np.nan
    res = t("fit", sl.fit, model, panel := sl.Panel(table, coords))
    t("summary", res.summary)
    t("forecast", lambda: res.predict(steps=7).conf_int())
    t("predict", res.predict)
    t("a season", sl.fit, model, panel, formula="np.cos(phase) + np.sin(phase)")
    t("compare", sl.compare, [sl.SiteAR(p, 2, 2) for p in (1, 2)], panel)
    t("lr_test", lambda: sl.fit(sl.SiteAR(1, 2, 2), panel).lr_test(res))
    t("backtest", sl.fit(model, sl.Panel(table[:600], coords)).backtest, table[600:])
    t("paths", res.simulate, seed=0, steps=30, draws=100)


def inference(t: Terminal, k: int) -> None:
    res = sl.fit(sl.SAR("rook"), wheat := _mirrored(sl.datasets.wheat(), k))
    t("wald_test", res.wald_test, "ar[1,0] = ar[0,1]")
    t("lr_test", res.lr_test, sl.fit(sl.SAR("rook", tie="all"), wheat))
    t("goodness_of_fit", res.goodness_of_fit)
    t("profiles", res.conf_int, method="profile")
    t("bootstrap", res.conf_int, method="bootstrap", draws=40, seed=0)
    t("compare", sl.compare, [sl.SAR("rook", tie="all"), sl.SAR("rook"), sl.SAR("queen")], wheat)
    models = [sl.SAR("space_time", order=p) for p in (1, 2, 3)]
    truth = dict.fromkeys(models[0].labels, 0.1) | {"sigma2": 1.0}
    cube = t("simulate", models[0].simulate, truth, (100 * k, 6, 17), seed=0)
    t("compare in space and time", sl.compare, models, cube)
    t("clusters", sl.fit, models[1], cube, cov_type="cluster")
    package("arviz")
    t("sample", sl.sample, sl.SAR("rook"), wheat, draws=100, seed=0)


def models(t: Terminal, k: int) -> None:
    def density(params: Any, omega: np.ndarray) -> np.ndarray:
        return params["sigma2"] * np.exp(params["a"] * np.cos(omega).sum(axis=-1)) / 4 / np.pi**2

    x = t("simulate", sl.SAR("rook").simulate, ROOK, _wider((200, 300), k), seed=1)
    t("a spectrum of one's own", sl.fit, sl.SpectralModel(density, {"a": 0.5, "sigma2": 1.0}), x)


def many(t: Terminal, k: int) -> None:
    model = sl.SAR("rook", tie="all")
    x = model.simulate({"ar": 0.2, "sigma2": 1}, (640 * k, 32), seed=0)
    t("fit_many", sl.fit_many, model, x.reshape(-1, 32, 32))
    x = model.simulate({"ar": 0.2, "sigma2": 1}, _wider((64, 128), k), seed=0)
    t("plot", _drawn, t("fit_windows", sl.fit_windows, model, x, window=32))


def vectors(t: Terminal, k: int) -> None:
    x, y = np.indices(_wider((6, 6), k)).reshape(2, -1)
    rents = np.sin(x) + y / 3 + np.random.default_rng(0).normal(5, 0.3, len(x))
    shapes = package("shapely").box(x, y, x + 1, y + 1)
    package("geopandas").GeoDataFrame({"rent": rents}, geometry=shapes, crs=32633).to_file("a.shp")
    wards = t("read", sl.read, "a.shp")
    W = t("region_weights", sl.region_weights, wards)
    t("fit", sl.fit, sl.SpatialError(W), wards, formula="rent ~ 1")


PAGES = [trial, image, stacks, samples, regions, counts, stations, gaps, large, many, points]
PAGES += [panels, inference, models, plots, vectors]


def costs(page: Callable[[Terminal, int], None], k: int) -> list[Cost]:
    with TemporaryDirectory() as folder, chdir(folder):
        page(terminal := Terminal(), k)
    return terminal.costs


@case
def growth() -> Iterator[Row]:
    """For each page, the call whose CPU time grows most on ten times the data. One of under 0.05 s
    counts as 0.05 s."""
    quietest, skipped = [], None
    for page in PAGES:
        try:
            # The first run imports modules, which would flatter the ratio.
            first, small, large = (costs(page, k) for k in (1, 1, 10))
        except Skip as reason:
            skipped = reason
            continue
        pairs = zip(small, large, strict=True)
        ratio, a, b = max((max(b.seconds, NOISE) / max(a.seconds, NOISE), a, b) for a, b in pairs)
        note = f"{a.call}: {a.seconds:.2g} s, then {b.seconds:.2g} s"
        yield Row(f"{page.__name__}.md", ratio, high=15, note=note)
        quietest += [(x.silence, f"{page.__name__}.md, {x.call}") for x in first + large]
    silence, where = max(quietest)
    yield Row("most seconds with no sign of progress", silence, high=2, note=where)
    if skipped:
        raise skipped
