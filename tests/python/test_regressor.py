"""The scikit-learn estimator."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
MODEL = sl.Matern(0.5) + sl.Nugget()
XY, NEW = np.split(np.random.default_rng(0).uniform(0, 10, (100, 2)), [80])
Z = MODEL.simulate({"range": 3.0, "sigma2": 1.0, "nugget": 0.05}, XY, seed=1)


@pytest.mark.parametrize("model", [MODEL, None])
def test_it_is_the_fit_or_the_fill(model):
    points = sl.Points(XY, Z)
    expected = sl.fit(model, points).predict(NEW) if model else sl.fill(points, at=NEW)
    regressor = pickle.loads(pickle.dumps(clone(sl.KrigingRegressor(model)).fit(XY, Z)))
    mean, std = regressor.predict(NEW, return_std=True)
    np.testing.assert_allclose([mean, std], [np.ravel(expected.mean), np.ravel(expected.std)])


def test_a_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), sl.KrigingRegressor())
    choices = {"krigingregressor__model": [sl.Nugget(), MODEL]}
    search = GridSearchCV(pipeline, choices, cv=3, error_score="raise").fit(XY, Z)
    assert search.best_index_ == 1
    assert search.predict(NEW).shape == (20,)


def test_degrees_and_a_constant():
    places = pd.DataFrame(XY + 50, columns=["lat", "lon"])
    expected = sl.fit(MODEL, sl.Points(places, Z, lonlat=True)).predict(places + 0.1).mean
    found = sl.KrigingRegressor(MODEL).fit(places, Z).predict(places + 0.1)
    np.testing.assert_allclose(found, np.ravel(expected))
    assert (sl.KrigingRegressor().fit(XY, 0 * Z + 4).predict(NEW) == 4).all()


def test_the_checks_fail_only_for_more_than_three_features():
    for found in check_estimator(sl.KrigingRegressor(MODEL), on_fail=None, on_skip=None):
        if found["status"] == "failed":
            error = found["exception"]
            assert "one to three" in f"{error} {error.__cause__}", found["check_name"]


def test_scikit_learn_is_optional():
    code = """
import sys
from spatlat import *
import spatlat
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
spatlat.KrigingRegressor
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'pip install ".[sklearn]"' in done.stderr
