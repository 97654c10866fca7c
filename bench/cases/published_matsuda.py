"""Tables 1 and 2 of Matsuda and Yuan (2020): Whittle's estimate of a trivariate CARMA(2, 1)."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import spatlat as sl
from bench.cases.published import beside
from bench.harness import Row, case
from bench.precipitation import split
from spatlat.data.places import flattened

RUNS, PUBLISHED_RUNS = 40, 100
OPTIONS = {"taper": 0, "cutoff": 2 * np.pi}

#: Table 1's truth, mean and RMSE, then Table 2's estimate and standard error.
TABLES = pd.DataFrame(
    {
        "lambda[1]": (-3.951, -3.938, 0.325, -3.951, 0.318),
        "lambda[2]": (-0.619, -0.648, 0.083, -0.619, 0.068),
        "phi[1,1]": (0.822, 0.825, 0.027, 0.822, 0.023),
        "phi[2,2]": (0.864, 0.858, 0.145, 0.864, 0.020),
        "phi[3,3]": (0.825, 0.805, 0.069, 0.825, 0.029),
        "phi[2,1]": (1.595, 1.547, 0.204, 1.595, 0.083),
        "psi[2,1]": (0.160, 0.156, 0.033, 0.160, 0.044),
        "phi[3,1]": (1.017, 0.963, 0.163, 1.017, 0.067),
        "psi[3,1]": (0.032, 0.030, 0.033, 0.032, 0.032),
        "phi[3,2]": (0.608, 0.694, 0.293, 0.608, 0.027),
        "psi[3,2]": (0.079, 0.079, 0.096, 0.079, 0.016),
        "log sigma2[2]": (0, -0.002, 0.500, 0.879, 0.088),
        "log sigma2[3]": (0, -0.191, 0.372, -0.903, 0.114),
    },
    ["truth", "mean", "rmse", "estimate", "error"],
).T


def _fit(model: sl.CARMA, points: sl.Points) -> sl.Results:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        return sl.fit(model, points, "whittle", cov_type="robust", **OPTIONS)


def _as_published(fit: sl.Results) -> tuple[pd.Series, pd.Series]:
    """Estimates and standard errors, with each variance as the log of its ratio to the first."""
    params, errors, cov = fit.params.copy(), fit.bse.copy(), fit.cov_params()
    for label in ("sigma2[2]", "sigma2[3]"):
        pair = [label, "sigma2[1]"]
        slopes = [1, -1] / params[pair]
        params[f"log {label}"] = np.log(params[label] / params["sigma2[1]"])
        errors[f"log {label}"] = np.sqrt(slopes @ cov.loc[pair, pair] @ slopes)
    return params[TABLES.index], errors[TABLES.index]


@case
def table_1() -> Iterator[Row]:
    """Three disjoint sets of 5,000 points on 50 x 30, and a compound Poisson sheet.

    No search starts at the truth. Runs that do not converge are counted, and kept.
    """
    model, variable = sl.CARMA(2, 1, nvars=3), np.arange(15_000)[:, None] // 5000
    truth = dict(TABLES["truth"][:-2]) | {f"sigma2[{i}]": 1.0 for i in (1, 2, 3)}
    fits = []
    for run in range(RUNS):
        rng = np.random.default_rng([2020, run])
        coords = rng.uniform(0, (50, 30), (len(variable), 2))
        values = model.simulate(truth, coords, rng, sheet="poisson", intensity=4000 / 60**2)
        fit = _fit(model, sl.Points(coords, np.where(variable == range(3), values, np.nan)))
        fits.append((*_as_published(fit), fit.converged, bool(fit.warnings)))
    params, errors = (pd.DataFrame([found[i] for found in fits]) for i in (0, 1))
    for label, (true, mean, rmse) in TABLES[["truth", "mean", "rmse"]].iterrows():
        draws = params[label].to_numpy()
        spread, misses = np.sqrt(rmse**2 - (mean - true) ** 2), np.abs(draws - true)
        yield beside(f"{label}: mean", "mean", draws, mean, PUBLISHED_RUNS, spread)
        note = f"published {rmse}; median error / 0.6745 = {np.median(misses) / 0.6745:.3f}"
        yield Row(f"{label}: RMSE", float(np.sqrt(np.mean(misses**2))), note=note)
        covered = float(np.mean(misses <= 1.959964 * errors[label]))
        yield Row(f"{label}: coverage", covered, note=f"median s.e. {errors[label].median():.3f}")
    yield Row("share not converged", 1 - float(np.mean([found[2] for found in fits])))
    yield Row("share with a warning", float(np.mean([found[3] for found in fits])))


@case
def table_2() -> Iterator[Row]:
    """US precipitation, in units of 100 km. The paper gives neither its split nor its projection.

    Its standard errors leave out Ω₂ and Π, and it says that they are too small.
    """
    train = split(0)[0]
    points = sl.Points(flattened(train.coords, True) / 100, train.values)
    params, errors = _as_published(_fit(sl.CARMA(2, 1) + sl.Nugget(), points))
    for label, (estimate, error) in TABLES[["estimate", "error"]].iterrows():
        note = f"s.e. {errors[label]:.3f}; published {estimate} ({error})"
        yield Row(str(label), params[label], note=note)
