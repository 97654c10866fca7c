"""Arrays that do not fit in a worker's memory."""

import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import spatlat as sl
from bench.cases.gaps import scores
from bench.cases.speed import rook_field
from bench.harness import Row, case, data_file, seconds, versus
from bench.montecarlo import Study, windows
from bench.rivals import package

SIDE, CHUNK = 32_768, 4096


@case
def cluster() -> Iterator[Row]:
    """32,768² float32 (4 GiB) in an uncompressed Zarr store, on two workers of 1 GB each."""
    dask, distributed, zarr = map(package, ("dask.array", "distributed", "zarr"))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="1GB", **options
        ) as local,
        distributed.Client(local) as client,
    ):
        path, block = Path(folder, "x.zarr"), rook_field((CHUNK, CHUNK)).astype(np.float32)
        stored = zarr.create_array(
            path, shape=(SIDE, SIDE), chunks=block.shape, dtype="f4", compressors=None
        )
        for i, j in np.ndindex(SIDE // CHUNK, SIDE // CHUNK):
            stored.blocks[i, j] = np.roll(block, (i, j), (0, 1))
        x = dask.from_zarr(path)

        def total() -> object:
            return x.sum().compute()

        for model in (sl.SAR(), sl.CAR()):
            ours, theirs = seconds(partial(sl.fit, model, x), total, repeat=3)
            what = f"{model}, over Dask's sum"
            yield Row(what, ours / theirs, high=2, note=versus(ours, theirs))
        yield Row("core-hours for 10¹² cells", 2 * ours / x.size * 1e12 / 3600, note="at that rate")
        for what, most, call in [
            (
                "with a quadratic trend",
                2,
                partial(sl.fit, sl.SAR(), x, formula="row * col + I(row**2)"),
            ),
            ("Matern(0.5) by tiles", 6, partial(sl.fit, sl.Matern(0.5), x)),
        ]:
            slow, theirs = seconds(call, total, repeat=3)
            yield Row(f"{what}, over Dask's sum", slow / theirs, None, most, versus(slow, theirs))

        calm, victim = sl.fit(sl.SAR(), x), next(iter(local.workers.values())).process.process
        first = victim.pid
        threading.Timer(ours / 2, victim._process.kill).start()
        change = (sl.fit(sl.SAR(), x).params - calm.params).abs().max()
        client.wait_for_workers(2)
        assert first not in [worker.pid for worker in local.workers.values()]
        yield Row("change in the estimates when a worker is killed half-way", change, high=0)


@case
def errors() -> Iterator[Row]:
    """The least coverage of 95% intervals over the parameters, in 200 fits with 10% missing."""
    rook = {"ar[1,0]": 0.25, "ar[0,1]": 0.23, "sigma2": 1, "const": 0}
    trend = dict.fromkeys(["row", "col", "row:col"], 0)
    for model, truth, side, options in [
        (sl.SAR(), rook, 520, {"formula": "row * col"}),
        (sl.CAR(), rook, 520, {"formula": "row * col"}),
        (
            sl.Matern(0.5),
            {"range": 4, "sigma2": 1, "const": 0},
            300,
            {"method": "tiles", "tile": 64},
        ),
        (sl.SAR(), rook, 300, {"method": "tiles", "tile": 64}),
    ]:
        grids = windows(model, truth, (side, side), 200, 0.1)
        study = Study.of(partial(sl.fit, model, **options), grids, truth | trend)
        ratios, call = study.bse.mean() / study.errors.std(), next(iter(options.values()))
        note = f"standard error over spread: {ratios.min():.2f} to {ratios.max():.2f}"
        yield Row(f"{model} on {side}², `{call}`", study.coverage.min(), low=0.9, note=note)


@case
def covariates() -> Iterator[Row]:
    """The same for a rough and a smooth covariate, on 420² with clouds over a fifth and 3% lost."""
    rng, shape = np.random.default_rng(0), (420, 420)
    rough, smooth, sky = (gaussian_filter(rng.normal(size=shape), s) for s in (0, 20, 5))
    lost = (sky > np.quantile(sky, 0.8)) | (rng.random(shape) < 0.03)
    exog = {"rough": rough, "smooth": smooth}
    for model, down, across in [
        (sl.SAR(), 0.2, 0.15),
        (sl.SAR(), 0.25, 0.245),
        (sl.CAR(), 0.25, 0.2),
        (sl.CAR(), 0.25, 0.249),
        (sl.CAR(), -0.25, 0.24),
    ]:
        truth = {"ar[1,0]": down, "ar[0,1]": across, "sigma2": 1, "const": 0}
        grids = (np.where(lost, np.nan, x) for x in windows(model, truth, shape, 200))
        study = Study.of(partial(sl.fit, model, exog=exog), grids, truth | dict.fromkeys(exog, 0))
        ratios = (study.bse.mean() / study.errors.std())[["const", *exog]]
        note = f"the mean's errors over their spread: {ratios.min():.2f} to {ratios.max():.2f}"
        yield Row(f"{model} [{down}, {across}]", study.coverage.min(), low=0.9, note=note)


@case
def fill() -> Iterator[Row]:
    """sl.fill on the MODIS image, placed where four tiles meet in an empty mosaic of 1,024²."""
    with np.load(data_file("modis_lst.npz")) as file:
        train, truth = file["train"], file["truth"]
    test, whole = np.isnan(train) & ~np.isnan(truth), sl.fill(train)
    theirs = scores(truth[test], whole.mean[test], whole.std[test])
    box = tuple(slice(512 - n // 2, 512 - n // 2 + n) for n in train.shape)
    mosaic, where = np.full((1024, 1024), np.nan), np.zeros((1024, 1024), bool)
    mosaic[box], where[box] = train, True
    filled = sl.fill(package("dask.array").from_array(mosaic, 300), where=where)
    start = time.perf_counter()
    mean, std = package("dask").compute(filled.mean, filled.std, scheduler="synchronous")
    spent = time.perf_counter() - start
    ours = scores(truth[test], mean[box][test], std[box][test])
    yield Row("mae by tiles, over that in memory", ours["mae"] / theirs["mae"], high=1.03)
    for name, value in ours.items():
        yield Row(name, value, note=f"{theirs[name]:.4g} in memory")
    yield Row("seconds of kriging for each million cells", spent / train.size * 1e6)
