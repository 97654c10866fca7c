"""Formulas with a left side, tables as data, and terms that keep the constants of the fit."""

import numpy as np
import pandas as pd
import pytest

import spatlat as sl

RNG = np.random.default_rng(0)
SOIL = pd.DataFrame(RNG.uniform(1, 9, (70, 4)), columns=["x", "y", "zinc", "lead ppm"])
SOIL["class"] = RNG.choice(list("abc"), 70)
SOIL["yield"] = np.exp(np.sin(SOIL["x"]) + 0.1 * SOIL["zinc"] + 0.2 * RNG.normal(size=70))
KNOWN, NEW = SOIL[:50], SOIL[50:].drop(columns="yield")
MODEL, HELD = sl.Matern(0.5), {"fixed": {"range": 2.0}}
XY = {"coords": ["x", "y"], **HELD}


def trial():
    row, col = np.indices((8, 12)).reshape(2, -1)
    table = pd.DataFrame({"row": row, "col": col, "gen": np.resize(list("ABCDE"), 96)})
    table["yield"] = sl.datasets.wheat()[:8, :12].ravel()
    return table.assign(dose=np.cos(7.0 * row * col))


@pytest.mark.parametrize(
    ("typed", "by_hand"),
    [
        ("I(center(zinc) * center(zinc))", lambda z, own: (z - own.mean()) ** 2),
        ("I(center(zinc) * center(zinc) * center(zinc))", lambda z, own: (z - own.mean()) ** 3),
        ("I(zinc - zinc.mean())", lambda z, own: z - own.mean()),
        ("{zinc / np.max(zinc)}", lambda z, own: z / own.max()),
        ("I((zinc - min(zinc)) / zinc.std())", lambda z, own: (z - own.min()) / own.std()),
        ("I(1.0 * (zinc > np.median(zinc)))", lambda z, own: 1.0 * (z > own.median())),
        ("I(zinc / zinc.size)", lambda z, own: z / 50),
    ],
)
def test_a_term_keeps_the_constants_of_the_fit(typed, by_hand):
    res = sl.fit(MODEL, KNOWN, formula=f"yield ~ {typed}", **XY)
    tables = [table.assign(z=by_hand(table["zinc"], KNOWN["zinc"])) for table in (KNOWN, NEW[:3])]
    plain = sl.fit(MODEL, tables[0], formula="yield ~ z", **XY)
    assert res.params.index[-1] == typed.strip("{}")
    np.testing.assert_allclose(res.predict(NEW[:3]).mean, plain.predict(tables[1]).mean)


@pytest.mark.parametrize("term", ["zinc.rank()", "np.cumsum(zinc)", "I(zinc - zinc[::-1].values)"])
def test_a_term_that_needs_the_other_rows_is_fitted_but_not_predicted(term):
    res = sl.fit(MODEL, KNOWN, formula=f"yield ~ {term}", **XY)
    with pytest.raises(sl.DataError, match=r"depends on the other rows.*center"):
        res.predict(NEW)


def test_keywords_and_odd_names_work_on_both_sides():
    table = KNOWN.rename(columns={"class": "kind", "lead ppm": "lead", "yield": "crop"})
    plain = sl.fit(MODEL, table, formula="sqrt(lead) ~ C(kind) + log(crop)", **XY)
    res = sl.fit(MODEL, KNOWN, formula="sqrt(`lead ppm`) ~ C(class) + log(yield)", **XY)
    assert list(res.params.index[-3:]) == ["C(class)[T.b]", "C(class)[T.c]", "log(yield)"]
    np.testing.assert_allclose(res.params, plain.params)


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_a_function_on_the_left_is_a_transform(transform):
    points = sl.Points.from_table(KNOWN, "yield", ["x", "y"])
    long = sl.fit(MODEL, points, formula="np.sqrt(zinc)", transform=transform, **HELD)
    for data, options in ((KNOWN, XY), (points, HELD)):
        res = sl.fit(MODEL, data, formula=f"{transform}(yield) ~ sqrt(zinc)", **options)
        assert res.llf == pytest.approx(long.llf)
        np.testing.assert_allclose(res.predict(NEW).mean, long.predict(NEW).mean)


