"""`fill` on fields whose hidden cells are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import spatlat as sl
from reference import punch
from spatlat.cli import main


def image(shape, seed=0):
    p = {"range": 6, "sigma2": 4, "nugget": 0.1, "const": 10}
    return (sl.Matern(1.5) + sl.Nugget()).simulate(p, shape, seed)


def filled(x):
    found, seen = sl.fill(x), np.isfinite(x)
    assert_array_equal(found.mean[seen], x[seen])
    assert np.isfinite(found.mean + found.std).all()
    assert_array_equal(np.sign(found.std), ~seen)
    return found


def assert_good(truth, x):
    found, gaps = filled(x), np.isnan(x)
    nearest = x[*ndimage.distance_transform_edt(gaps, return_indices=True)[1]]
    errors = (found.mean - truth)[gaps]
    assert np.mean(errors**2) < np.mean((nearest - truth)[gaps] ** 2)
    assert 0.87 < np.mean(np.abs(errors) < 1.96 * found.std[gaps]) < 0.995
    return found


@pytest.mark.parametrize(
    ("shape", "share"), [((30, 32), 0.4), ((45, 45), 0.8), ((600,), 0.4), ((9, 10, 8), 0.4)]
)
def test_fill_beats_the_nearest_cell_with_honest_intervals(shape, share):
    truth = image(shape)
    assert assert_good(truth, punch(truth, share)).candidates.aic.is_monotonic_increasing


def test_radar_rain(data_file):
    with np.load(data_file("radar_rain_3d.npz")) as file:
        truth = file["precip"].sum(axis=0)[40:72, 30:62]
    assert_good(truth, punch(truth, 0.4))


def test_a_steep_trend_is_carried_into_an_empty_border():
    truth = image((24, 20)) + 5 * np.arange(20)
    x = np.where(np.arange(20) < 14, truth, np.nan)
    assert np.abs(filled(x).mean - truth).max() < 12


def test_no_gaps():
    assert not filled(image((12, 12))).std.any()


def test_white_noise_is_filled_with_its_mean():
    x = punch(np.random.default_rng(0).normal(5, 2, (22, 22)), 0.3)
    found, gaps = filled(x), np.isnan(x)
    assert np.sqrt(np.mean((found.mean[gaps] - 5) ** 2)) < 0.5
    assert_allclose(found.std[gaps], np.nanstd(x), rtol=0.1)


def test_masked_integers_and_single_precision():
    x = punch(np.round(20 * image((12, 13))), 0.3)
    masked = np.ma.masked_equal(np.nan_to_num(x, nan=-999).astype(np.int16), -999)
    expected = filled(x)
    for given in (masked, x.astype(np.float32), np.asfortranarray(x)):
        assert_allclose(sl.fill(given).mean, expected.mean, rtol=1e-6)
    assert_array_equal(masked.data == -999, np.isnan(x))


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e12), (0, 1e-12), (1e12, 1), (-1e12, 1)])
def test_units_do_not_matter(offset, scale):
    x = punch(image((12, 13)), 0.3)
    plain, moved = filled(x), filled(offset + scale * x)
    assert_allclose((moved.mean - offset) / scale, plain.mean, atol=0.01)
    assert_allclose(moved.std / scale, plain.std, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The search")  # with no noise, llf has no maximum
@pytest.mark.parametrize("shape", [(12, 13), (62, 62)])
def test_a_plane_is_filled_exactly(shape):
    truth = np.tensordot([2, -0.5], np.indices(shape), 1)
    found = filled(punch(truth, 0.15))
    assert_allclose(found.mean, truth, atol=0.01)


@pytest.mark.parametrize("diagonal", [False, True])
def test_one_observed_line(diagonal):
    row, col = np.indices((30, 30))
    x = np.where(row == (col if diagonal else 3), image((30, 30)), np.nan)
    std = filled(x).std
    assert std[29, 0] > std[4, 3]


@pytest.mark.parametrize("shape", [(5, 5), (1, 20), (20, 1), (3, 3, 3)])
def test_tiny_grids(shape):
    truth = image(shape)
    assert np.abs(filled(punch(truth, 0.2)).mean - truth).max() < np.ptp(truth)


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (np.full((9, 9), np.nan), "missing"),
        ([[1, 2], [4, np.nan]], "few|small"),
        (np.where(np.eye(9), np.inf, image((9, 9))), "infinite"),
    ],
)
def test_hopeless_grids_are_explained(x, words):
    with pytest.raises(sl.DataError, match=words):
        sl.fill(x)


@pytest.mark.parametrize(("kind", "bits"), [("f4", 0x7F800001), ("f8", 0x7FF0000000000001)])
def test_signalling_nans_are_gaps_like_any_other(kind, bits):
    quiet = punch(sl.datasets.wheat()[:14, :14], 0.04).astype(kind)
    loud = quiet.copy()
    loud.view(kind.replace("f", "u"))[np.isnan(quiet)] = bits

    def outputs(x):
        yield sl.fill(x).mean
        for model, options in [
            (sl.SAR(), {"cov_type": "robust"}),
            (sl.CAR(), {"method": "pseudo"}),
            (sl.Matern(0.5), {"formula": "col"}),
        ]:
            res = sl.fit(model, x, **options)
            yield from (res.bse, res.innovations, res.simulate(0, conditional=True, pad=1))
        yield sl.loglike(res.model, res.params, x, formula="col")

    for found, wanted in zip(outputs(loud), outputs(quiet), strict=True):
        assert_allclose(found, wanted)


def test_cells_outside_the_mask_or_deep_in_a_gap_stay_missing():
    x, where = image((30, 30)), np.arange(30) < 18
    x[8:22, 8:22] = np.nan
    whole, some = sl.fill(x), sl.fill(x, where=where, max_gap=3)
    deep = np.zeros(x.shape, bool)
    deep[11:19, 11:19] = True
    left = deep | (np.isnan(x) & ~where)
    for ours, theirs in zip(
        *((f.mean, f.std, f.quantile(0.9)) for f in (some, whole)), strict=True
    ):
        assert_allclose(ours, np.where(left, np.nan, theirs), rtol=1e-6)
    with pytest.warns(sl.FitWarning, match="the same"):
        assert_array_equal(np.isnan(sl.fill(0 * x, where=where, max_gap=3).mean), left)


def test_one_covariate_serves_every_date():
    height = 300 * np.random.default_rng(1).random((16, 18))
    field = image((3, 16, 18))
    truth = 20 - 0.0065 * height + 0.05 * field / field.std()
    found = sl.fill(punch(truth, 0.3), exog={"height": height})
    assert found.results.params["height"] == pytest.approx(-0.0065, rel=0.02)
    assert np.abs(found.mean - truth).max() < 0.2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": np.ones((4, 4), bool)}, "does not fit"),
        ({"where": np.full((9, 9), 0.5)}, "True or False"),
        ({"max_gap": -1}, "0 or more"),
        ({"exog": np.ones((9, 9))}, "map names"),
        ({"exog": {"height": np.full((9, 9), np.nan)}}, "missing at"),
    ],
)
def test_bad_masks_and_covariates_are_named(options, words):
    with pytest.raises((sl.DataError, sl.ModelError), match=words):
        sl.fill(punch(image((9, 9)), 0.1), **options)


def test_the_command_takes_a_mask_and_covariates(tmp_path, capsys):
    rasterio = pytest.importorskip("rasterio")

    def written(name, values, west=5e5):
        where = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, west, 0, -30, 6e6)}
        with rasterio.open(
            path := tmp_path / name, "w", "GTiff", 20, 20, 1, dtype="float64", **where
        ) as file:
            file.write(values, 1)
        return str(path)

    height, mask = np.random.default_rng(2).random((20, 20)), np.tril(np.ones((20, 20)))
    x = punch(image((20, 20)) + 9 * height, 0.3)
    call = ["fill", written("x.tif", x), "-o", str(tmp_path / "out.tif"), "--max-gap", "1"]
    assert main([*call, "--exog", written("far.tif", height, 6e5)]) == 2
    assert "other cells" in capsys.readouterr().err
    assert not main([*call, "--exog", written("h.tif", height), "--where", written("m.tif", mask)])
    wanted = sl.fill(x, exog={"h": height}, where=mask, max_gap=1).mean
    with rasterio.open(tmp_path / "out.tif") as file:
        assert_allclose(file.read(1), wanted, atol=0.02)


def clouds(shape, share, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2)
    return field > np.quantile(field, 1 - share)


def test_the_std_follows_the_ground_and_validation_tells_the_error():
    truth, gap = image((90, 120), 3), clouds((90, 120), 0.2, 4)
    truth = (truth - truth.mean()) * np.geomspace(1, 20, 90)[:, None]
    found = sl.fill(np.where(gap, np.nan, truth))
    errors = np.abs(found.mean - truth)
    for rows in np.split(np.arange(90), 3):
        assert 0.88 < (errors < 1.96 * found.std)[rows][gap[rows]].mean() < 0.995
    assert found.validation.mae == pytest.approx(errors[gap].mean(), rel=0.3)
    assert 0.9 < found.validation.coverage < 0.99
    assert sl.fill(truth[:12, :12]).validation is None


@pytest.mark.parametrize("shape", [(900,), (50, 60), (8, 20, 22)])
def test_an_even_field_keeps_the_std_of_its_model(shape):
    found = sl.fill(np.where(clouds(shape, 0.2, 5), np.nan, image(shape, 6)))
    assert_allclose(found.std, found.results.predict().std)
