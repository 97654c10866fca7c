import _thread
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl
from spatlat import _core, many, windows
from spatlat.models.base import law_of

TRUTH = {"ar[1,0]": 0.2, "ar[0,1]": 0.1, "sigma2": 2.0, "const": 5.0}


@pytest.fixture(scope="module")
def field():
    return sl.SAR().simulate(TRUTH, (96, 28), seed=0)


@pytest.fixture
def stack(field):
    return field.reshape(4, 24, 28).copy()


@pytest.fixture
def compiled_only(monkeypatch):
    monkeypatch.setattr(many, "fit", lambda *_, **__: pytest.fail("fell back on Python"))


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        return function(*args, **options)


def check_rows(table, model, grids, rtol=1e-6, **options):
    assert len(table) == len(grids)
    for (_, row), grid in zip(table.iterrows(), grids, strict=True):
        res = quietly(sl.fit, model, grid, **options)
        labels = list(res.params.index)
        errors = [f"{label}_se" for label in labels]
        assert list(table) == [*labels, *errors, "llf", "nobs", "converged", "doubtful"]
        assert_allclose(row[labels].astype(float), res.params, rtol=1e-6, atol=1e-7)
        assert_allclose(row[errors].astype(float), res.bse, rtol=rtol)
        assert_allclose(row.llf, res.llf, rtol=1e-9)
        assert (row.nobs, row.converged, row.doubtful) == (
            res.nobs,
            res.converged,
            bool(res.warnings),
        )


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (sl.SAR(), (24, 28)),
        (sl.CAR(), (24, 28)),
        (sl.SAR("queen"), (24, 28)),
        (sl.CAR("queen", tie="all"), (24, 28)),
        (sl.SAR("half_space"), (24, 28)),
        (sl.CAR([(0, 2), (0, -2)]), (24, 28)),
        (sl.CAR(ndim=1, order=2), (672,)),
        (sl.SAR(ndim=3), (8, 7, 12)),
    ],
    ids=str,
)
def test_the_compiled_fit_is_that_of_python(model, shape, stack, compiled_only):
    stack[1, ::2] = 10 - stack[1, ::2]  # moves the spectrum's peak
    stack[1:3][np.random.default_rng(0).random((2, 24, 28)) < 0.04] = np.nan
    stack[3, :3] = np.nan
    grids, method = stack.reshape(4, *shape), "guyon" if isinstance(model, sl.CAR) else "interior"
    check_rows(quietly(sl.fit_many, model, grids, method), model, grids, method=method)


@pytest.mark.parametrize("model", [sl.SAR(), sl.CAR()], ids=str)
def test_real_windows_at_the_edge(model, data_file, compiled_only):
    with np.load(data_file("modis_lst.npz")) as file:
        grids = [file["truth"][100:132, j : j + 32] + np.arange(32) for j in (0, 150, 300)]
    with pytest.warns(sl.FitWarning, match="3 of 3 grids .* at the edge of stationarity"):
        table = sl.fit_many(model, grids)
    # There the mean's variance is inverse in a distance to the edge that may be 1e-9.
    check_rows(table, model, grids, rtol=1e-2)


@pytest.mark.parametrize("model", [sl.SAR(), sl.CAR()], ids=str)
def test_auto_chooses_as_fit_does(model, field):
    rng = np.random.default_rng(1)
    grids = [field[:10, :10], field[:11, :11], field[:12, :13]]
    grids += [np.where(rng.random((15, 15)) < q, np.nan, field[:15, :15]) for q in (0.05, 0.2, 0.4)]
    check_rows(quietly(sl.fit_many, model, grids), model, grids)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sl.SAR(), {"method": "taper"}),
        (sl.SAR(), {"fixed": {"ar[0,1]": 0.1}}),
        (sl.CAR(), {"mean": False}),
        (sl.SAR(), {"formula": "1 + row", "method": "interior"}),
        (sl.SAR(sl.Stencil([(-1, 0)]) * sl.Stencil([(0, -1)])), {}),
        (sl.ARMA(ma="rook"), {"method": "whittle"}),
    ],
    ids=str,
)
def test_other_models_and_options(model, options, stack):
    grids = stack[:2] - 5
    check_rows(sl.fit_many(model, grids, **options), model, grids, **options)


