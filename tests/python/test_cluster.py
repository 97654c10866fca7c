"""A real Dask cluster of two processes, on the loopback interface."""

import json
import os
import socket

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl
from spatlat.cli import cluster as cluster_flag
from spatlat.cli import main
from spatlat.files.gridded import layers
from spatlat.files.rasters import write_raster

X = sl.SAR().simulate({"ar[1,0]": 0.25, "ar[0,1]": 0.15, "sigma2": 1}, (530, 800), seed=0)
X[100:104, 508:516] = np.nan
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def address():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".nc", ".zarr"])
def test_the_command_fits_a_file_on_the_workers(suffix, address, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(layers, "CHUNK_BYTES", 1 << 20)
    write_raster(path := tmp_path / f"x{suffix}", sl.Grid(X), X)
    with Client(address, set_as_default=False) as client:
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert main(["fit", str(path), "--scheduler", address, "--json"]) == 0
        after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(after.values()) > sum(before.values())
    wanted = sl.fit(sl.SAR(), X).params.to_dict()
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(wanted, rel=1e-9)


def test_the_workers_fill_a_store(address, tmp_path):
    np.save(source := tmp_path / "x.npy", X)
    flags = ["--model", "sar", "--scheduler", address, "-o", str(tmp_path / "y.zarr")]
    assert main(["fill", str(source), *flags]) == 0
    filled, res = sl.read(tmp_path / "y.zarr").values, sl.fit(sl.SAR(), X)
    near = sl.fit(sl.SAR(), X[80:125, 490:535], fixed=res.params).predict().mean
    assert_allclose(filled[80:125, 490:535], near, atol=1e-4)
    assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])


def test_a_worker_that_dies_half_way_changes_nothing(address, tmp_path):
    mark = tmp_path / "died"

    def read(block, block_id):
        if block_id == (2, 1) and not mark.exists():
            mark.touch()
            os._exit(1)
        return block

    x = da.from_array(X, (110, 200))
    with Client(address):
        calm = sl.fit(sl.CAR(), x, formula="row")
        res = sl.fit(sl.CAR(), x.map_blocks(read, dtype=float), formula="row")
    assert mark.exists()
    assert res.params.equals(calm.params)
    assert res.bse.equals(calm.bse)


def test_a_scheduler_that_is_not_there(capsys, monkeypatch):
    monkeypatch.setattr(cluster_flag, "_SECONDS", 0.2)
    with socket.socket() as closed:  # bound, so that the port is ours, but not listening
        closed.bind(("127.0.0.1", 0))
        assert main(["fit", "x.npy", "--scheduler", f"127.0.0.1:{closed.getsockname()[1]}"]) == 2
    assert "No Dask scheduler" in capsys.readouterr().err
