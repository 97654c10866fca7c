"""Parts of the compiled core that the engine builds on, against NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spatlat import _core, _fft


def lattice_precision(side):
    line = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.csr_array(sparse.kronsum(line, line))
    matrix.sort_indices()
    return matrix


def test_a_sparse_factor_agrees_with_dense_algebra():
    matrix = lattice_precision(25)
    factor = _core.SparseCholesky(matrix.indptr, matrix.indices)
    right = np.asfortranarray(np.random.default_rng(0).normal(size=(625, 9)))
    for scale in (1, 3):
        dense = scale * matrix.toarray()
        inverse, entries = np.linalg.inv(dense), matrix.tocoo()
        assert not factor.factorise(-matrix.data)
        assert factor.factorise(scale * matrix.data)
        assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
        assert_allclose(factor.solve(right), inverse @ right, atol=1e-12)
        assert_allclose(factor.selected_inverse(), inverse[entries.row, entries.col], atol=1e-12)
    assert factor.solve(right[:, :0]).shape == (625, 0)


@pytest.mark.parametrize(
    "indices", [[1, 0], [0, 2], [0, -1], [0], [0.0, 1.0], [0, 2**32 + 1], [[0, 1]], None]
)
def test_a_malformed_pattern_is_refused(indices):
    with pytest.raises(ValueError, match=r"pattern|indices"):
        _core.SparseCholesky([0, 1, 2], indices)


def test_a_sparse_factor_checks_its_arguments_and_state():
    factor = _core.SparseCholesky([0, 1, 2], [0, 1])
    with pytest.raises(RuntimeError, match="factorised"):
        factor.solve(np.ones((2, 1)))
    with pytest.raises(ValueError, match="one value"):
        factor.factorise(np.ones(3))
    assert factor.factorise(np.ones(2))
    with pytest.raises(ValueError, match="a row"):
        factor.solve(np.ones((3, 1)))


def test_a_filter_winds_as_its_roots_say():
    rng, offsets = np.random.default_rng(0), [-3, -2, -1, 1, 2]
    f = _core.Filter([[(k,)] for k in offsets], 2, 0)
    for theta in rng.normal(size=(300, 5)) * rng.uniform(0.2, 2, (300, 1)):
        inside = np.abs(np.roots(np.insert(theta, 3, 1)[::-1])) < 1
        assert f.winds(theta) == (inside.sum() != 3)


@pytest.mark.parametrize("fftw", [True, False])
@pytest.mark.parametrize(
    ("shape", "padded"),
    [
        ((7, 5), None),
        ((300, 275), None),
        ((259, 301), None),
        ((201, 150), (405, 300)),
        ((45, 1, 40, 50), (48, 1, 81, 50)),
        ((601, 500), (616, 1000)),
        ((70, 60, 90), (70, 64, 90)),
        ((150, 210, 12), None),
        ((70_000,), None),
    ],
)
def test_power_is_the_squared_transform(shape, padded, fftw, monkeypatch):
    if fftw:
        pytest.importorskip("pyfftw")
    monkeypatch.setattr(_fft, "_HAS_FFTW", fftw)
    x = np.random.default_rng(0).normal(size=shape[::-1]).T
    wanted = np.abs(np.fft.rfftn(x, padded or shape, range(x.ndim))) ** 2
    assert_allclose(_fft.power(x, padded), wanted, atol=1e-12 * wanted.max())


def test_power_has_the_same_bits_on_any_threads():
    grids = np.random.default_rng(0).normal(size=(4, 1050, 1100))

    def on_three_threads(x):
        _core.set_thread_count(3)
        return _fft.power(x)

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(on_three_threads, grids)), list(map(_fft.power, grids)))


def test_the_observed_box_is_the_same_in_any_layout():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = rng.integers(1, 7, rng.integers(1, 4))
        x = np.where(rng.random(shape) < 0.9, np.nan, 1).transpose(rng.permutation(len(shape)))[
            ::-1
        ]
        wanted = tuple(slice(i.min(), i.max() + 1) for i in np.nonzero(x == 1) if len(i))
        assert _core.observed_box(x) == wanted


@pytest.mark.parametrize("links", [0.002, 0.02])
def test_a_factor_with_a_dense_tail_agrees_with_dense_algebra(links):
    part = sparse.random_array((700, 700), density=links, rng=0)
    matrix = sparse.csr_array(part @ part.T + sparse.eye_array(700)).sorted_indices()
    factor, inverse = (
        _core.SparseCholesky(matrix.indptr, matrix.indices),
        np.linalg.inv(matrix.toarray()),
    )
    assert factor.factorise(matrix.data)
    assert factor.log_det == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(
        factor.selected_inverse(), inverse[matrix.tocoo().coords], atol=1e-12
    )
    np.testing.assert_allclose(factor.solve(np.eye(700)), inverse, atol=1e-12)


@pytest.mark.parametrize("shape", [(401, 400), (50, 60, 51)])
def test_near_lags_are_those_of_the_whole_transform(shape):
    spectrum = _fft.power(np.random.default_rng(0).normal(size=shape))
    reach = (7, 3, 25)[: len(shape)]
    whole = _fft.unwrap(_fft.irfftn(spectrum, shape), reach)
    assert_allclose(_fft.near_lags(spectrum, shape, reach), whole, atol=1e-8)


@pytest.mark.parametrize("order", [0, 2])
def test_many_gaps_at_each_time_agree_with_dense_algebra(order):
    sites, times, rng = 80, 6, np.random.default_rng(0)
    root = rng.normal(size=(sites * (order + 1), 400))
    weights, cells = root @ root.T / 400, np.flatnonzero(rng.random(sites * times) < 0.5)
    windows = [
        np.arange(times * sites).reshape(times, -1)[t - np.arange(order + 1)].ravel()
        for t in range(order, times)
    ]
    precision = np.diag(1.0 * (np.arange(sites * times) < sites * order))
    for window in windows:
        precision[np.ix_(window, window)] += weights
    own, whole = precision[np.ix_(cells, cells)], np.zeros(precision.shape)
    whole[np.ix_(cells, cells)] = inverse = np.linalg.inv(own)
    gaps, pull = _core.PanelGaps(weights, np.ones(sites), times, cells), rng.normal(size=len(cells))
    assert gaps.log_det == pytest.approx(np.linalg.slogdet(own)[1], rel=1e-12)
    assert_allclose(gaps.draw(pull, 0 * pull), inverse @ pull, atol=1e-12)
    variances, products, tail = gaps.covariances()
    assert_allclose(variances, inverse.diagonal(), atol=1e-12)
    assert_allclose(products, sum(whole[np.ix_(w, w)] for w in windows), atol=1e-12)
    late = cells >= sites * (times - order)
    assert_allclose(tail, inverse[np.ix_(late, late)], atol=1e-12)