def test_every_kind_of_stack(stack):
    stack = np.round(10 * stack)
    stack[0, 5, 5] = np.nan
    expected, coded = sl.fit_many(sl.SAR(), stack), np.nan_to_num(stack, nan=-999).astype("i2")
    assert set(map(str, expected.dtypes)) == {"float64", "int64", "bool"}
    labelled = xr.DataArray(coded, attrs={"_FillValue": -999})
    for same in (
        stack.astype("f4"),
        stack.astype(">f8"),
        np.asfortranarray(stack),
        np.ma.masked_equal(coded, -999),
        stack.tolist(),
        (sl.Grid(grid) for grid in stack),
        labelled,
        labelled.chunk(2),
    ):
        assert_allclose(sl.fit_many(sl.SAR(), same).astype(float), expected.astype(float), 1e-9)


def test_a_data_array_labels_the_rows_and_spaces_the_cells(stack):
    days = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-03-01"]).rename("day")
    coords = {"day": days, "y": 5.0 * np.arange(10), "x": 5.0 * np.arange(10)}
    array = xr.DataArray(stack[:3, :10, :10], coords)
    table = quietly(sl.fit_many, sl.Matern(0.5), array)
    pd.testing.assert_index_equal(table.index, days)
    check_rows(table, sl.Matern(0.5), list(array))
    assert list(quietly(sl.fit_many, sl.SAR(), array[:1], "interior").index) == [days[0]]


@pytest.mark.parametrize("method", ["auto", "interior", "whittle"])
def test_bad_grids_give_nan_and_one_warning(method, stack):
    grids = [stack[0], np.full((9, 9), np.nan), np.ones((9, 9)), np.ones((20, 20)), stack[1, 0]]
    with pytest.warns(sl.FitWarning, match="4 of 5 grids .*in 2, the grid is constant") as caught:
        table = sl.fit_many(sl.SAR(), grids, method)
    assert len(caught) == 1
    check_rows(table[:1], sl.SAR(), grids[:1], method=method)
    assert table.loc[1:, :"llf"].isna().all(axis=None)
    assert table.loc[1:, "nobs":].to_numpy().tolist() == [[0, False, True]] * 4


def test_a_faulty_call_is_refused(stack):
    for bad in (stack[0], stack[:0], [], "grids.npy", 3, {"a": stack[0]}, xr.DataArray([1.0, 2])):
        with pytest.raises(sl.DataError, match="stack"):
            sl.fit_many(sl.SAR(), bad)
    for model, options in [(stack, {}), (sl.SAR(), {"method": "best"}), (sl.SAR(), {"men": 0})]:
        with pytest.raises(sl.ModelError):
            sl.fit_many(model, stack, **options)


def test_threads_and_batches_change_nothing(field, monkeypatch):
    grids = [field[i : i + 20] for i in range(70)]
    before, first = _core.thread_count(), sl.fit_many(sl.SAR(), grids)
    monkeypatch.setattr(many, "_BATCH_GRIDS", 16)
    try:
        for count in (1, 3):
            _core.set_thread_count(count)
            pd.testing.assert_frame_equal(sl.fit_many(sl.SAR(), grids), first, check_exact=True)
    finally:
        _core.set_thread_count(before)


def test_ctrl_c_stops_the_compiled_loop(stack):
    grids, groups, finished = [stack[0]] * 200_000, law_of(sl.SAR()).filters[0].groups, []
    # A background job inherits an order to ignore the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):  # no bytecode runs between the fit and the append
        finished.extend(map(_core.fit_each, [grids], [groups], [False]))
    timer.join()
    signal.signal(signal.SIGINT, before)
    assert not finished


