"""Do the default intervals and tests hold their level on small, gappy and skewed data?"""

import multiprocessing
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import spatlat as sl
from bench.harness import Row, case

Rng = np.random.Generator
NOISES: dict[str, Callable[[Rng, Any], Any]] = {
    "": lambda rng, shape: rng.normal(size=shape),
    "t5": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
}
_ABOUT_INTERVALS = re.compile("interval|standard error")


@dataclass
class Setting:
    model: Any
    truth: dict[str, float]
    #: Gives the data, the fit's other arguments, and any values to predict with where they are.
    draw: Callable[[Rng], tuple[Any, dict[str, Any], Any]]
    runs: int


def settings() -> dict[str, Setting]:
    found = {}
    for name, count, reach, nugget, options in [
        ("", 30, 0.25, 0.1, {}),
        ("", 60, 0.1, 0.0, {}),
        ("", 100, 0.25, 0.1, {}),
        ("", 100, 0.08, 0.3, {}),
        ("", 100, 1.0, 0.0, {}),
        (", a covariate", 50, 0.2, 0.0, {"covariate": True}),
        (", clustered", 80, 0.2, 0.2, {"clustered": True}),
        (", smooth", 60, 0.3, 0.05, {"nu": 1.5}),
        (", skewed nugget", 100, 0.2, 0.3, {"noise": "skewed"}),
        ("", 180, 0.15, 0.1, {}),
    ]:
        found[f"{count} points, range {reach}{name}"] = points(count, reach, nugget, **options)
    for shape, reach, gaps in [((6, 6), 1.5, 0), ((10, 10), 2, 0.2), ((14, 14), 5, 0)]:
        truth = {"range": reach, "sigma2": 1}
        name = f"Matérn {shape[0]}², range {reach}" + f", {gaps:.0%} gaps" * bool(gaps)
        found[name] = grid(sl.Matern(0.5), truth, shape, gaps, runs=500)
    pair = [(-1, 0), (0, -1)]
    separable = sl.SAR(sl.Stencil(pair[:1]) * sl.Stencil(pair[1:]))
    for label, model, values, shape, options in [
        ("SAR", sl.SAR(), [0.2, 0.1], (6, 7), {"runs": 500}),
        ("SAR", sl.SAR(), [0.2, 0.1], (12, 15), {}),
        ("SAR", sl.SAR(), [0.2475, 0.2475], (12, 15), {"runs": 600}),
        ("SAR", sl.SAR(), [0.24, 0.24], (30, 30), {}),
        ("SAR", sl.SAR(), [0.2, 0.15], (20, 20), {"gaps": 0.08}),
        ("SAR", sl.SAR(), [0.2, 0.15], (30, 30), {"noise": "t5"}),
        ("SAR", sl.SAR(), [0.2, 0.15], (30, 30), {"noise": "skewed"}),
        ("SAR", sl.SAR(), [0.2, 0.15], (12, 15), {"noise": "skewed"}),
        ("SAR", sl.SAR(), [0.2, 0.15], (8, 10), {"covariate": True, "runs": 500}),
        ("SAR", sl.SAR(), [0.25, 0.15], (80, 80), {}),
        ("SAR", sl.SAR(ndim=3), [0.15, 0.1, 0.1], (12, 12, 12), {}),
        ("AR", sl.SAR([(-1,)]), [0.7], (60,), {"runs": 500}),
        ("separable AR", separable, [0.6, 0.4], (12, 15), {}),
        ("CAR", sl.CAR(), [0.2, 0.1], (12, 15), {}),
        ("CAR", sl.CAR(), [0.25, 0.15], (30, 30), {"gaps": 0.15}),
        ("CAR", sl.CAR(), [0.24, 0.24], (20, 20), {"runs": 600}),
        ("MA", sl.ARMA(ma=pair), [0.3, 0.2], (12, 15), {"runs": 500}),
    ]:
        truth = dict(zip(model.labels, [*values, 1], strict=True))
        name = f"{label} {tuple(values)} on {' x '.join(map(str, shape))}".replace(",)", ")")
        found[name + _words(options)] = grid(model, truth, shape, **options)
    for kind, side, rho, options in [
        (sl.SpatialError, 6, 0.4, {}),
        (sl.SpatialError, 7, 0.85, {}),
        (sl.SpatialError, 10, 0.6, {"nearest": True}),
        (sl.SpatialError, 14, 0.5, {"noise": "t5"}),
        (sl.SpatialError, 20, 0.95, {}),
        (sl.SpatialLag, 6, 0.4, {}),
        (sl.SpatialLag, 7, 0.85, {}),
        (sl.SpatialLag, 10, -0.4, {"nearest": True}),
        (sl.SpatialLag, 14, 0.5, {"noise": "skewed"}),
    ]:
        name = f"{kind.__name__}, {side**2} regions, rho {rho}{_words(options)}"
        found[name] = regions(kind, side, rho, **options)
    for times, lag, options in [
        (40, 0.3, {}),
        (40, 0.9, {}),
        (100, 0.7, {}),
        (300, 0.5, {"noise": "skewed"}),
        (300, 0.5, {"gaps": 0.05}),
    ]:
        found[f"3 sites, {times} times, lag {lag}{_words(options)}"] = panel(times, lag, **options)
    return found


