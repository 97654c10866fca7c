from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatlat as sl
from reference import covariance_matrix, params, punch, rook, transfer

ROOK = sl.SAR("rook")
AR = ["ar[1,0]", "ar[0,1]"]


def test_wheat(wheat):
    res = sl.fit(ROOK, wheat)
    assert (res.method, res.nobs, res.converged, res.warnings) == ("interior", 414, True, [])
    assert_allclose(res.params, [0.2306, 0.1027, 0.1194, 3.9486], atol=5e-5)
    assert list(res.params.index) == [*AR, "sigma2", "const"]
    assert res.aic == pytest.approx(-2 * res.llf + 8)
    assert res.bic == pytest.approx(-2 * res.llf + 4 * np.log(414))
    assert_allclose(res.conf_int(method="wald")[1], res.params + 1.959964 * res.bse, rtol=1e-6)
    assert_allclose(res.resid, wheat - wheat.mean(), atol=1e-12)
    assert "0.2306" in res.summary()
    assert "<td>0.2306</td>" in res.summary()._repr_html_()


def test_modis(data_file):
    with np.load(data_file("modis_lst.npz")) as file, pytest.warns(sl.FitWarning, match="edge"):
        res = sl.fit(ROOK, file["train"])
    assert_allclose(res.params[AR], [0.1488, 0.3450], atol=5e-5)


def odd_nans(x):
    bits = np.pad(x, 2, constant_values=np.nan).view(np.uint64)
    bits[0], bits[-1] = 0x7FF0000000000001, 0xFFF8DEADBEEF0000
    return bits.view(float)


def unaligned(x):
    record = np.zeros(x.shape, dtype=[("flag", "u1"), ("value", "f8")])
    record["value"] = x
    return record["value"]


@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 1e8,
        lambda x: x * 1e12,
        lambda x: x * 1e-12,
        lambda x: x.astype("f4"),
        lambda x: x.astype(">f8"),
        np.asfortranarray,
        lambda x: x[::-1, ::-1],
        lambda x: np.repeat(x, 3, axis=1)[:, ::3],
        lambda x: np.ma.masked_equal(np.pad(np.rint(x * 100).astype("i2"), 3), 0),
        lambda x: x.tolist(),
        pd.DataFrame,
        sl.Grid,
        odd_nans,
        unaligned,
    ],
)
def test_storage_and_units_do_not_change_the_coefficients(wheat, family, change):
    wanted, found = sl.fit(family("rook"), wheat), sl.fit(family("rook"), change(wheat))
    assert_allclose(found.params[AR], wanted.params[AR], atol=1e-6)
    assert_allclose(found.bse[AR], wanted.bse[AR], rtol=1e-4)


@given(
    st.permutations(range(3)),
    st.sampled_from([sl.SAR, sl.CAR]),
    st.sampled_from([0, 0.03]),
    st.integers(0, 99),
)
def test_transposing_a_grid_permutes_the_coefficients(axes, family, share, seed):
    model = family("rook", ndim=3)
    x = punch(model.simulate(params(model, 0.15, -0.1, 0.05, 1), (14, 17, 20), seed), share, seed)
    res, turned = sl.fit(model, x), sl.fit(model, x.transpose(axes))
    assert_allclose(turned.params, res.params.iloc[[*axes, 3, 4]], atol=1e-7)
    assert_allclose(turned.bse, res.bse.iloc[[*axes, 3, 4]], rtol=1e-5)


def test_input_is_read_in_place_and_left_alone(wheat):
    x = np.asfortranarray(punch(wheat, 0.02), dtype="f4")[::-1]
    x.flags.writeable = False
    assert np.shares_memory(sl.Grid(x).values, x)
    masked = np.ma.masked_greater(wheat, 5)
    assert sl.fit(ROOK, masked).nobs < 414
    assert_allclose(masked.data, sl.datasets.wheat())


@pytest.mark.parametrize("shape", [(5000,), (70, 80), (18, 19, 20), (9, 10, 11, 12)])
@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
def test_parameters_are_recovered_in_each_dimension(shape, family):
    model = family("rook", ndim=len(shape))
    truth = params(model, *np.linspace(0.4, 0.3, len(shape)) / len(shape), 2.0, 5.0)
    res = sl.fit(model, model.simulate(truth, shape, seed=4))
    assert ((res.params - pd.Series(truth)).abs() < 3.5 * res.bse).all()


@pytest.mark.parametrize(("family", "share"), [(sl.SAR, 0), (sl.SAR, 0.15), (sl.CAR, 0.3)])
def test_standard_errors_match_the_spread_of_estimates(family, share):
    model = family("rook", tie="all")
    truth = {"ar": 0.22, "sigma2": 2.0}
    grids = (punch(model.simulate(truth, (90, 90), seed), share, seed) for seed in range(250))
    fits = [sl.fit(model, x) for x in grids]
    spread = np.std([res.params for res in fits], axis=0)
    assert_allclose(np.mean([res.bse for res in fits], axis=0), spread, rtol=0.13)


