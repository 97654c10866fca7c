"""Figures of every model, method and kind of data, so that no change moves one unnoticed.

They show that a result is unchanged, not that it is right: other tests do that. After a change that
is meant to move some, `python tests/python/test_pinned.py NAME ...` records those again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import spatlat as sl
from cases import CASES, PAIR
from reference import punch

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
FILE = Path(__file__).with_name("pinned.json")

RNG = np.random.default_rng(0)
SHAPE = 18, 20
Z = RNG.normal(size=SHAPE)
MATERN = sl.Matern(0.5) + sl.Nugget()
ROUGH = {"range": 3, "sigma2": 1, "nugget": 0.3}
FIELD = 8 + MATERN.simulate(ROUGH, SHAPE, 1)
AT = RNG.uniform(0, 18, (260, 2))
HEIGHT = RNG.normal(size=260)
POINTS = sl.Points(AT, 8 + MATERN.simulate(ROUGH, AT, 2) + 0.5 * HEIGHT)
PAIRED = sl.Points(AT[:110], np.column_stack([POINTS.values[:110, 0], FIELD.ravel()[:110]]))
SERIES = 9 + CASES["ar"].simulate((120, 4), 3)
PLACES = RNG.uniform(size=(4, 2))
ROOK = sl.lattice_weights(SHAPE, standardize=True)
NEAREST = np.zeros((260, 260))
np.put_along_axis(NEAREST, np.linalg.norm(AT[:, None] - AT, axis=2).argsort()[:, 1:5], 0.25, 1)
WIDE = sl.lattice_weights((36, 40), standardize=True)

GRID_METHODS = {
    "sar": "interior guyon exact vecchia debiased tiles robinson taper whittle circulant "
    "kent_mardia finite modified",
    "car": "guyon exact circulant finite pseudo coding moments",
    "ar": "yule_walker interior",
    "ma": "exact moments modified whittle debiased",
    "arma": "exact robinson",
    "product": "exact interior",
    "untied": "interior",
    "spectral": "exact whittle",
}


BOTH_WAYS = "matern", "ma exact", "points exact", "points carma"


def grid(name, share=0.0):
    return punch(9 + CASES[name].simulate(SHAPE, 4), share)


def calls():
    """Each is a model, data and options."""
    found = {
        f"{name} {method}": (CASES[name].model, grid(name), {"method": method})
        for name, methods in GRID_METHODS.items()
        for method in methods.split()
    }
    sar, car, z = sl.SAR(), sl.CAR(), {"exog": {"z": Z}}
    for method in ("auto", "guyon", "exact", "debiased", "finite"):
        found[f"gaps {method}"] = sar, grid("sar", 0.06), {"method": method}
    for method in ("auto", "interior", "vecchia", "finite"):
        found[f"covariate {method}"] = sar, grid("sar", 0.03) + Z, {"method": method, **z}
    for cov_type in ("robust", "hessian", "cluster"):
        found[cov_type] = sl.SAR(PAIR), grid("ar"), {"cov_type": cov_type}
    height, gappy = {"exog": {"height": HEIGHT}}, sl.Panel(punch(SERIES, 0.05), PLACES)
    found |= {
        "car gaps": (car, grid("car", 0.06), {}),
        "car fixed": (car, grid("car"), {"fixed": {"ar[0,1]": 0.1, "const": 9}}),
        "sar log": (sar, grid("sar", 0.03), {"transform": "log"}),
        "sar trend": (sar, CASES["sar"].simulate((520, 520), 0), {"formula": "row"}),
        "sar 3d": (sl.SAR(ndim=3), CASES["product_3d"].simulate((7, 8, 9)), {}),
        "matern": (MATERN, punch(FIELD, 0.05), {}),
        "matern reml": (MATERN, FIELD + Z, {"method": "exact", "reml": True, **z}),
        "matern vecchia": (sl.Matern(anisotropic=True), FIELD, {"method": "vecchia"}),
        "matern debiased": (MATERN, FIELD, {"method": "debiased"}),
        "points exact": (MATERN, POINTS, height),
        "points reml": (MATERN, POINTS, {"reml": True, **height}),
        "points vecchia": (MATERN, POINTS, {"method": "vecchia", "transform": "sqrt"}),
        "points whittle": (MATERN, POINTS, {"method": "whittle"}),
        "points robust": (MATERN, POINTS, {"cov_type": "robust", "fixed": {"range": 3}}),
        "points stretched": (sl.Matern(0.5, anisotropic=True), POINTS, {}),
        "points carma": (sl.CARMA(1, 0) + sl.Nugget(), PAIRED, {}),
        "panel": (sl.SiteAR(2), sl.Panel(SERIES), {}),
        "panel tied": (sl.SiteAR(1, 2, 1, "all"), sl.Panel(SERIES, PLACES), {"formula": "time"}),
        "panel gaps": (sl.SiteAR(1, 2, 0), gappy, {"transform": "log"}),
        "panel robust": (sl.SiteAR(1, 0, 0), sl.Panel(SERIES), {"cov_type": "robust"}),
    }
    for kind in (sl.SpatialLag, sl.SpatialError):
        wide = kind(WIDE).simulate({"rho": 0.6, "sigma2": 1, "const": 2}, 0)
        found |= {
            f"{kind.__name__} rook": (kind(ROOK), FIELD + Z, z),
            f"{kind.__name__} nearest": (kind(NEAREST), POINTS.values[:, 0], height),
            f"{kind.__name__} fixed": (kind(ROOK), FIELD, {"fixed": {"sigma2": 1}}),
            f"{kind.__name__} large": (kind(WIDE), wide, {}),
        }
    for name, (model, data, options) in found.copy().items():
        if name in BOTH_WAYS:
            found[f"{name}, by default"] = model, data, options
        if name != "covariate auto":
            found[name] = model, data, {"reml": False} | options
    return found


CALLS = calls()
#: Fits whose profile, ratio test and bootstrap are pinned too.
INFERRED = "sar interior", "sar taper", "ma exact", "car gaps", "points vecchia", "panel tied"


def figures(name):
    model, data, options = CALLS[name]
    res = sl.fit(model, data, **options)
    found = {"params": res.params, "bse": res.bse, "llf": res.llf, "nobs": res.nobs}
    found["warnings"] = len(res.warnings)
    if hasattr(res, "impacts"):
        found["impacts"] = res.impacts()
    elif isinstance(data, sl.Panel):
        ahead = res.predict(2)
        found |= {"mean": ahead.mean, "std": ahead.std}
    elif isinstance(data, sl.Points):
        exog = {"height": HEIGHT[:3]} if "exog" in options else None
        near = res.predict(AT[:3] + 0.3, exog=exog)
        found |= {"mean": near.mean, "std": near.std}
    elif np.isnan(data).any():
        filled, gaps = res.predict(), np.isnan(data)
        found |= {"mean": filled.mean[gaps][:3], "std": filled.std[gaps][:3]}
    if name in INFERRED:
        first = res.params.index[0]
        found["ratio"] = res.lr_test({first: res.params[first] + 2 * res.bse[first]}).statistic
        found["fit"] = res.goodness_of_fit().statistic
        found["bootstrap"] = res.conf_int(0.2, "bootstrap", draws=10, seed=0)
        if not isinstance(data, sl.Panel):
            found["profile"] = res.conf_int(method="profile").iloc[:2]
    return {key: np.ravel(x).tolist() for key, x in found.items()}


@pytest.mark.parametrize("name", CALLS)
def test_the_figures_are_as_recorded(name):
    wanted, found = json.loads(FILE.read_text())[name], figures(name)
    assert list(found) == list(wanted)
    for key in wanted:
        # The ends of a profile are sought only to a ten-thousandth of its width.
        slack = 1e-4 if key == "profile" else 1e-6
        np.testing.assert_allclose(found[key], wanted[key], slack, slack / 100, err_msg=key)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sl.FitWarning)
    pinned = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name in sys.argv[1:] or CALLS:
        pinned[name] = {k: [float(f"{x:.10g}") for x in v] for k, v in figures(name).items()}
    lines = [f" {json.dumps(name)}: {json.dumps(pinned[name])}" for name in CALLS]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
