"""Behaviour that needs a process of its own."""

import os
import signal
import subprocess
import sys
import time

FITS = """
import numpy as np, spatlat as sl
x = sl.SAR().simulate({"ar[1,0]": 0.3, "ar[0,1]": 0.19, "sigma2": 1}, (900, 700), seed=0)
gappy = np.where(x > 9, np.nan, x)
for data, method in [(gappy, "interior"), (gappy, "guyon"), (x, "circulant"), (x, "whittle")]:
    res = sl.fit(sl.SAR("queen"), data, method)
    print(*(value.hex() for value in (*res.params, *res.bse)))
"""


def run(code, **variables):
    command, env = [sys.executable, "-c", code], os.environ | variables
    return subprocess.run(command, env=env, capture_output=True, check=True, timeout=120).stdout


def test_the_thread_count_changes_no_bit():
    assert len({run(FITS, OMP_NUM_THREADS=count) for count in ("1", "2", "5")}) == 1


def test_threads_and_a_forked_child_give_the_same_bits():
    code = """
import os, warnings, numpy as np, spatlat as sl
from concurrent.futures import ThreadPoolExecutor
warnings.simplefilter("ignore")
rng, sar, field = np.random.default_rng(0), sl.SAR(), sl.Matern(0.5) + sl.Nugget()
x = sar.simulate({"ar[1,0]": 0.2, "ar[0,1]": 0.2, "sigma2": 1}, (600, 600), seed=0)
gappy = np.where(x > 2.5, np.nan, x)[:60, :60]
points = sl.Points(np.argwhere(x[:40, :40] < 9) + rng.uniform(0, 1, (1600, 2)), x[:40, :40].ravel())
jobs = [
    lambda: sl.fit(sar, x, formula="row").bse,
    lambda: sl.fit(sar, x, "taper").bse,
    lambda: sl.fit(sar, gappy).predict().std,
    lambda: sl.fit(field, points, "vecchia", neighbors=8).bse,
    lambda: sl.fit(sl.SiteAR(), sl.Panel(gappy[:, :3])).bse,
    lambda: sl.fit(sl.SpatialLag(sl.lattice_weights((15, 15))), x[:15, :15]).bse,
    lambda: sl.fit_many(sar, x.reshape(-1, 20, 600)[:, :, :30]).astype(float),
]
def bits(job):
    return np.asarray(job()).tobytes()
with ThreadPoolExecutor(5) as pool:  # first, so that the imports race too
    together = list(pool.map(bits, 2 * jobs))
    wanted = list(map(bits, jobs))
    print(together == 2 * wanted, flush=True)
    pool.submit(bits, jobs[1])
    if os.fork() == 0:
        print(list(map(bits, jobs)) == wanted, flush=True)
        os._exit(0)
    os.wait()
"""
    assert run(code, OMP_NUM_THREADS="2").split() == [b"True", b"True"]


def test_ctrl_c_stops_a_long_pass():
    code = """
import signal, numpy as np, spatlat as sl
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
line = np.random.default_rng(0).normal(size=4_000_000)
x = np.lib.stride_tricks.sliding_window_view(line, 2_000_000)
model = sl.SAR()
print("ready", flush=True)
sl.fit(model, x)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            _, errors = child.communicate(timeout=20)
        finally:
            child.kill()
    assert b"_core.gram" in errors
    assert b"KeyboardInterrupt" in errors


def test_help_loads_no_numerics_and_a_fit_no_plots_or_file_formats():
    code = """
import contextlib, io, sys
from spatlat.cli import main
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    main(["fit", "--help"])
print("numpy" in sys.modules)
from spatlat import *
fit(SAR(), datasets.wheat()).summary()
heavy = "matplotlib xarray rasterio openpyxl h5py h5netcdf zarr dask formulaic".split()
print(*(name for name in heavy if name in sys.modules))
"""
    assert run(code).split() == [b"False"]
