"""Parameters that share a spectrum (Rikimaru 2017, chapter 3)."""

import pytest
from numpy.testing import assert_allclose

import spatlat as sl
from cases import CASES, PAIR
from reference import frequencies, params

LINE = sl.SAR([(1,), (-1,)])
PRODUCT = sl.SAR(sl.Stencil([(1, 0), (-1, 0)]) * sl.Stencil([(0, 1), (0, -1)]))
UNTIED = sl.SAR("rook", tie="none")


def test_example_3_2():
    found = LINE.equivalents(params(LINE, -0.1, -0.77775, 1e-4))
    wanted = [
        (0.09683, 1.04244, 0.01139),
        (0.1, 0.77775, 0.01),
        (0.77775, 0.1, 0.01),
        (1.04244, 0.09683, 0.01139),
    ]
    rows = sorted((-a, -b, sigma2**0.5) for a, b, sigma2 in found)
    assert_allclose(rows, wanted, rtol=5e-4)


@pytest.mark.parametrize(
    ("model", "values", "count"),
    [
        (PRODUCT, [-0.1, -0.8, -0.2, -0.7], 16),
        (UNTIED, [0.1, 0.3, -0.2, 0.05], 2),
        (sl.ARMA(ma=[(1,), (-1,)]), [0.5, 0.1], 4),
        (sl.ARMA(ma=[(-1,)]), [2], 2),
        (sl.SAR([(-1,)]), [2], 2),
        (sl.SAR("rook"), [0.2, 0.1], 1),
        (sl.CAR("rook"), [0.2, 0.1], 1),
        (sl.ARMA(PAIR, PAIR), [0.3, 0.2, 0.2, 0.3], 1),
    ],
)
def test_equivalents_share_the_spectrum_and_the_canonical_one(model, values, count):
    given, omega = params(model, *values, 1.7, 3), frequencies((9,) * model.ndim)
    found = model.equivalents(given)
    assert len(found) == count
    assert sum(dict(p) == pytest.approx(given) for p in found) == 1
    for p in found:
        assert p["const"] == 3
        assert_allclose(model.spectral_density(p, omega), model.spectral_density(given, omega))
        assert_allclose(model.equivalents(p)[0], found[0], atol=1e-8)


@pytest.mark.parametrize(
    ("model", "values", "identified"),
    [
        (LINE, [0.1, 0.7], True),
        (LINE, [0.3, 0.3], False),
        (UNTIED, [0.1, 0.1, 0.1, 0.1], False),
        (UNTIED, [0.1, 0.3, -0.2, 0.05], True),
        (PRODUCT, [0.1, 0.8, 0.2, 0.2], False),
        (sl.SAR("rook"), [0, 0], True),
        (sl.ARMA(PAIR, PAIR), [0.3, 0.2, -0.3, -0.2], False),
        (sl.ARMA(PAIR, PAIR), [0.3, 0.2, 0.3, 0.2], True),
    ],
)
@pytest.mark.parametrize("sigma2", [1e-24, 1e24])
def test_the_rank_test(model, values, identified, sigma2):
    assert model.is_identified(params(model, *values, sigma2)) is identified


@pytest.mark.parametrize("method", ["interior", "guyon", "whittle", "robinson", "debiased"])
def test_every_start_leads_to_the_canonical_maximum(method):
    truth = params(LINE, 0.1, 0.7, 1)
    x = LINE.simulate(truth, 4000, 0)
    wanted = sl.fit(LINE, x, method)
    assert_allclose(wanted.params.iloc[:3], LINE.equivalents(truth)[0], atol=0.08)
    assert "3 more" in wanted.summary()
    for start in LINE.equivalents(truth):
        assert_allclose(sl.fit(LINE, x, method, start=start).params, wanted.params, atol=1e-4)


@pytest.mark.parametrize("method", ["interior", "whittle", "debiased", "circulant"])
@pytest.mark.parametrize("seed", range(3))
def test_a_symmetric_field_is_a_singular_point_of_an_untied_stencil(method, seed):
    x = CASES["sar"].simulate((40, 40), seed)
    with pytest.warns(sl.FitWarning) as caught:
        res = sl.fit(UNTIED, x, method)
    assert any("singular" in str(w.message) for w in caught)
    assert not (res.bse > 2).any()
    assert res.params["ar[1,0]"] + res.params["ar[-1,0]"] == pytest.approx(0.4, abs=0.1)
