"""`sl.trial`, its command, and its report, on small simulated trials."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import linalg, stats

import spatlat as sl
from spatlat.cli import main
from spatlat.inference.hypotheses import small_sample_f
from spatlat.plots.trial import variogram

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")


def field(seed=0, rho=0.8, shape=(8, 12)):
    """Twelve varieties in four complete blocks of two rows. Variety i is worth i / 2."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.cholesky(linalg.toeplitz(rho ** np.arange(n))) for n in shape)
    table = pd.DataFrame(np.argwhere(np.ones(shape)) + 1, columns=["row", "col"])
    number = np.concatenate([rng.permutation(shape[1]) for _ in range(shape[0])])
    soil = (left @ rng.standard_normal(shape) @ right.T).ravel()
    table["rep"], table["gen"] = (table["row"] + 1) // 2, [f"V{i:02}" for i in number]
    return table.assign(**{"yield": 10 + number / 2 + soil})


def sites():
    return pd.concat([field(1).assign(site="North"), field(2)[:72].assign(site="South")])


@pytest.fixture(autouse=True)
def no_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def res():
    return sl.trial(field(), "yield", "gen")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    field().to_csv("trial.csv", index=False)

    def call(line):
        return main(line.split()), *capsys.readouterr()

    return call


def test_the_least_aic_is_kept_and_is_the_fit_by_hand(res):
    assert res.candidates["aic"].round(4).is_monotonic_increasing
    assert res.candidates.index[0].startswith(repr(res.model)) and "AR1xAR1" in repr(res.model)
    random = [label[4:-1] for label in res.params.index if label.startswith("var[")]
    call = {"formula": "yield ~ C(gen)", "axes": ["row", "col"]}
    by_hand = sl.fit(res.model, field(), random=random, **call)
    pd.testing.assert_frame_equal(res.means("gen"), by_hand.means("gen"))
    plain = sl.fit(sl.Nugget(), field(), random=["rep"], **call).sed("gen")
    assert f"{(plain / res.sed('gen')) ** 2:.0%}" in res.summary()


def test_a_field_with_no_pattern_gets_none():
    found = sl.trial(field(3, rho=0.0), "yield", "gen")
    assert repr(found.model) == "Nugget()"
    assert "Fitted trend" not in [chart.title for chart in found._charts()]


def test_a_harvested_stripe_gets_random_columns():
    table = field(rho=0.0)
    table["yield"] += np.random.default_rng(1).normal(0, 2, 13)[table["col"]]
    assert sl.trial(table, "yield", "gen").sed("gen") < 0.65


def test_columns_that_alternate_are_called_stripes(res):
    table = field(rho=0.0)
    table["yield"] += table["col"] % 2 * 3
    assert "stripes" in str(sl.trial(table, "yield", "gen").summary())
    assert "stripes" not in str(res.summary())


