"""Many small grids at once: the time they take, and the coverage of their intervals."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import spatlat as sl
from bench.harness import Row, case, data_file, seconds

GRIDS = 10_000
TRUTH = {"ar[1,0]": 0.2, "ar[0,1]": 0.15, "sigma2": 1.0, "const": 0.0}


def stacks() -> Iterator[tuple[str, sl.SAR | sl.CAR, np.ndarray]]:
    """Cut from one field, with eight cells between neighbours."""
    for model in (sl.SAR(), sl.CAR()):
        field = model.simulate(TRUTH, (4000, 4000), seed=0).reshape(100, 40, 100, 40)
        stack = field[:, :32, :, :32].swapaxes(1, 2).reshape(GRIDS, 32, 32)
        yield type(model).__name__, model, stack
        gaps = np.random.default_rng(1).random(stack.shape) < 0.05
        yield f"{type(model).__name__}, 5% gaps", model, np.where(gaps, np.nan, stack)


def timed(stack: object, *models: sl.SAR | sl.CAR, methods: list[str]) -> list[tuple[float, str]]:
    """For each model, its seconds and the share of its fits that are doubtful."""
    calls = [partial(sl.fit_many, m, stack, how) for m, how in zip(models, methods, strict=True)]
    notes = [f"{call().doubtful.mean():.1%} doubtful" for call in calls]
    return list(zip(seconds(*calls, repeat=5), notes, strict=True))


@case
def speed() -> Iterator[Row]:
    """10,000 simulated grids of 32², rook stencil, with standard errors."""
    for name, model, stack in stacks():
        ((wall, note),) = timed(stack, model, methods=["auto"])
        yield Row(f"seconds, {name}", wall, high=2, note=note)


@case
def modis() -> Iterator[Row]:
    """10,000 windows of 32² of the MODIS image, where a CAR is at the edge of stationarity."""
    with np.load(data_file("modis_lst.npz")) as file:
        image = file["truth"]
    corners = np.random.default_rng(0).integers(np.subtract(image.shape, 31), size=(GRIDS, 2))
    windows = [image[i : i + 32, j : j + 32] for i, j in corners]
    sar, car = timed(windows, sl.SAR(), sl.CAR(), methods=["interior", "guyon"])
    yield Row("seconds, SAR", sar[0], high=2, note=sar[1])
    yield Row("seconds, CAR", car[0], high=3 * sar[0], note=car[1])


@case
def coverage() -> Iterator[Row]:
    """The share of 95% intervals that hold the truth, for the worst parameter."""
    for name, model, stack in stacks():
        table = sl.fit_many(model, stack)
        errors = table[list(TRUTH)] - list(TRUTH.values())
        held = (errors.abs() < 1.96 * table.filter(like="_se").to_numpy()).mean()
        worst = (held - 0.95).abs().idxmax()
        yield Row(name, held[worst], 0.93, 0.97, worst)