def _words(options: dict[str, Any]) -> str:
    words = {"gaps": "{:.0%} gaps", "noise": "{} noise", "covariate": "a covariate"}
    words["nearest"] = "nearest neighbours"
    return "".join(f", {words[key].format(x)}" for key, x in options.items() if key in words)


def points(
    count: int,
    reach: float,
    nugget: float,
    nu: float = 0.5,
    noise: str = "",
    covariate: bool = False,
    clustered: bool = False,
) -> Setting:
    def draw(rng: Rng) -> tuple[Any, dict[str, Any], Any]:
        at, x = rng.uniform(size=(count + 10, 2)), covariate * rng.normal(size=count + 10)
        if clustered:
            at[:count] = at[np.arange(count) % 10] + 0.03 * rng.normal(size=(count, 2))
        r = np.sqrt(2 * nu) * cdist(at, at) / reach
        root = np.linalg.cholesky((1 + (nu > 1) * r) * np.exp(-r) + 1e-10 * np.eye(len(at)))
        y = 5 + 2 * x + root @ rng.normal(size=len(at)) + nugget**0.5 * NOISES[noise](rng, len(at))
        known, new = ({"exog": {"x": part}} if covariate else {} for part in np.split(x, [count]))
        return sl.Points(at[:count], y[:count]), known, (y[count:], {"coords": at[count:], **new})

    truth = {"range": reach, "sigma2": 1, "const": 5} | ({"x": 2} if covariate else {})
    model = sl.Matern(nu) + sl.Nugget() if nugget else sl.Matern(nu)
    return Setting(model, truth | ({"nugget": nugget} if nugget else {}), draw, 400)


def grid(
    model: Any,
    truth: dict[str, float],
    shape: tuple[int, ...],
    gaps: float = 0,
    noise: str = "",
    covariate: bool = False,
    runs: int = 1000,
) -> Setting:
    def draw(rng: Rng) -> tuple[Any, dict[str, Any], Any]:
        x, lost = covariate * rng.normal(size=shape), rng.random(shape) < gaps
        y = (
            5
            + 2 * x
            + model.simulate(truth, shape, rng, **({"noise": NOISES[noise]} if noise else {}))
        )
        hidden = (np.where(lost, y, np.nan), {}) if gaps and y.size <= 400 else None
        return np.where(lost, np.nan, y), {"exog": {"x": x}} if covariate else {}, hidden

    return Setting(model, truth | {"const": 5} | ({"x": 2} if covariate else {}), draw, runs)


def regions(kind: Any, side: int, rho: float, noise: str = "", nearest: bool = False) -> Setting:
    W, n = sl.lattice_weights((side, side), standardize=True).toarray(), side**2
    if nearest:
        at, W = np.random.default_rng(0).uniform(size=(n, 2)), np.zeros((n, n))
        np.put_along_axis(W, KDTree(at).query(at, 6)[1][:, 1:], 0.2, axis=1)
    spread = np.linalg.inv(np.eye(n) - rho * W)

    def draw(rng: Rng) -> tuple[Any, dict[str, Any], Any]:
        x, e = rng.normal(size=n), NOISES[noise](rng, n)
        y = spread @ (1 + 2 * x + e) if kind is sl.SpatialLag else 1 + 2 * x + spread @ e
        return y, {"exog": {"x": x}}, None

    return Setting(kind(W), {"rho": rho, "sigma2": 1, "const": 1, "x": 2}, draw, 700)


