"""Filling stacks of images: accuracy on real ones, time and memory."""

import time
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

import spatlat as sl
from bench.cases.gaps import scores
from bench.harness import Row, case, data_file, peak_bytes, seconds, versus


def cloudy_year(dates: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """A fixed ground whose contrast changes, plus each date's weather and noise; and clouds that
    hide from none to four fifths of a date."""
    rng, shape = np.random.default_rng(0), (side, side)

    def smooth(size: float) -> np.ndarray:
        step = max(int(size // 2), 1)
        coarse = ndimage.gaussian_filter(rng.normal(size=(side // step + 2,) * 2), size / step)
        field = ndimage.zoom(coarse, step, order=1)[:side, :side]
        return field / field.std()

    ground = smooth(1) + smooth(4) + smooth(16)
    cube, clouds = np.empty((dates, *shape), np.float32), np.empty((dates, *shape), bool)
    for t in range(dates):
        weather = smooth(24) + 0.5 * smooth(6) + 0.2 * rng.normal(size=shape)
        cube[t] = 290 + rng.normal(0, 4) + rng.uniform(0.5, 1.5) * ground + weather
        cover = smooth(16) + 0.3 * smooth(3)
        clouds[t] = cover < np.quantile(cover, rng.uniform(0, 0.8))
    return cube, clouds


@case
def petersburg() -> Iterator[Row]:
    """The eight clouds of Sarafanov et al. (2020), each laid over one clear day of 28."""
    with np.load(data_file("st_petersburg_lst.npz")) as file:
        cube, day, clouds = file["lst"].astype(float), int(file["clear"]), file["clouds"]
        published = file["ssgp_mae"].mean()
    found, times = [], []
    for cloud in clouds:
        cloudy = cube.copy()
        cloudy[day][cloud] = np.nan
        start = time.perf_counter()
        filled = sl.fill(cloudy)
        times.append(time.perf_counter() - start)
        found.append(scores(*(x[day][cloud] for x in (cube, filled.mean, filled.std))))
    mae, coverage = (np.array([x[name] for x in found]) for name in ("mae", "coverage"))
    note = f"{mae.mean():.3f} K against {published:.3f} K"
    yield Row("MAE over SSGP-toolbox's", mae.mean() / published, high=0.7, note=note)
    note = f"{coverage.min():.2f} to {coverage.max():.2f} by cloud"
    yield Row("coverage", coverage.mean(), 0.92, 0.97, note)
    yield Row("seconds for 28 × 109 × 62", float(np.median(times)), high=5)


@case
def growth() -> Iterator[Row]:
    """Simulated stacks: the time for ten times the cells, over the time before."""
    cubes = [np.where(x[1], np.nan, x[0]) for x in map(cloudy_year, (12, 120, 12), (200, 200, 632))]
    first, *others = seconds(*(lambda x=x: sl.fill(x) for x in cubes), repeat=1)
    for name, later in zip(("120 dates for 12", "632² for 200²"), others, strict=True):
        yield Row(name, later / first, high=13, note=versus(later, first))


@case
def year() -> Iterator[Row]:
    """46 simulated dates of 1200², the size of a year of one MODIS tile."""
    cube, clouds = cloudy_year(46, 1200)
    some = np.flatnonzero(clouds.ravel()[::97]) * 97
    truth, cube[clouds], found = cube.ravel()[some], np.nan, []
    start = time.perf_counter()
    added = peak_bytes(lambda: found.append(sl.fill(cube)))
    yield Row("minutes", (time.perf_counter() - start) / 60, high=10)
    yield Row("memory, with the data, GB", (added + cube.nbytes) / 1e9, high=4)
    result = scores(truth, found[0].mean.ravel()[some], found[0].std.ravel()[some])
    yield Row("coverage", result["coverage"], 0.92, 0.97)
    yield Row("MAE by `validation`, over the true one", found[0].validation.mae / result["mae"])
