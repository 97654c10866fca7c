"""What holds for every method: invariances, `fixed=`, `start=`, and how one is chosen."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatlat as sl
from cases import CASES, PAIR
from reference import punch

METHODS = {
    "sar": "taper robinson kent_mardia debiased finite exact modified",
    "car": "finite conditional pseudo coding moments",
    "ar": "yule_walker finite",
    "ma": "exact moments modified robinson",
    "rook_ma": "moments",
    "product": "exact",
    "arma_1d": "whittle exact debiased modified",
    "ma_3d": "taper moments",
    "spectral": "whittle robinson debiased exact",
}
EVERY = pytest.mark.parametrize(
    ("name", "method"), [(name, m) for name, methods in METHODS.items() for m in methods.split()]
)

PLANAR = [(name, m) for name in ("sar", "car", "ar", "ma") for m in METHODS[name].split()]


@cache
def fitted(name, method):
    model = CASES[name].model
    shape = {1: 200, 2: (13, 15) if method == "exact" else (27, 31), 3: (9, 10, 11)}[model.ndim]
    x = CASES[name].simulate(shape)
    return model, x, sl.fit(model, x, method)


def assert_same(found, res):
    assert_allclose((found - res.params) / res.bse, 0, atol=5e-3)


@EVERY
def test_the_truth_is_recovered(name, method):
    res = fitted(name, method)[2]
    assert (res.method, res.converged) == (method, True)
    assert (abs(res.params - [*CASES[name].params.values(), 0]) < 3.5 * res.bse).all()


@pytest.mark.parametrize("method", METHODS["sar"].split())
def test_llf_is_loglike_at_the_estimates(method):
    model, x, res = fitted("sar", method)
    assert sl.loglike(model, res.params, x, method) == pytest.approx(res.llf, abs=1e-6)


@EVERY
@pytest.mark.parametrize(("scale", "offset"), [(1e12, 0), (1e-12, 0), (1, 1e7)])
def test_units(name, method, scale, offset):
    model, x, res = fitted(name, method)
    found = sl.fit(model, scale * x + offset, method)
    units = np.append(np.ones(len(model.labels) - 1), [scale**2, scale])
    assert_same((found.params - offset * (found.params.index == "const")) / units, res)
    assert_allclose(found.bse / units, res.bse, rtol=2e-3)
    assert_allclose(found.llf + res.nobs * np.log(scale), res.llf, atol=1e-3)


@pytest.mark.parametrize(("name", "method"), PLANAR)
def test_transposing_swaps_the_coefficients(name, method):
    model, x, res = fitted(name, method)
    assert_same(sl.fit(model, x.T, method).params.to_numpy()[[1, 0, 2, 3]], res)


@EVERY
def test_the_start_does_not_matter(name, method):
    model, x, res = fitted(name, method)
    assert_same(sl.fit(model, x, method, start=CASES[name].params).params, res)


@EVERY
@pytest.mark.parametrize("which", [slice(1), slice(-2, -1), slice(-1), slice(None)], ids=str)
def test_fixed(name, method, which):
    model, x, res = fitted(name, method)
    fixed = (res.params + 0.3 * res.bse).iloc[which]
    found = sl.fit(
        model, x, method, fixed=fixed, cov_type="gaussian" if name == "car" else "robust"
    )
    assert_allclose(found.params[fixed.index], fixed, rtol=1e-14)
    assert list(found.bse.index[~(found.bse > 0)]) == list(fixed.index)
    assert (found.bse[fixed.index] == 0).all()
    assert (abs(found.params - res.params) < res.bse).all()
    assert_allclose(found.aic, 2 * (len(res.params) - len(fixed) - found.llf))
    if "const" not in fixed and method != "robinson":  # neither is chosen to maximise llf
        assert not found.llf > res.llf
    assert method in found.summary()


@pytest.mark.parametrize(
    ("name", "shape", "share", "method"),
    [
        ("sar", (30, 30), 0, "interior"),
        ("sar", (8, 8), 0, "exact"),
        ("sar", (18, 18), 0.4, "exact"),
        ("sar", (70, 70), 0.5, "debiased"),
        ("car", (30, 30), 0, "guyon"),
        ("ma", (40, 40), 0, "exact"),
        ("arma_1d", 200, 0, "exact"),
        ("arma", (50, 50), 0, "debiased"),
        ("arma", (310, 310), 0, "taper"),
        ("spectral", (50, 50), 0.1, "debiased"),
    ],
)
def test_auto(name, shape, share, method):
    res = sl.fit(CASES[name].model, punch(CASES[name].simulate(shape), share), mean=False)
    assert res.method == method
    assert (abs(res.params - list(CASES[name].params.values())) < 3.5 * res.bse).all()


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("sar", "yule_walker"),
        ("ar", "pseudo"),
        ("car", "modified"),
        ("ma", "finite"),
        ("product", "moments"),
        ("spectral", "circulant"),
    ],
)
def test_an_unsuitable_method_names_those_that_work(name, method):
    model, x = CASES[name].model, CASES[name].simulate((18, 19))
    with pytest.raises(sl.ModelError, match="does not suit") as caught:
        sl.fit(model, x, method)
    offered = str(caught.value).split("use auto, ")[1].rstrip(".").split(", ")
    assert "exact" in offered
    assert [sl.fit(model, x, other).method for other in offered] == offered


@pytest.mark.parametrize(("name", "method"), [pair for pair in PLANAR if pair[1] != "debiased"])
def test_a_trend_is_reported(name, method):
    model, x, _ = fitted(name, method)
    with pytest.warns(sl.FitWarning) as caught:
        res = sl.fit(model, x + 10 * np.indices(x.shape).sum(axis=0), method)
    assert res.warnings == [str(w.message) for w in caught]
    assert "boundary" in res.summary() or "edge" in res.summary() or not res.converged


@pytest.mark.parametrize("method", ["exact", "debiased"])
def test_overdifferenced_data_end_on_the_boundary(method):
    x = np.diff(np.random.default_rng(0).normal(size=(31, 30)), axis=0)
    with pytest.warns(sl.FitWarning) as caught:
        res = sl.fit(sl.ARMA(ma=PAIR[:1]), x, method)
    assert "boundary of invertibility" in str(caught[0].message)
    assert res.params.iloc[0] == pytest.approx(-1, abs=1e-4)


@EVERY
@pytest.mark.parametrize("damage", [np.ones_like, lambda x: x[(slice(2),) * x.ndim]])
def test_hopeless_data(name, method, damage):
    model, x, _ = fitted(name, method)
    with pytest.raises(sl.DataError):
        sl.fit(model, damage(x), method)
