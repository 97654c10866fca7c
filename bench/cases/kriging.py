"""Kriging against gstat and GPBoost, and on awkward surveys."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import spatlat as sl
from bench.harness import Row, case, data_file, seconds, versus
from bench.precipitation import split
from bench.rivals import in_r, package
from spatlat._types import Array
from spatlat.data.places import flattened

ROUGH = sl.Matern(0.5) + sl.Nugget()
_SPLIT = "known <- d[!is.na(d$z), ]; new <- d[is.na(d$z), ]; "
_FITTED = """
sp::coordinates(known) <- sp::coordinates(new) <- names(d)[-ncol(d)]
nmax <- if (nrow(known) > 2000) 60 else Inf
for (shapes in list(c("Sph", "Exp", "Gau"), "Sph", "Exp")) {
  m <- suppressWarnings(fit.variogram(variogram(z ~ 1, known), vgm(shapes)))
  cat(krige(z ~ 1, known, new, m, nmax = nmax, debug.level = 0)[[1]], "")
}
"""


def _table(at: Array, values: Array, new: Array) -> pd.DataFrame:
    table = pd.DataFrame(np.vstack([at, new])).add_prefix("x")
    return table.assign(z=np.append(values, np.full(len(new), np.nan)))


@case
def speed() -> Iterator[Row]:
    """CPU time on 20,000 points of an exponential field with a nugget. Our fit has free smoothness
    and 30 neighbours. GPBoost has 20, and is told the smoothness, since estimating it takes eight
    times as long. gstat predicts from the nearest 30."""
    at, new = (np.random.default_rng(n).uniform(0, 141, (n, 2)) for n in (20_000, 200_000))
    points = sl.Points(at, y := ROUGH.simulate({"range": 10, "sigma2": 1, "nugget": 0.1}, at, 1))
    timed = partial(seconds, repeat=3, clock=time.process_time)
    (ours,) = timed(partial(sl.fit, sl.Matern() + sl.Nugget(), points))
    gpboost, start = package("gpboost"), time.process_time()
    options = {"cov_function": "exponential", "gp_approx": "vecchia"}
    gpboost.GPModel(gp_coords=at, **options).fit(y=y - y.mean())
    theirs = time.process_time() - start
    yield Row("the fit, over GPBoost's", ours / theirs, high=0.2, note=versus(ours, theirs))
    (ours,) = timed(partial(sl.fit(sl.Matern() + sl.Nugget(), points).predict, new))
    call = "krige(z ~ 1, ~ x0 + x1, known, new, vgm(1, 'Exp', 10, 0.1), nmax = 30, debug.level = 0)"
    (theirs,) = in_r("gstat", f"{_SPLIT}cat(system.time({call})[[1]])", _table(at, y, new))
    name = "200,000 predictions, over gstat's"
    yield Row(name, ours / theirs, high=1 / 3, note=versus(ours, theirs))


def _against_gstat(points: sl.Points, new: Array, truth: Array) -> Array:
    filled = sl.fill(points, at=new)
    planar = [flattened(x, points.lonlat, points.coords) for x in (points.coords, new)]
    theirs = in_r("gstat", _SPLIT + _FITTED, _table(planar[0], points.values, planar[1]))
    low, high = map(np.ravel, filled.conf_int())
    maps = np.append(filled.mean, theirs).reshape(4, -1)
    ours, *others = np.sqrt(np.mean((maps - np.asarray(truth)) ** 2, axis=1))
    return np.r_[ours / others[0], ours / min(others), np.mean((low <= truth) & (truth <= high))]


@case
def accuracy() -> Iterator[Row]:
    """The RMSE of `sl.fill` on held-out values, over that of gstat with the variogram that fits
    best of three shapes. In hindsight, gstat may have the spherical or the exponential instead, if
    that scores better. Each variable is mapped alone."""
    jura = [pd.read_csv(data_file(f"jura_{part}.csv")) for part in ("prediction", "validation")]
    swiss, (train, test) = pd.read_csv(data_file("swiss_rain_1997.csv")), split(0)
    jobs = {
        "Jura": [(*jura, metal) for metal in ("Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn")],
        "Swiss rain of 1997": [(swiss[swiss["train"] == 1], swiss[swiss["train"] == 0], "rain")],
    }
    found = {
        title: {
            name: _against_gstat(
                sl.Points(known[["x", "y"]], known[name]), new[["x", "y"]].to_numpy(), new[name]
            )
            for known, new, name in parts
        }
        for title, parts in jobs.items()
    }
    found["US precipitation"] = {
        str(name): _against_gstat(
            sl.Points(train.coords[seen], values[seen], lonlat=True),
            train.coords[held],
            truth[held],
        )
        for name, values, truth in zip(train.columns, train.values.T, test.T, strict=True)
        for seen, held in [(~np.isnan(values), ~np.isnan(truth))]
    }
    for title, scores in found.items():
        ratio, hindsight, coverage = np.mean(list(scores.values()), axis=0)
        note = ", ".join(f"{name} {x:.2f}" for name, (x, *_) in scores.items()) * (len(scores) > 1)
        yield Row(f"{title}: RMSE", ratio, high=1, note=note)
        yield Row(f"{title}: RMSE, in hindsight", hindsight)
        yield Row(f"{title}: coverage", coverage, 0.92, 0.97)


@case
def surveys() -> Iterator[Row]:
    """The expected RMSE of a map from ten times the values, kriged locally, over that from a tenth
    of them, kriged exactly. The worst of five models, with nuggets of 0.01 to 1 of the sill."""
    rng = np.random.default_rng(0)
    new, centres = rng.uniform(0.05, 0.95, (1500, 2)), rng.uniform(0, 1, (60, 2))
    layouts = {
        f"{k} lines": np.argwhere(np.ones((k, 15_000 // k))) / [k - 1, 15_000 // k] for k in (5, 10)
    }
    layouts["60 clusters"] = np.repeat(centres, 200, 0) + rng.normal(0, 0.002, (12_000, 2))
    layouts["60 places, revisited"] = np.repeat(centres, 200, 0)

    def error(at: Array, nu: float, nugget: float) -> float:
        fixed = {"range": 0.3, "sigma2": 1, "nugget": nugget, "const": 0}
        res = sl.fit(sl.Matern(nu) + sl.Nugget(), sl.Points(at, at[:, 0]), fixed=fixed)
        return float(np.mean(res.predict(new, signal=True).std.to_numpy() ** 2) ** 0.5)

    models = (0.5, 0.01), (0.5, 0.1), (0.5, 1), (1.5, 0.1), (1.5, 1)
    for name, at in layouts.items():
        yield Row(name, max(error(at, *x) / error(at[::10], *x) for x in models), high=1)


@case
def limits() -> Iterator[Row]:
    """Coverage of 95% intervals in 200 surveys of 150 values, of which 40% are under a limit."""
    truth, runs = pd.Series({"range": 0.15, "sigma2": 1, "nugget": 0.1, "const": 0}), []
    for seed in range(200):
        at = np.random.default_rng([seed, 1]).uniform(0, 1, (250, 2))
        y, new = np.split(ROUGH.simulate(truth, at, seed), [150])
        res = sl.fit(ROUGH, sl.Points(at[:150], np.maximum(y, -0.25), below=y < -0.25))
        low, high = map(np.ravel, res.predict(at[150:]).conf_int())
        held = truth.between(*res.conf_int().T.to_numpy())
        runs.append({**held, "predictions": np.mean((low < new) & (new < high))})
    for name, share in pd.DataFrame(runs).mean().items():
        yield Row(str(name), share, 0.92, 0.98)