def test_sites_are_tested_against_one_variance_but_not_against_one_field():
    table = field(rho=0.0).assign(site=lambda x: x["col"] // 7, x=np.cos(np.arange(96)) / 3)
    table["yield"] = np.random.default_rng(0).normal(0, 1 + table["site"] / 2)

    def fit(model, **more):
        return sl.fit(model, table, formula="yield ~ C(site) * x", axes=["row", "col"], **more)

    lines = [np.polyfit(x["x"], x["yield"], 1, full=True) for _, x in table.groupby("site")]
    squares, plain = np.ravel([line[1] for line in lines]), fit(sl.Nugget())
    test = fit(sl.Nugget(), by="site").lr_test(plain)
    assert test.statistic == pytest.approx(46 * np.log(squares.mean() / squares).sum(), rel=1e-4)
    assert (test.df, test.reml, test.on_edge) == (1, True, False)
    assert fit(sl.Nugget(), by="site", random=["rep"]).lr_test(plain).on_edge
    with pytest.raises(sl.ModelError, match=r"not nested.*wald_test.*compare"):
        fit(sl.AR1xAR1(), by="site").lr_test(fit(sl.AR1xAR1()))


def test_many_restrictions_keep_the_size_of_the_f_test():
    """Sixty means in two groups, each group with its own variance on 24 degrees of freedom."""
    rng, groups = np.random.default_rng(0), np.kron(np.eye(2), np.ones(30))
    variances = rng.chisquare(24, (2, 100_000)) / 24
    wald = (rng.chisquare(30, variances.shape) / variances).sum(axis=0)
    mean = np.array([np.eye(60), *(np.diag(x) * np.sqrt(2 / 24) for x in groups)])
    test = small_sample_f(1.0, np.eye(60), mean)
    assert 0.023 < np.mean(wald * test.statistic > stats.f.isf(0.05, 60, test.df_denom)) < 0.07


def test_blocks_are_found_nested_and_named(res):
    assert "var[rep]" in res.params and "found by name" in res.summary()
    table = field().assign(Block=lambda x: (x["col"] - 1) // 4)
    assert {"var[rep]", "var[rep:Block]"} <= set(sl.trial(table, "yield", "gen").params.index)
    table.loc[0, "Block"] = np.nan
    with pytest.warns(sl.FitWarning, match="'Block' is blank for 1 "):
        assert "found by name" not in sl.trial(table, "yield", "gen", random="REP").summary()


@pytest.mark.parametrize("name", ["class", "C", "a: b", 7])
def test_names_may_be_odd_and_treatments_numbers(res, name):
    names = {"row": "ROW", "col": "Range", "yield": "Yield (t/ha)", "gen": name}
    table = field().assign(gen=lambda x: x["gen"].str[1:].astype(int)).rename(columns=names)
    found = sl.trial(table, "yield", name)
    np.testing.assert_allclose(found.means(str(name))["mean"], res.means("gen")["mean"], 1e-5)
    if name == "a: b":
        assert sl.trial(table, "yield", name, random=[name]).heritability(name) > 0.9


def test_results_pickle_and_save(res, tmp_path):
    again = pickle.loads(pickle.dumps(res))
    assert again.summary() == res.summary()
    res.save(tmp_path / "fit.json")
    pd.testing.assert_series_equal(sl.load(tmp_path / "fit.json").params, res.params)
    loaded = sl.load(tmp_path / "fit.json", field(), formula="yield ~ C(gen)", axes=["row", "col"])
    pd.testing.assert_frame_equal(loaded.means("gen"), res.means("gen"))


@pytest.mark.parametrize(
    ("change", "call", "message"),
    [
        (lambda x: pd.concat([x, x[14:15]]), {}, "row=2, col=3 is given more than once"),
        (lambda x: x, {"treatment": "genn"}, "no column 'genn'"),
        (lambda x: x, {"random": ["rep:roww"]}, "no column 'roww'"),
        (lambda x: x, {"treatment": "yield"}, "named twice"),
        (lambda x: x, {"axes": ["row"]}, "two axes"),
        (lambda x: x[:14], {}, "14 plots with a value are too few"),
        (lambda x: x[:0], {}, "too few"),
        (lambda x: x.assign(gen="A"), {}, "one treatment"),
        (lambda x: x.assign(gen=x["gen"].mask(x.index == 1)), {}, "row=1, col=2 has no 'gen'"),
        (lambda x: x.drop(columns="col"), {}, "--axes ROW COL"),
        (lambda x: x.to_numpy(), {}, "DataFrame"),
    ],
)
def test_bad_tables_are_refused(change, call, message):
    with pytest.raises(sl.DataError, match=message):
        sl.trial(change(field()), **{"value": "yield", "treatment": "gen"} | call)


def test_a_single_row_of_plots_is_a_trial():
    table = field().assign(row=1, col=np.arange(96))
    assert sl.trial(table, "yield", "gen").plot().axes


def test_the_variogram_is_that_of_every_pair():
    values = np.random.default_rng(0).standard_normal((5, 7))
    values[1, 2] = np.nan
    cells = np.argwhere(~np.isnan(values))
    lags, seen = np.abs(cells[:, None] - cells), values[~np.isnan(values)]
    squares = np.subtract.outer(seen, seen) ** 2 / 2
    for lag, gamma in np.ndenumerate(variogram(values)):
        assert gamma == pytest.approx(squares[(lags == lag).all(axis=2)].mean())


def test_each_site_is_mapped_and_an_outlier_is_named():
    table = sites()
    table.loc[table.eval("site == 'South' and row == 3 and col == 7"), "yield"] += 8
    found = sl.trial(table, "yield", "gen", by="site")
    assert "site South, row 3, col 7" in found.summary()
    assert "var[site:rep]" in found.params and "C(site)" in found.anova().index
    titles = {axes.get_title() for axes in found.plot().axes}
    assert {"yield, North", "Residual variogram, South", "Ranked means"} <= titles


def test_the_command_writes_means_and_a_report(run, res, tmp_path):
    table = field().replace({"V11": "<b>&"})
    table.to_csv("trial.csv", index=False)
    status, out, _ = run("trial trial.csv --treatment GEN -o means.csv --report trial.html")
    assert status == 0 and all(word in out for word in ("rho_row", "C(gen)", "LSD", "V00"))
    means = pd.read_csv("means.csv")
    assert list(means) == ["gen", "mean", "se", "rank"] and list(means["rank"]) == [*range(1, 13)]
    np.testing.assert_allclose(means["mean"], np.sort(res.means("gen")["mean"])[::-1], 1e-5)
    page = (tmp_path / "trial.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;" in page and "<b>" not in page and page.count("<img") == 6
    assert all(x in page for x in ("Analysis of variance", "blocks alone", "Outlying plots"))
    assert run("trial trial.csv --treatment gen -o means.csv")[0] == 2


@pytest.mark.parametrize("name", ["labels.csv", "labels.xlsx"])
def test_labels_are_kept_as_typed(run, name):
    labels = ["007", "7", "1.1", "1.10", *map(str, range(10, 17)), "999"]
    table = field().assign(gen=lambda x: [labels[int(v[1:])] for v in x["gen"]])
    (table.to_csv if name.endswith("csv") else table.to_excel)(name, index=False)
    status, out, _ = run(f"trial {name} --treatment gen --random gen -o means.csv")
    assert status == 0 and "heritability" in out
    assert sorted(pd.read_csv("means.csv", dtype=str)["gen"]) == sorted(labels)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trial.csv --treatment genn", "'genn'"),
        ("trial.csv --treatment gen --by farm", "'farm'"),
        ("sites.csv --treatment gen --value yield", "row=1, col=1 .*--by"),
        ("absent.csv --treatment gen", "Cannot read"),
        ("trial.csv --treatment gen --report absent/trial.html", "Cannot write"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, words, message):
    sites().to_csv("sites.csv", index=False)
    status, out, err = run(f"trial {words} -o means.csv")
    assert (status, out) == (2, "") and all(part in err for part in message.split(".*"))
    assert not (tmp_path / "means.csv").exists()


def test_the_other_commands_take_ar1xar1_and_random_terms(run):
    mean = "--value yield --formula C(gen) --random rep"
    status, out, _ = run(f"fit trial.csv {mean} --model ar1xar1 --nugget --json --save fit.json")
    assert status == 0 and {"rho_row", "nugget", "var[rep]"} <= set(json.loads(out)["params"])
    again = run(f"fit trial.csv {mean} --load fit.json --json --report fit.html")
    assert json.loads(again[1])["params"] == json.loads(out)["params"]
    assert "AR1xAR1()" in run(f"compare trial.csv {mean} --models ar1xar1 sar")[1]
    table = field()
    table.loc[5, "yield"] = np.nan
    table.to_csv("gaps.csv", index=False)
    assert run(f"fill gaps.csv {mean} --model ar1xar1 -o full.csv")[0] == 0
    assert pd.read_csv("full.csv")["yield"][5] == pytest.approx(field()["yield"][5], abs=1.5)
    points = f"trial.csv {mean} --coords col row --nu 0.5"
    assert run(f"simulate trial.csv {mean} --model ar1xar1 -o plots.csv")[0] == 0
    assert run(f"simulate {points} -o points.csv")[0] == 0
    assert run(f"fill {points} --cells 5 -o none.csv")[0] == 2


@pytest.mark.parametrize("kind", ["points", "regions"])
def test_mixed_fits_to_other_data_have_plots(kind):
    call = {"formula": "yield ~ C(gen)", "random": ["rep"]}
    if kind == "points":
        found = sl.fit(sl.Matern(nu=0.5) + sl.Nugget(), field(), coords=["col", "row"], **call)
    else:
        found = sl.fit(sl.SpatialError(sl.lattice_weights((8, 12))), field(), **call)
    assert found.plot().axes