def panel(times: int, lag: float, noise: str = "", gaps: float = 0) -> Setting:
    def draw(rng: Rng) -> tuple[Any, dict[str, Any], Any]:
        x = NOISES[noise](rng, (times + 103, 3))
        for t in range(1, len(x)):
            x[t] += lag * x[t - 1]
        known = np.where(rng.random((times, 3)) < gaps, np.nan, 5 + x[100:-3])
        return sl.Panel(known), {}, (5 + x[-3:], {"steps": 3})

    truth = {f"ar1[{j},{j}]": lag for j in range(3)} | {f"prec[{j},{j}]": 1 for j in range(3)}
    return Setting(sl.SiteAR(1, 0, 0), truth | {f"const[{j}]": 5 for j in range(3)}, draw, 300)


def one_run(setting: Setting, seed: int) -> dict[str, float]:
    """Whether each interval covers, each test accepts, and anything warned about them."""
    data, options, hidden = setting.draw(np.random.default_rng([2026, seed]))
    truth = pd.Series(setting.truth)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = sl.fit(setting.model, data, **options)
        limits = res.conf_int().loc[truth.index]
        warned = any(_ABOUT_INTERVALS.search(str(x.message)) for x in caught)
        inside = (limits[0] <= truth) & (truth <= limits[1])
        found = (
            inside.groupby(lambda x: re.sub(r"\[\d(,\d)?\]", "", x) if "prec[0,0]" in truth else x)
            .mean()
            .to_dict()
        )
        means = [f"{label} = {truth[label]}" for label in res.params.index[len(res.model.labels) :]]
        found["wald_test"] = res.wald_test(means).pvalue > 0.05
        try:
            found["lr_test"] = res.lr_test(truth.iloc[:1]).pvalue > 0.05
        except sl.ModelError:  # it names its cause, and so misleads nobody
            found["lr_test"] = np.nan
        if hidden:
            low, high = (
                np.reshape(np.asarray(x), hidden[0].shape)
                for x in res.predict(**hidden[1]).conf_int()
            )
            found["new values"] = ((low <= hidden[0]) & (hidden[0] <= high))[
                ~np.isnan(hidden[0])
            ].mean()
    return found | {"warned": warned}


def runs_of(name: str) -> pd.DataFrame:
    setting = settings()[name]
    return pd.DataFrame([one_run(setting, seed) for seed in range(setting.runs)]).astype(float)


def verdict(name: str, runs: pd.DataFrame) -> tuple[Row, bool, pd.Series]:
    """The setting's worst interval; whether it leans on a warning; and the sizes of its tests."""
    warned, sizes = runs.pop("warned") > 0, 1 - runs[["wald_test", "lr_test"]].mean()
    covers = runs.drop(columns=sizes.index).mean()
    worst = (covers - 0.95).abs().idxmax()
    note = (
        f"{worst}; {warned.mean():.0%} warn; tests reject {sizes.iloc[0]:.3f}, {sizes.iloc[1]:.3f}"
    )
    quiet = runs[~warned][covers.index].mean().min() if warned.mean() < 0.9 else 1
    if leans := covers.min() < 0.92 <= quiet:
        return (
            Row(name, covers[worst], note=f"{note}; holds only where it does not warn"),
            leans,
            sizes,
        )
    return Row(name, covers[worst], 0.92, 0.98, note), leans, sizes


@case
def study() -> Iterator[Row]:
    """Coverage of the default 95% intervals, for parameters and for new values, in 300 to 1,000
    runs of each setting. A row gives the interval that is furthest from 95%, the share of fits that
    warn of their errors, and how often `wald_test` of the whole mean and `lr_test` of the first
    parameter reject the truth at 5%. Each figure has a standard error of 0.007 to 0.013."""
    names = list(settings())
    with multiprocessing.get_context("spawn").Pool() as pool:
        found = [verdict(*pair) for pair in zip(names, pool.map(runs_of, names, 1), strict=True)]
    rows, leans, sizes = zip(*found, strict=True)
    yield from sorted(rows, key=lambda row: -abs(row.value - 0.95))
    yield Row("share of the settings that lean on a warning", float(np.mean(leans)), high=0.2)
    for name, rates in pd.DataFrame(sizes).items():
        inside = f"{rates.between(0.03, 0.07).sum()} of {len(rates)} settings lie in 0.03 to 0.07"
        yield Row(f"{name}: median rejection", rates.median(), 0.03, 0.07, inside)
