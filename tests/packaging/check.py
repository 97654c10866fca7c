"""The checks of .ci/packaging that are easier in Python: check.py NAME ARGUMENTS."""

import io
import json
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import spatlat as sl


def example(output):
    """What examples/wheat.cpp printed is what Python and NumPy give, to the digits printed."""
    fits, periodogram = Path(output).read_text().split("Periodogram:\n")
    wheat = sl.datasets.wheat()
    lines = iter(fits.splitlines())
    for model in sl.SAR, sl.CAR:
        res = sl.fit(model("rook"), wheat)
        head = f"{model.__name__}: {res.nobs} cells used, log-likelihood (.*)"
        llf = float(re.fullmatch(head, next(lines))[1])
        np.testing.assert_allclose(llf, res.llf, rtol=0, atol=1e-6)
        for label in res.params.index:
            name, estimate, _, error = next(lines).split()
            assert name == label
            np.testing.assert_allclose(
                [float(estimate), float(error)],
                [res.params[label], res.bse[label]],
                rtol=0,
                atol=1e-7,
            )
    assert not list(lines)
    expected = np.abs(np.fft.rfft2(wheat - wheat.mean())) ** 2 / wheat.size
    np.testing.assert_allclose(np.loadtxt(periodogram.splitlines()), expected, rtol=0, atol=1e-7)


def rainfall(output, table):
    """examples/rainfall.cpp agrees with Python. The two searches stop at different points, and
    with many stations each breaks ties among neighbours in its own way."""
    fitted, kriged = Path(output).read_text().split("Kriged:\n")
    head, *lines = fitted.splitlines()
    stations = pd.read_csv(table).assign(root=lambda x: np.sqrt(x["nov"])).dropna(subset="root")
    points = sl.Points.from_table(stations, "root", ["lon", "lat"], lonlat=True)
    res = sl.fit(sl.Matern() + sl.Nugget(), points, exog=stations[["lat"]])
    share = 0.01 if res.method == "exact" else 0.1  # of a standard error
    llf = float(re.fullmatch(f"{res.nobs} stations, log-likelihood (.*)", head)[1])
    np.testing.assert_allclose(llf, res.llf, rtol=0, atol=0.01 if res.method == "exact" else 1)
    names, estimates, _, errors = np.array([line.split() for line in lines]).T
    assert list(names) == list(res.params.index)
    np.testing.assert_allclose((estimates.astype(float) - res.params) / res.bse, 0, atol=share)
    np.testing.assert_allclose(errors.astype(float), res.bse, rtol=share)
    places = pd.read_csv(io.StringIO(kriged))
    ours = res.predict(places[["lon", "lat"]], exog=places[["lat"]], progress=False)
    mean, std = np.ravel(ours.mean), np.ravel(ours.std)
    np.testing.assert_allclose((places["mean"] - mean) / std, 0, atol=share)
    np.testing.assert_allclose(places["std"], std, rtol=share)


def demo(output):
    """Another install's `spatlat demo --json` is this one's, but for rounding."""
    theirs = json.loads(Path(output).read_text())
    res = sl.fit(sl.SAR("rook"), sl.datasets.wheat())
    for key, ours in {"params": res.params, "bse": res.bse}.items():
        np.testing.assert_allclose([theirs[key][label] for label in ours.index], ours, rtol=1e-9)


def bits():
    """Prints every digit of results that use threads and vector loops, to compare two builds."""
    params = {"ar[1,0]": 0.2, "ar[0,1]": 0.1, "sigma2": 1}
    grid = sl.SAR("rook").simulate(params, (700, 700), seed=0)
    window = grid[:40, :40].copy()
    places = np.argwhere(np.isfinite(window)).astype(float)
    points = sl.Points(places, window.flatten())
    window[10:20, 10:20] = np.nan
    for res in (
        sl.fit(sl.SAR("rook"), grid),
        sl.fit(sl.CAR("queen"), grid, method="whittle"),
        sl.fit(sl.Matern(nu=0.5), points, method="vecchia"),
    ):
        print(res.params.tolist(), res.bse.tolist(), res.llf)
    filled = sl.fit(sl.CAR("rook"), window).predict()
    print(filled.mean[15].tolist(), filled.std[15].tolist())


def wheel(path):
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    licences = f"spatlat-{sl.__version__}.dist-info/licenses"
    wanted = {"spatlat/py.typed", "spatlat/_core.pyi", f"{licences}/pybind11/LICENSE"}
    wanted |= {f"{licences}/LICENSE", f"{licences}/LICENSE-THIRD-PARTY.md"}
    assert wanted <= names, wanted - names
    assert all(name.startswith("spatlat") for name in names)


def flags(build, wanted, unwanted):
    """The probe is compiled with one string and without another."""
    commands = json.loads(Path(build, "compile_commands.json").read_text())
    (command,) = (c["command"] for c in commands if c["file"].endswith("probe.cpp"))
    assert wanted in command, command
    assert not re.search(unwanted, command), command


if __name__ == "__main__":
    checks = {check.__name__: check for check in (example, rainfall, demo, bits, wheel, flags)}
    checks[sys.argv[1]](*sys.argv[2:])