@pytest.mark.parametrize(
    ("model", "shape", "window", "step", "counts"),
    [
        (sl.SAR(), (96, 28), (40, 21), None, (3, 1)),
        (sl.CAR(), (96, 28), 10, (50, 9), (2, 3)),
        (sl.SAR(ndim=1), (2688,), 1000, None, (4,)),
        (sl.SAR(ndim=3), (8, 12, 28), 8, 10, (1, 1, 3)),
        (sl.SAR(sl.Stencil([(-1, 0)]) * sl.Stencil([(0, -1)])), (96, 28), 28, 60, (2, 1)),
    ],
    ids=str,
)
def test_each_window_is_a_one_pass_fit(model, shape, window, step, counts, field):
    grid = sl.Grid(field.reshape(shape), spacing=2)
    maps = quietly(sl.fit_windows, model, grid, window, step)
    widths = np.broadcast_to(window, len(shape))
    assert maps.nobs.shape == counts
    for at in np.ndindex(counts):
        low = np.multiply(at, widths // 2 if step is None else step)
        part = grid.values[tuple(map(slice, low, low + widths))]
        res = quietly(sl.fit, model, part, "guyon" if isinstance(model, sl.CAR) else "interior")
        assert list(maps.params) == list(maps.bse) == list(res.params.index)
        assert_allclose([x[at] for x in maps.params.values()], res.params, rtol=1e-6, atol=1e-7)
        assert_allclose([x[at] for x in maps.bse.values()], res.bse, rtol=1e-6)
        assert (maps.nobs[at], maps.doubtful[at]) == (res.nobs, bool(res.warnings))
        centre = [along[i] for along, i in zip(maps.coords.values(), at, strict=True)]
        assert_array_equal(centre, 2 * low + widths - 1)


def test_windows_of_a_data_array(field):
    values = field.copy()
    values[:45] = np.nan
    coords = {"band": [1], "time": pd.date_range("2020", periods=96), "x": np.arange(28, 0, -1)}
    array = xr.DataArray(values[None], coords, attrs={"units": "K"})
    array = array.assign_coords(crs=xr.DataArray(0, attrs={"GeoTransform": "0 1 0 0 0 1"}))
    with pytest.warns(sl.FitWarning, match="2 of 4 windows .*empty.*fewer than 30") as caught:
        maps = sl.fit_windows(sl.SAR(), array, 24, 24)
    assert maps.warnings == [str(warning.message) for warning in caught]
    found = maps.params["ar[1,0]"]
    assert found.dims == array.dims
    assert found.x.values.tolist() == [16.5]
    assert found.time[0] == np.datetime64("2020-01-12T12")
    assert not found.attrs
    assert not found.crs.attrs
    assert array.crs.attrs
    for mask in (found.isnull(), maps.bse["const"].isnull(), maps.doubtful, maps.nobs == 0):
        assert mask.values.ravel().tolist() == [True, True, False, False]


@pytest.mark.parametrize("loadable", [10**6, 1000, 500])
def test_windows_of_an_array_outside_memory(loadable, field, monkeypatch):
    monkeypatch.setattr(windows, "LOADABLE", loadable)
    expected = sl.fit_windows(sl.SAR(), field, 20, (70, 8)).params["ar[1,0]"]
    found = sl.fit_windows(sl.SAR(), xr.DataArray(field).chunk(25), 20, (70, 8))
    assert_allclose(found.params["ar[1,0]"], expected, rtol=1e-12)


def test_faulty_windows_are_refused(field):
    for window, step in [(0, 1), (29, 1), (8.5, 1), ((8, 8, 8), 1), (8, 0), ("8", 1), (None, 1)]:
        with pytest.raises(sl.ModelError, match=r"window|step"):
            sl.fit_windows(sl.SAR(), field, window, step)
    with pytest.raises(sl.ModelError, match="SAR or a CAR"):
        sl.fit_windows(sl.Matern(), field, 8)
    with pytest.raises(sl.ModelError, match="dimensions"):
        sl.fit_windows(sl.SAR(ndim=3), field, 8)
    with pytest.raises(sl.DataError, match="No window"):
        sl.fit_windows(sl.SAR(), field, 5, 20)


def test_the_plot_shows_the_maps_and_marks_the_doubtful(field):
    grid = field.copy()
    grid[32:48, :14] += 20 * np.arange(14)
    with pytest.warns(sl.FitWarning, match="1 of 12 windows gave doubtful"):
        maps = sl.fit_windows(sl.SAR(tie="all"), grid, (16, 14), (16, 14))
    figure = maps.plot()
    estimates, errors = figure.axes[:2]
    assert_array_equal(estimates.images[0].get_array(), maps.params["ar"])
    assert estimates.collections[0].get_offsets().tolist() == [[6.5, 39.5]]
    assert_array_equal(errors.images[0].get_array().mask, maps.doubtful)
    pyplot.close(figure)
