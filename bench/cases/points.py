"""Prediction and speed at scattered points."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import spatlat as sl
from bench.harness import Row, case, data_file, peak_bytes, versus
from bench.precipitation import smoother_mse, split
from bench.rivals import package
from spatlat._types import Array


def _by_month(figures: Array) -> str:
    return "Nov {:.3f}, Dec {:.3f}, Jan {:.3f}".format(*figures)


@case
def precipitation() -> Iterator[Row]:
    """CARMA(2, 1) + Nugget() on 500 held-out values of each month; the mean of five splits."""
    splits = [split(seed) for seed in range(5)]
    smoother = np.mean([smoother_mse(*pair) for pair in splits], axis=0)
    for transform, limit in ((None, 0.50), ("sqrt", 0.44)):
        errors, covered, times = [], [], []
        for train, test in splits:
            rows, start = ~np.isnan(test).all(axis=1), time.perf_counter()
            fit = sl.fit(sl.CARMA(2, 1) + sl.Nugget(), train, transform=transform)
            found = fit.predict(train.coords[rows])
            times.append(time.perf_counter() - start)
            (low, high), truth = found.conf_int(), test[rows]
            errors.append(((found.mean - truth) ** 2).mean())
            covered.append(((low <= truth) & (truth <= high)).sum() / 500)
        ratios, name = np.mean(errors, axis=0) / smoother, f"transform={transform}"
        yield Row(
            f"{name}: MSE over the smoother's", ratios.mean(), high=limit, note=_by_month(ratios)
        )
        by_month = np.mean(covered, axis=0)
        yield Row(f"{name}: coverage", by_month.mean(), 0.92, 0.97, _by_month(by_month))
        yield Row(f"{name}: seconds, at most", max(times), high=30)


@case
def jura() -> Iterator[Row]:
    """Cadmium from nickel and zinc, by the model with the least leave-one-out RMSE in training."""
    train, test = (pd.read_csv(data_file(f"jura_{n}.csv")) for n in ("prediction", "validation"))
    metals, axes = ["Cd", "Ni", "Zn"], ["x", "y"]
    fields = [sl.CARMA(1, 0), sl.CARMA(2, 1), sl.Matern(0.5), sl.Matern(0.5) + sl.Matern(0.5)]
    setups = {
        "cokriging": (metals, None),
        "on Ni + Zn": (["Cd"], "Ni + Zn"),
        "on log Ni + log Zn": (["Cd"], "log(Ni) + log(Zn)"),
    }
    tried = []
    for name, (values, formula) in setups.items():
        data = sl.Points.from_table(train, values, axes)
        for field in fields:
            for transform in (None, "sqrt", "log"):
                fit = sl.fit(field + sl.Nugget(), data, formula=formula, transform=transform)
                score = fit.leave_one_out().scores.loc["Cd", "rmse"]
                tried.append(
                    (score, f"{fit.model}, {name}, {transform}", fit.model, name, transform)
                )
    score, title, model, name, transform = min(tried, key=lambda entry: entry[0])
    yield Row(f"leave-one-out RMSE, best of {len(tried)}", score, note=title)
    values, formula = setups[name]
    both = pd.concat([train, test.assign(Cd=np.nan)], ignore_index=True)
    data = sl.Points.from_table(both, values, axes)
    found = sl.fit(model, data, formula=formula, transform=transform).predict(
        test.drop(columns="Cd")
    )
    errors, (low, high) = found.mean["Cd"] - test["Cd"], found.conf_int()
    yield Row("MAE", errors.abs().mean(), high=0.469)
    yield Row("RMSE", (errors**2).mean() ** 0.5, high=0.670)
    yield Row("coverage", test["Cd"].between(low["Cd"], high["Cd"]).mean())


def _exponential(count: int) -> tuple[Array, Array]:
    coords = np.random.default_rng(0).uniform(0, count**0.5, (count, 2))
    model = sl.Matern(0.5) + sl.Nugget()
    return coords, model.simulate({"range": 10, "sigma2": 1, "nugget": 0.1}, coords, seed=1)


@case
def vecchia() -> Iterator[Row]:
    """An exponential field and a nugget at 50,000 points, with 20 neighbours."""
    gpboost, (coords, values) = package("gpboost"), _exponential(50_000)
    start = time.perf_counter()
    fit = sl.fit(sl.Matern(0.5) + sl.Nugget(), sl.Points(coords, values), "vecchia", neighbors=20)
    ours, start = time.perf_counter() - start, time.perf_counter()
    rival = gpboost.GPModel(
        gp_coords=coords, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    rival.fit(y=values - values.mean())
    theirs = time.perf_counter() - start
    yield Row("times faster than GPBoost", theirs / ours, low=2, note=versus(ours, theirs))
    yield Row("range", fit.params["range"], note=f"GPBoost {np.ravel(rival.get_cov_pars())[2]:.4g}")


@case
def million() -> Iterator[Row]:
    """The three months of precipitation, predicted at a million places."""
    fit = sl.fit(sl.CARMA(2, 1) + sl.Nugget(), sl.datasets.us_precipitation(), transform="sqrt")
    axes = {"lat": np.linspace(25, 49, 1000), "lon": np.linspace(-125, -67, 1000)}
    start = time.perf_counter()
    yield Row("GB", peak_bytes(lambda: fit.predict(grid=axes)) / 1e9, high=1)
    yield Row("seconds", time.perf_counter() - start, high=15)


@case
def intervals() -> Iterator[Row]:
    """Coverage of 95% intervals in 100 fits by `vecchia`: two variables at 800 points each."""
    model = sl.CARMA(2, 1) + sl.Nugget()
    numbers = [-4, -0.6, 0.8, 0.9, 0.85, 0.1, 1, 0.5, 0.02, 0.005, 0.02, 0, 0]
    labels = [*(sl.CARMA(2, 1, nvars=2) + sl.Nugget()).labels, "const[1]", "const[2]"]
    truth, hits, held = pd.Series(numbers, labels), [], []
    for seed in range(100):
        coords = np.random.default_rng(seed).uniform(0, 18, (1300, 2))
        values = model.simulate(truth, coords, seed)
        seen = values[:1200].copy()
        seen[:400, 0] = seen[800:, 1] = np.nan
        fit = sl.fit(model, sl.Points(coords[:1200], seen), "vecchia")
        hits.append(truth.between(*fit.conf_int().T.to_numpy()))
        low, high = fit.predict(coords[1200:]).conf_int()
        held.append(np.mean((low <= values[1200:]) & (values[1200:] <= high)))
    for label, share in pd.DataFrame(hits).mean().items():
        yield Row(str(label), share)
    yield Row("predictions", float(np.mean(held)), 0.93, 0.97)
