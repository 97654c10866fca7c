"""An image of several bands, read and filled as one cube."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import spatlat as sl
from spatlat.cli import main

CUBE = np.random.default_rng(0).normal(size=(3, 5, 6)).astype("f4")
CUBE[0, 1, 2:4] = np.nan
SEEN = ~np.isnan(CUBE)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(descriptions, values=CUBE):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    with rasterio.open("in.tif", "w", "GTiff", 6, 5, len(values), dtype="float32", **place) as file:
        file.write(values)
        file.descriptions, file.units = descriptions, "Kmm"[: len(values)]
        file.update_tags(2, wavelength="490")
    return "in.tif"


@pytest.mark.parametrize(
    ("descriptions", "axis", "length"),
    [
        ([None] * 3, "band", 3),
        (["2", "3", "8"], "band", 3),
        (["lst_20210601", "lst_20210609", "lst_20210625"], "time", 4),
        (["2021-06-09", "2021-06-01", "2021-06-17"], "band", 3),
    ],
)
def test_bands_are_the_first_axis(descriptions, axis, length):
    for lazy in (False, True):
        grid = sl.read(image(descriptions), lazy=lazy)
        assert (list(grid.coords), grid.shape) == ([axis, "y", "x"], (length, 5, 6))
        assert_array_equal(np.asarray(grid)[[0, 1, -1]], CUBE)


def test_a_standard_deviation_is_no_band_of_data():
    assert_array_equal(sl.read(image(["a", "a_std", "b"])), CUBE[::2])


def test_every_band_is_filled_and_keeps_its_facts(capsys):
    assert not main(["fill", image(["red", None, "nir"]), "-o", "out.tif", "--validate", "--json"])
    assert json.loads(capsys.readouterr().out)["validation"]["mae"] > 0
    with rasterio.open("out.tif") as file:
        assert file.descriptions == ("red", "2", "nir", "red_std", "2_std", "nir_std")
        assert (file.crs, file.units) == ("EPSG:32633", tuple("KmmKmm"))
        assert [file.tags(i).get("wavelength") for i in (1, 2)] == [None, "490"]
        mean, std = np.split(file.read(), 2)
    assert_array_equal(mean[SEEN], CUBE[SEEN])
    assert_array_equal(std > 0, ~SEEN)
    assert_array_equal(sl.read("out.tif"), mean)
    assert_array_equal(sl.read("out.tif", "nir"), CUBE[2])
    assert_array_equal(sl.read("out.tif", select={"band": "red"}), mean[0])


def test_dated_bands_become_times_in_another_format():
    dates = ["2021-06-01", "2021-06-09", "2021-06-25"]
    assert not main(["fill", image(dates), "-o", "out.nc", "--wrap", "x"])
    with xr.open_dataset("out.nc") as out:
        assert_array_equal(out.time, np.array(dates, "M8[s]"))
        assert_array_equal(out.value.to_numpy()[SEEN], CUBE[SEEN])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit in.tif", "bands red, 2, nir to read; add --value red"),
        ("fill in.tif -o a.tif --model sar", "add --value red"),
        ("fill in.tif -o a.tif --wrap lon", "by its name (band, y, x), not 'lon'"),
        ("fill in.tif -o a.tif --value red --model sar --validate", "--validate does not apply"),
    ],
)
def test_what_does_not_suit_bands_is_refused(words, cause, capsys):
    image(["red", None, "nir"])
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err
