"""Output is whole or absent, whether the disk fills or the process is killed."""

import errno
import gc
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import spatlat as sl
from spatlat.cli import main
from spatlat.files import guarded
from spatlat.files.rasters import write_raster
from spatlat.files.table_output import write_grid_table
from spatlat.files.writing import drafted, together

resource = pytest.importorskip("resource")

TABLES = [".csv", ".tsv", ".txt", ".xlsx"]
RASTERS = [".npy", ".npz", ".tif", ".nc", ".zarr"]


@contextmanager
def room(size):
    """As if the disk filled when a file reached that size. Python ignores SIGXFSZ."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def image(*shape):
    values = np.random.default_rng(1).normal(size=shape)
    values[2, 3] = np.nan
    return values


def contents(folder):
    return {x: x.is_file() and x.read_bytes() for x in folder.rglob("*")}


def run(*words):
    return main([str(word) for word in words])


def write(path, grid, shift=0.0):
    values = np.asarray(grid) + shift
    (write_grid_table if path.suffix in TABLES else write_raster)(path, grid, values, values**2)


def assert_refused_whenever_short(write, path, capfd):
    """`write` takes a number that alters the content."""
    write(1)
    files = [x for x in (path, *path.rglob("*")) if x.is_file()]
    size = max(x.stat().st_size for x in files)
    slack = 20 if path.suffix == ".xlsx" else 1  # it holds the time, compressed
    write(0)
    before = contents(path.parent)
    for limit in 0, 100, size // 2, size * 9 // 10, size - slack:
        with pytest.raises(sl.DataError, match=f"Cannot write .*{path.name}: File too large"):  # noqa: SIM117
            with room(limit):
                write(1)
        assert contents(path.parent) == before
    gc.collect()
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("shape", [(5, 6), (50, 60)])
@pytest.mark.parametrize("suffix", TABLES + RASTERS)
def test_a_grid_on_a_full_disk(tmp_path, capfd, suffix, shape):
    grid, path = sl.Grid(image(*shape)), tmp_path / f"out{suffix}"
    assert_refused_whenever_short(lambda shift: write(path, grid, shift), path, capfd)
    found = sl.read(path, None if suffix == ".npy" else "value")
    np.testing.assert_allclose(np.asarray(found), np.asarray(grid))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_labelled_cube_on_a_full_disk(tmp_path, capfd, engine):
    labels = {"name": ("y", [f"row {i}" for i in range(400)])}
    given = xr.DataArray(image(400, 400), labels, ("y", "x"), "rain")
    given.to_netcdf(tmp_path / "in.nc", engine=engine)
    grid, path = sl.read(tmp_path / "in.nc"), tmp_path / "out.nc"
    assert_refused_whenever_short(lambda shift: write(path, grid, shift), path, capfd)
    xr.testing.assert_equal(xr.load_dataset(path, engine=engine)["rain"], given)


def test_a_saved_fit_and_a_report_on_a_full_disk(tmp_path, capfd, wheat, monkeypatch):
    results = sl.fit(sl.SAR(), wheat)
    monkeypatch.setattr(type(results), "_charts", lambda _: [])
    for path, save in (tmp_path / "a.json", results.save), (tmp_path / "a.html", results.report):
        assert_refused_whenever_short(lambda _: save(path), path, capfd)  # noqa: B023


@pytest.mark.parametrize("lazy", [False, True])
def test_tiles_on_a_full_disk(tmp_path, capfd, monkeypatch, lazy):
    monkeypatch.setattr("spatlat.prediction.grids.WHOLE", 900)
    given = xr.DataArray(image(90, 90), dims=("y", "x"), name="rain")
    results, path = sl.fit(sl.SAR(), given.chunk(30) if lazy else given), tmp_path / "out.zarr"
    assert_refused_whenever_short(lambda _: results.predict(out=path, overwrite=True), path, capfd)
    time.sleep(0.2)  # for tiles that were under way
    assert list(tmp_path.iterdir()) == [path]
    assert np.isfinite(xr.open_zarr(path)["rain"]).all()


def test_zarr_keeps_text_without_a_warning(tmp_path):
    labels = {"name": ("y", list("abcdé")), "code": ("y", np.array([b"x"] * 5)), "crs": b"c"}
    write(tmp_path / "out.zarr", sl.Grid(xr.DataArray(image(5, 6), labels, ("y", "x"))))
    found = xr.open_zarr(tmp_path / "out.zarr", consolidated=True)
    assert list(found["name"].values) == list("abcdé")
    assert (found["code"].values[0], found["crs"].values[()]) == ("x", "c")


@pytest.fixture
def fill(tmp_path):
    """A command with four outputs, each of which is there already."""
    np.save(tmp_path / "in.npy", image(10, 12))
    for name in "out.npy", "out_std.npy", "fit.json", "fit.html":
        (tmp_path / name).write_text("old")
    words = ["fill", tmp_path / "in.npy", "--model", "sar", "-o", tmp_path / "out.npy", "--force"]
    return [*words, "--save", tmp_path / "fit.json"]


def test_no_output_is_replaced_if_the_last_fails(tmp_path, fill, capsys):
    import spatlat.results.report  # noqa: F401  (matplotlib may write its list of fonts)

    before = contents(tmp_path)
    with room(20_000):
        assert run(*fill, "--report", tmp_path / "fit.html") == 2
    assert contents(tmp_path) == before
    assert capsys.readouterr() == (
        "",
        f"spatlat: Cannot write {tmp_path}/fit.html: File too large.\n",
    )


@pytest.mark.parametrize("links", [True, False])
def test_renames_are_undone_if_the_last_fails(tmp_path, fill, monkeypatch, capsys, links):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Not permitted")

    def replace(path, target, real=Path.replace):
        return (refuse if path.name == "new.json" else real)(path, target)

    (tmp_path / "out_std.npy").unlink()
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "replace", replace)
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    assert run(*fill) == 2
    assert "fit.json: Not permitted" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_disk_that_is_found_full_only_on_syncing(tmp_path, fill, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    assert run(*fill) == 2
    assert contents(tmp_path) == before


def test_standard_deviations_that_are_left_behind_are_named(tmp_path, fill, capsys):
    assert run(*fill, "--std", tmp_path / "other.npy") == 0
    assert "out_std.npy is left as it was" in capsys.readouterr().err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_stdout(tmp_path, fill, capsys, monkeypatch):
    before = contents(tmp_path)
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert run(*fill) == 2
    assert capsys.readouterr().err == "spatlat: Cannot write to stdout: No space left on device.\n"
    assert contents(tmp_path) == before


def test_a_reader_that_has_gone_costs_no_file(tmp_path, fill, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(*fill) == 141
    assert np.isfinite(np.load(tmp_path / "out.npy")).all()


@pytest.mark.parametrize("buffering", ["", "1"])
def test_stdout_that_is_cut_short(tmp_path, buffering):
    with (tmp_path / "help.txt").open("w") as file, room(100):
        done = subprocess.run(
            [sys.executable, "-B", "-m", "spatlat", "fill", "--help"],
            stdout=file,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": buffering},
        )
    assert done.returncode == 2
    assert done.stderr == b"spatlat: Cannot write to stdout: File too large.\n"


def test_only_a_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "out.csv").symlink_to("pipe")
    (tmp_path / "loop.csv").symlink_to("loop.csv")
    for name in "out.csv", "loop.csv", "x" * 300 + ".csv":
        with pytest.raises(sl.DataError, match="Cannot write"):
            write(tmp_path / name, sl.Grid(image(5, 6)))
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.filterwarnings("ignore:A GeoTIFF cannot hold this coordinate system")
@pytest.mark.parametrize("linked", [False, True])
def test_sidecars_change_with_their_image(tmp_path, linked):
    """GeoTIFF has no key for a rotated pole, so GDAL writes that beside the image."""
    crs = rasterio.CRS.from_proj4("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
    place = {"crs": crs, "transform": rasterio.Affine(1, 0, 5, 0, -1, 9), "dtype": "float64"}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 6, 5, 1, **place) as file:
        file.write(image(5, 6), 1)
    grid, path = sl.read(tmp_path / "in.tif"), tmp_path / "out.tif"
    if linked:
        path.symlink_to("real.tif")
    for name in "out.tif", "out.tif.msk", "out.tif.aux.xml":
        (tmp_path / name).write_text("old")
    before = contents(tmp_path)
    with pytest.raises(sl.DataError), together():
        write(path, grid)
        write(tmp_path / "absent" / "out.tif", grid)
    assert contents(tmp_path) == before
    write(path, grid)
    assert not (tmp_path / "out.tif.msk").exists()
    with rasterio.open(path) as file:
        assert file.crs == crs


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".nc", ".xlsx"])
def test_ctrl_c_inside_a_library(tmp_path, monkeypatch, capfd, suffix):
    def interrupted(file, data, real=guarded._File.write):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return real(file, data)

    monkeypatch.setattr(guarded._File, "write", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / f"out{suffix}", sl.Grid(image(50, 60)))
    signal.signal(signal.SIGINT, previous)
    gc.collect()
    assert (contents(tmp_path), capfd.readouterr().err) == ({}, "")


KILLED = """
import os, signal, sys
from pathlib import Path
import h5netcdf, numpy as np, openpyxl, rasterio, xarray, zarr
import spatlat as sl
from spatlat.files.rasters import write_raster
from spatlat.files.table_output import write_grid_table

grid = sl.Grid(np.arange(900.0).reshape(30, 30))
for path in sorted(Path(sys.argv[1]).glob("*/*")):
    if not (child := os.fork()):
        import resource  # the signal comes with the write that passes 200 bytes
        signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), int(path.parent.name)))
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
        tabular = path.suffix in (".csv", ".tsv", ".txt", ".xlsx")
        try:
            (write_grid_table if tabular else write_raster)(path, grid, grid.values, None)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -int(path.parent.name), path
"""


def test_a_kill_half_way(tmp_path):
    for number in signal.SIGTERM, signal.SIGKILL:
        (folder := tmp_path / str(int(number))).mkdir()
        for suffix in TABLES + RASTERS:
            write(folder / f"out{suffix}", sl.Grid(image(5, 6)))
    before = contents(tmp_path)
    words = [sys.executable, "-B", "-c", KILLED, tmp_path]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    after = contents(tmp_path)
    assert before.items() <= after.items()
    assert all(folder in x.parents for x in after.keys() - before.keys())  # only after SIGKILL


def test_signals_are_left_as_they_were(tmp_path):
    before = [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
    with together():
        for name in "ab":
            with drafted(tmp_path / name) as draft:
                draft.touch()
    assert [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)] == before
