"""Filling gaps: accuracy on real images, time and memory."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import ndimage, stats
from scipy.interpolate import griddata
from scipy.io import netcdf_file

import spatlat as sl
from bench.harness import Row, case, data_file, peak_bytes, seconds, versus
from bench.rivals import package


def scores(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    """Those of Heaton et al. (2019), for Gaussian predictions and 95% intervals."""
    error, half = np.abs(truth - mean), 1.959964 * std
    z = error / std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "mae": error.mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "crps": crps.mean(),
        "interval_score": np.mean(2 * half + 40 * np.maximum(error - half, 0)),
        "coverage": np.mean(error <= half),
    }


def clouds(shape: tuple[int, ...], share: float, size: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    cover = ndimage.gaussian_filter(rng.normal(size=shape), size)
    cover = cover / cover.std() + 0.15 * rng.normal(size=shape)
    return cover < np.quantile(cover, share)


@case
def modis() -> Iterator[Row]:
    """sl.fill on the satellite image of Heaton et al. (2019), against the best published scores."""
    with np.load(data_file("modis_lst.npz")) as file:
        train, truth = file["train"], file["truth"]
    best = pd.read_csv(data_file("modis_lst_scores.csv")).min(numeric_only=True)
    test = np.isnan(train) & ~np.isnan(truth)
    start = time.perf_counter()
    filled = sl.fill(train)
    ours = time.perf_counter() - start
    for name, value in scores(truth[test], filled.mean[test], filled.std[test]).items():
        if name == "coverage":
            yield Row(name, value, 0.93, 0.97)
        else:
            goal = {"mae": 1.05, "rmse": 1.42, "crps": 0.75}.get(name, best[name])
            yield Row(name, value, high=goal, note=f"the best entry has {best[name]}")
    yield Row("seconds", ours, high=10)

    gpboost, seen = package("gpboost"), ~np.isnan(train)
    start = time.perf_counter()
    rival = gpboost.GPModel(
        gp_coords=np.argwhere(seen).astype(float),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
    )
    centre = float(train[seen].mean())
    rival.fit(y=train[seen].astype(float) - centre)
    found = rival.predict(gp_coords_pred=np.argwhere(test).astype(float), predict_var=True)
    theirs = time.perf_counter() - start
    rmse = scores(truth[test], found["mu"] + centre, found["var"] ** 0.5)["rmse"]
    yield Row(
        "times faster than GPBoost",
        theirs / ours,
        low=10,
        note=f"{versus(ours, theirs)}; its RMSE {rmse:.2f}",
    )


def other_images() -> dict[str, np.ndarray]:
    with np.load(data_file("radar_rain_3d.npz")) as file:
        rain = file["precip"][8]
    with netcdf_file(data_file("oisst_2deg.nc"), mmap=False, maskandscale=True) as file:
        sea = file.variables["sst"][0, 0]
    with package("PIL.Image").open(data_file("luxembourg_elev.tif")) as image:
        land = np.ma.masked_equal(np.array(image), -32768)
    images = {"radar rain": rain, "sea temperature": sea, "elevation": land}
    return {name: sl.Grid(data).values for name, data in images.items()}


@case
def others() -> Iterator[Row]:
    """Clouds cut from other images: the RMSE of sl.fill over that of linear interpolation."""
    for name, x in other_images().items():
        for share, size in [(0.05, 1), (0.3, 4), (0.8, 2)]:
            seen = ~clouds(x.shape, share, size) & ~np.isnan(x)
            test = ~seen & ~np.isnan(x)
            filled = sl.fill(np.where(seen, x, np.nan))
            found = scores(x[test], filled.mean[test], filled.std[test])
            linear, nearest = (
                griddata(np.argwhere(seen), x[seen], np.argwhere(test), kind)
                for kind in ("linear", "nearest")
            )
            plain = np.sqrt(np.mean((np.where(np.isnan(linear), nearest, linear) - x[test]) ** 2))
            note = f"coverage {found['coverage']:.3f}"
            yield Row(f"{name}, {share:.0%} cut", found["rmse"] / plain, note=note)


@case
def large() -> Iterator[Row]:
    """Simulated images with 30% under cloud."""
    model, times, sizes = sl.Matern(1.5) + sl.Matern(0.5), [], []
    truth = {"1.range": 3, "1.sigma2": 1, "2.range": 80, "2.sigma2": 3}
    for n in (648, 2048):
        x = np.where(clouds((n, n), 0.3, 8), np.nan, model.simulate(truth, (n, n), seed=1))
        times += seconds(lambda x=x: sizes.append(peak_bytes(lambda: sl.fill(x))), repeat=1)
    yield Row("memory added at 2048², GB", sizes[-1] / 1e9, high=2)
    yield Row("seconds at 2048²", times[1], high=15)
    note = versus(*times[::-1])
    yield Row(
        "time for ten times the cells, over that for 648²", times[1] / times[0], high=13, note=note
    )


@case
def trial() -> Iterator[Row]:
    """Coverage of 95% intervals for the effects of 24 varieties in 6 replicates, in 200 trials."""
    model, rng, covered = sl.SAR("rook"), np.random.default_rng(0), []
    for _ in range(200):
        variety = np.array([rng.permutation(24) for _ in range(6)]).reshape(12, 12)
        x = model.simulate({"ar[1,0]": 0.25, "ar[0,1]": 0.15, "sigma2": 1}, (12, 12), rng)
        res = sl.fit(model, x, exog={"variety": variety}, formula="C(variety)")
        covered.append((res.pvalues.filter(like="variety") > 0.05).mean())
    yield Row("coverage", np.mean(covered), 0.93, 0.97)