def test_the_means_error_allows_for_a_window_shorter_than_the_correlation(wheat):
    fixed = params(ROOK, 0.3, 0.19, 1.0)
    covariance = covariance_matrix(
        lambda omega: transfer(rook(0.3, 0.19), omega).real ** -2, np.argwhere(wheat > 0)
    )
    res = sl.fit(ROOK, wheat, fixed=fixed)
    assert res.bse["const"] == pytest.approx(np.sqrt(covariance.mean()), rel=0.03)


def test_a_known_mean(wheat):
    zero, held = sl.fit(ROOK, wheat - 4, mean=False), sl.fit(ROOK, wheat, fixed={"const": 4})
    assert "const" not in zero.params
    assert_allclose(zero.params, held.params.drop("const"))
    assert held.bse["const"] == 0
    assert "fixed" in held.summary()


@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
@pytest.mark.parametrize("stencil", ["rook", "queen"])
@pytest.mark.parametrize("surface", ["walk", "plane", "chequered", "elevation"])
def test_at_the_edge_the_fit_ends_stays_valid_and_warns(family, stencil, surface, data_file):
    walk = np.random.default_rng(0).normal(size=(120, 120)).cumsum(0).cumsum(1)
    if surface == "elevation":
        from PIL import Image

        with Image.open(data_file("luxembourg_elev.tif")) as image:
            x = np.ma.masked_equal(np.array(image), -32768)
    else:
        rows, cols = np.indices(walk.shape)
        x = {"walk": walk, "plane": rows + cols, "chequered": walk * (-1) ** (rows + cols)}[surface]
    with pytest.warns(sl.FitWarning):
        res = sl.fit(family(stencil), x)
    assert "edge of stationarity" in res.warnings[0]
    assert "Warning: The fit is at the edge" in res.summary()
    assert family(stencil).is_stationary(res.params)
    assert np.isfinite([*res.params, *res.bse, res.llf]).all()


NOISE = np.random.default_rng(0).normal(size=(30, 30))


@pytest.mark.parametrize("method", ["auto", "guyon", "circulant", "whittle"])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.full((30, 30), 0.1), "constant"),
        (np.empty((0, 5)), "empty"),
        (np.full((30, 30), np.nan), "missing"),
        (np.ma.masked_all((30, 30)), "missing"),
        (np.where(NOISE > 2, np.inf, NOISE), "infinite"),
        (np.where(np.abs(NOISE) > 2, np.inf * NOISE, NOISE), "infinite"),
        (np.full((30, 30), -np.inf), "infinite"),
        (NOISE * 1e200, "too large"),
        (NOISE * 1e-200, "too small to square"),
        (NOISE.astype(str), "text"),
        ("grid.csv", "text"),
        (pd.DataFrame(NOISE[:, :3], columns=["Row", "Col", "grain"]), "from_table"),
        (NOISE.astype(complex), "real numbers"),
        ([[1, 2], [3]], "rectangular"),
        (None, "dimensions"),
        (NOISE[:3, :3], "too small"),
        (NOISE[:2], "too small"),
        (NOISE[0], "ndim=1"),
        (NOISE[None], "ndim=3"),
    ],
)
def test_bad_grids_name_the_cause(data, cause, method):
    with pytest.raises((sl.DataError, sl.ModelError), match=cause):
        sl.fit(ROOK, data, method)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sl.fit(NOISE, ROOK), "must be a model"),
        (lambda: sl.fit(ROOK, NOISE, "best"), "unknown; use auto, interior"),
        (lambda: sl.fit(sl.CAR(), NOISE, "interior"), "does not suit.*guyon"),
        (lambda: sl.fit(ROOK, NOISE, steps=3), "no option 'steps'"),
        (lambda: sl.fit(ROOK, NOISE, fixed={"rho": 0}), "no parameter 'rho'"),
        (lambda: sl.fit(ROOK, NOISE, start={"ar[1,0]": 0.5}), "stationary"),
        (lambda: sl.fit(ROOK, punch(NOISE, 0.1), "whittle"), "complete grid"),
        (lambda: sl.fit(ROOK, punch(NOISE, 0.8), "interior"), "too many gaps"),
        (lambda: sl.loglike(ROOK, params(ROOK, 0.3, 0.3, 1), NOISE), "stationary"),
    ],
)
def test_bad_requests_name_the_cause(call, cause):
    with pytest.raises((sl.DataError, sl.ModelError), match=cause):
        call()


def test_months_count_as_even_steps_but_a_skipped_one_does_not():
    days = np.cumsum([31, 28, 31, 30, 31])
    assert sl.Grid(NOISE[0, :5], coords={"day": days}).spacing == (30,)
    with pytest.raises(sl.DataError, match="evenly spaced"):
        sl.Grid(NOISE[0, :4], coords={"day": np.delete(days, 2)})


@pytest.mark.parametrize("name", ["cloudy.tif", Path("cloudy.tif")])
def test_a_path_is_sent_to_read(name):
    for call in sl.fill, sl.variogram, partial(sl.fit, sl.SAR()):
        with pytest.raises(sl.DataError, match=r"sl\.read"):
            call(name)