def test_every_entry_point_takes_a_table(tmp_path):
    table, asked = trial(), {"formula": "yield ~ C(gen)", "axes": ["row", "col"]}
    long = sl.fit(sl.SAR(), sl.Grid.from_table(table, "yield", ["row", "col"]), formula="C(gen)")
    res = sl.fit(sl.SAR(), table.sample(frac=1, random_state=0), **asked)
    pd.testing.assert_series_equal(res.params, long.params)
    assert sl.loglike(sl.SAR(), res.params, table, "exact", **asked) == pytest.approx(res.llf)
    assert len(sl.compare([sl.SAR(), sl.SAR("queen")], table, **asked)) == 2
    res.save(tmp_path / "fit.json")
    loaded = sl.load(tmp_path / "fit.json", table, **asked)
    np.testing.assert_allclose(loaded.resid, res.resid)


def test_a_long_table_is_a_panel():
    table = trial().rename(columns={"col": "site"}).assign(t=np.arange(96) // 2, site=[0, 1] * 48)
    res = sl.fit(sl.SiteAR(1, 0, 0), table, formula="yield ~ dose", axes=["t", "site"])
    long = sl.fit(
        sl.SiteAR(1, 0, 0), sl.Panel.from_table(table, "yield", "t", "site"), formula="dose"
    )
    pd.testing.assert_series_equal(res.params, long.params)


def test_points_come_from_a_geometry_and_are_reprojected():
    geopandas = pytest.importorskip("geopandas")

    def placed(table):
        shapes = geopandas.points_from_xy(5e5 + table["x"], 6e6 + table["y"], crs=32633)
        return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=shapes)

    res = sl.fit(MODEL, placed(KNOWN), formula="yield ~ zinc", **HELD)
    plain = sl.fit(MODEL, KNOWN, formula="yield ~ zinc", **XY).predict(NEW).mean
    np.testing.assert_allclose(res.predict(placed(NEW).to_crs(4326)).mean, plain, rtol=1e-5)


def test_exog_supplies_a_formula_and_adds_nothing():
    points = sl.Points(KNOWN[["x", "y"]], KNOWN["yield"])
    res = sl.fit(MODEL, points, formula="zinc", exog=KNOWN, **HELD)
    assert list(res.params.index[2:]) == ["const", "zinc"]
    at = NEW[["x", "y"]]
    np.testing.assert_allclose(res.predict(at, exog=NEW).mean, res.predict(NEW).mean)
    with pytest.warns(sl.FitWarning, match="does not name lead"):
        both = {"zinc": KNOWN["zinc"], "lead": KNOWN["lead ppm"]}
        assert sl.fit(MODEL, points, formula="zinc", exog=both, **HELD).llf == res.llf


def test_exog_may_have_a_value_for_each_row_of_a_grid_s_table():
    table, axes = trial().sample(frac=1, random_state=1), ["row", "col"]
    apart = {"exog": table.sort_index()[["dose"]], "axes": axes}
    res = sl.fit(sl.SAR(), table.drop(columns="dose"), formula="yield ~ dose", **apart)
    whole = sl.fit(sl.SAR(), table, formula="yield ~ dose", axes=axes)
    pd.testing.assert_series_equal(res.params, whole.params)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (KNOWN, {"formula": "yeild ~ 1", **XY}, "no column 'yeild'"),
        (KNOWN, {"formula": "zinc", **XY}, "left of a formula"),
        (KNOWN, {"formula": "yield ~ zinc"}, "axes=.*coords="),
        (KNOWN, {"formula": "yield / 2 ~ 1", **XY}, "left side"),
        (KNOWN, {"formula": "log(yield) ~ 1", "transform": "sqrt", **XY}, "give one"),
        (KNOWN, {"formula": "x ~ 1", **XY}, "both the value and a position"),
        (KNOWN.to_numpy(), XY, "columns of a DataFrame"),
        (
            sl.Grid.from_table(trial(), "yield", ["row", "col"]),
            {"formula": "dose ~ 1"},
            "hold yield",
        ),
    ],
)
def test_a_mistake_is_named(data, options, cause):
    with pytest.raises((sl.DataError, sl.ModelError), match=cause):
        sl.fit(MODEL, data, **options)
