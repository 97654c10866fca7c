"""Estimates, their uncertainty, and the report of them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spatlat._progress import progress_bar, working
from spatlat._types import Array, Params, Seed
from spatlat.engine.fit import Fit, P, Solution
from spatlat.errors import ModelError, whole_number
from spatlat.files.writing import check_destination
from spatlat.inference.bootstrap import bootstrap_limits
from spatlat.inference.calibration import Calibration
from spatlat.inference.comparison import likelihood_ratio
from spatlat.inference.hypotheses import HypothesisTest, restrictions, wald
from spatlat.inference.intervals import Intervals
from spatlat.inference.profiles import Profile
from spatlat.inference.summary import Summary, summarise
from spatlat.models.base import Model
from spatlat.prediction.base import Prediction
from spatlat.prediction.folds import CrossValidation, Predictor, cross_validated
from spatlat.results.saving import NeedsData, document_of, write_document
from spatlat.results.terms import TermTables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spatlat.plots.charts import Chart

_index = lru_cache(maxsize=16)(pd.Index)  # building one is a tenth of the cost of a small fit


class Results(ABC):
    """A fitted model. Names follow statsmodels. It refers to the data and does not copy them."""

    def __init__(self, solution: Solution, intervals: Intervals) -> None:
        self._solution, self._intervals = solution, intervals
        #: The model that was fitted.
        self.model: Model = solution.model.model
        #: The method that was used; for `method="auto"`, the one that was picked.
        self.method: str = solution.method
        #: Whether the restricted likelihood was maximised.
        self.reml: bool = solution.reml
        #: The method's log-likelihood at the estimates, never restricted; NaN if it has none.
        self.llf: float = float(solution.llf)
        #: The number of values that the method used.
        self.nobs: int = solution.nobs
        self.converged: bool = bool(solution.converged)
        #: Reasons to doubt the fit, in plain words.
        self.warnings: list[str] = list(map(str, solution.warnings))

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self._solution.values, self._labels)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; zero for a fixed parameter."""
        return pd.Series(np.sqrt(self._solution.cov.diagonal()), self._labels)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Tests that each parameter is zero, by the means that give the default intervals."""
        return pd.Series(self._intervals.pvalues, self._labels, copy=True)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._solution.estimated

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * self._solution.estimated

    def cov_params(self) -> pd.DataFrame:
        cov, count = self._solution.cov, len(self._labels)
        if count > 30_000:
            raise ModelError(
                f"{count:,} parameters are too many for a table; use bse or wald_test."
            )
        return pd.DataFrame(
            cov if isinstance(cov, np.ndarray) else cov @ np.eye(count), self._labels, self._labels
        )

    def conf_int(
        self, alpha: float = 0.05, method: str = "auto", draws: int = 199, seed: Seed = None
    ) -> pd.DataFrame:
        """Intervals of level 1 − alpha: lower limits in column 0, upper in column 1.

        `"auto"` gives each parameter the cheapest interval that holds its level, within the valid
        region; a limit may be infinite. `"wald"` uses the standard errors alone. `"profile"`
        follows the likelihood for all the model's own parameters, and is Wald's for the mean.
        `"bootstrap"` refits `draws` simulations, and so also corrects a method's bias.
        """
        if not 0 < alpha < 1:
            raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        if method not in ("auto", "wald", "profile", "bootstrap"):
            raise ModelError(f"method must be auto, wald, profile or bootstrap, not {method!r}.")
        if method == "auto":
            return pd.DataFrame(self._intervals.limits(alpha), self._labels)
        limits = Calibration.wald(self._solution).limits(alpha)
        if method != "wald":
            limits = self._other_limits(limits, alpha, method, draws, seed)
        return pd.DataFrame(limits, self._labels)

    @working("testing")
    def wald_test(self, hypothesis: str | Sequence[str], use_f: bool = False) -> HypothesisTest:
        """Test linear restrictions, such as `"ar[1,0] = ar[0,1]"` or `"ar[1,1] = ar[1,-1] = 0"`.

        Restrictions on the mean alone get Kenward and Roger's F. Otherwise the statistic is χ², or
        with `use_f` the regression's F. With clusters it is always F.
        """
        solution, count = self._solution, len(self._solution.model.labels)
        rows = restrictions(hypothesis, solution.labels)
        test = wald(rows, solution.values, solution.cov)
        if np.isfinite(solution.df):
            return HypothesisTest(test.statistic / test.df, test.df, solution.df)
        if not use_f:
            on_mean = not rows[:, :count].any()
            return self._intervals.of_mean(test, rows[:, count:-1]) if on_mean else test
        spare = self.nobs - int(
            np.count_nonzero(self.bse.drop(["sigma2", "const"], errors="ignore"))
        )
        return HypothesisTest(test.statistic / test.df * spare / self.nobs, test.df, spare)

    @working("summarising")
    def summary(self) -> Summary:
        """The table of estimates, with any warnings: text that a notebook shows as HTML."""
        facts = self._facts()
        facts["Method"] = (
            self.method + ", by REML" * self.reml + " (did not converge)" * (not self.converged)
        )
        if np.isfinite(self.llf) and "Log-likelihood" not in facts:
            facts["Log-likelihood"] = f"{self.llf:.2f}  (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
        facts["Intervals"] = self._intervals.describe()
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int()]
        return summarise(repr(self.model), facts, pd.concat(columns, axis=1), self._doubts)

    @working("plotting")
    def plot(self) -> "Figure":
        """The data, their correlation and spectrum against the model's, and the innovations."""
        from spatlat.plots.charts import figure

        return figure(self._charts())

    @working("writing the report")
    def report(
        self,
        path: str | os.PathLike[str],
        prediction: Prediction | None = None,
        *,
        title: str | None = None,
    ) -> None:
        """Write one HTML page with the warnings, the table, the plots and any prediction."""
        if not isinstance(prediction, Prediction | None):
            raise ModelError("prediction must be what predict() or fill() returns.")
        check_destination(Path(path))
        sections, warnings = {}, self._doubts
        if prediction is not None:
            sections["Prediction"] = prediction._charts()
            warnings = list(dict.fromkeys(warnings + prediction.warnings))
        self._write_report(path, title, sections, warnings)

    def _write_report(
        self, path: str | os.PathLike[str], title: str | None, more: Any, warnings: list[str]
    ) -> None:
        """`more` holds the charts of any further sections, by heading."""
        from spatlat.results.report import write_report

        sections, own = {"Does the model fit?": self._charts()} | more, self._solution.model.labels
        labels = own, self._solution.labels[len(own) :]
        title = "A spatial fit" if title is None else str(title)
        write_report(path, title, self.summary(), labels, warnings, sections)

    @working("saving")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its estimates as JSON, without the data. `load` reads them."""
        write_document(self._document(), path)

    def __repr__(self) -> str:
        shown = self.params if len(self.params) <= 200 else self.params[:12]
        values = ", ".join(f"{label}={value:.4g}" for label, value in shown.items())
        values += ", ..." * (len(shown) < len(self.params))
        return f"<Results of {self.model} by {self.method}: {values}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _doubts(self) -> list[str]:
        return self.warnings + self._intervals.calibration.doubts

    @property
    def _labels(self) -> pd.Index:
        return _index(self._solution.labels).view()

    @abstractmethod
    def _other_limits(
        self, wald: Array, alpha: float, method: str, draws: int, seed: Seed
    ) -> Array:
        """By a method that needs the data."""

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """The lines of the summary that describe the data."""

    @abstractmethod
    def _charts(self) -> "list[Chart]":
        """What `plot` and `report` show. Import them late, since they load matplotlib."""

    @abstractmethod
    def _document(self) -> dict[str, Any]: ...


class FitResults(Results, TermTables, Generic[P]):
    """What any fit offers while it has its data."""

    def __init__(self, fit: Fit[P], intervals: Intervals | None = None) -> None:
        super().__init__(fit.solution, intervals or Intervals(fit.solution, fit))
        self._fit: Fit[P] = fit
        self._problem = fit.problem

    @working("testing")
    def lr_test(self, restricted: "Results | Params") -> HypothesisTest:
        """The likelihood-ratio test against a nested fit, or against fixed values by label.

        Both are fitted by this fit's method, to the values that both can use. A REML fit is tested
        by REML if the two have the same mean, and by ML if not.
        """
        problem = self._problem
        if isinstance(restricted, FitResults):
            return likelihood_ratio(self._fit, restricted._problem)
        if isinstance(restricted, Results):
            raise NeedsData.by("A likelihood-ratio test")
        fixed = problem.spec.fixed | problem.model.numbers(restricted, "restricted")
        return likelihood_ratio(
            self._fit, replace(problem, spec=replace(problem.spec, fixed=fixed))
        )

    @working("validating")
    def cross_validate(
        self, folds: int = 10, blocks: bool = False, seed: Seed = 0
    ) -> CrossValidation:
        """Hold out each of `folds` parts of the data, and score its prediction from the others.

        All the parameters are fitted again for each fold, starting from these estimates. The values
        at one place are held out together. With `blocks`, each fold is a compact area, which tests
        predictions far from any data. Detection limits are not scored.
        """
        return cross_validated(self._fit, self._predictor(), folds, blocks, seed)

    def _predictor(self) -> Predictor:
        """How this kind of data predicts what was held out."""
        raise ModelError(
            "This kind of fit predicts no values, so it cannot be cross-validated; compare models "
            "by their aic, or with lr_test."
        )

    @working("finding intervals")
    def _other_limits(
        self, wald: Array, alpha: float, method: str, draws: int, seed: Seed
    ) -> Array:
        if method == "bootstrap":
            return bootstrap_limits(self._fit, alpha, draws, seed)
        free = np.flatnonzero(self._problem.request.free(len(self._fit.theta)))
        for i in progress_bar("profiles", len(free), True, free):
            wald[i] = Profile(self._fit, i).limits(-ndtri(alpha / 2))
        return wald

    def _simulated(self, seed: Seed, draws: int | None) -> Array:
        """Draws of the problem's sampler, on the data's scale."""
        count = 1 if draws is None else whole_number("draws", draws, 1, 10**6)
        draw = self._problem.sampler(self._fit.theta, self._fit.beta)
        rng = np.random.default_rng(seed)
        values = self._problem.spec.transform.back(np.array([draw(rng) for _ in range(count)]))
        return values[0] if draws is None else values

    def _facts(self) -> dict[str, str]:
        facts, spec = self._describe(), self._problem.spec
        if spec.transform.name:
            facts["Transform"] = spec.transform.name
        if spec.transform.bounds:
            facts["Bounds"] = str(spec.transform.bounds)
        if spec.cov_type != "gaussian":
            facts["Standard errors"] = spec.cov_type
        return facts

    def _document(self) -> dict[str, Any]:
        return document_of(self._solution, self._problem, self._facts(), self._intervals.record())

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """The facts that are peculiar to the kind of data."""


class SavedResults(Results):
    """A fit that was loaded without its data."""

    def __init__(self, solution: Solution, intervals: Intervals, document: dict[str, Any]) -> None:
        super().__init__(solution, intervals)
        self._saved = document

    def __getattr__(self, name: str) -> Any:
        tables = "anova", "means", "differences", "sed", "lsd", "heritability"
        others = "resid", "innovations", "predict", "simulate", "lr_test", "goodness_of_fit"
        if name in (*tables, *others, "cross_validate"):
            raise NeedsData.by(name)
        raise AttributeError(f"A fit that was loaded without its data has no {name!r}.")

    def _charts(self) -> Any:
        raise NeedsData.by("A plot")

    def _other_limits(self, wald: Array, alpha: float, method: str, *_: Any, **__: Any) -> Array:
        raise NeedsData.by(f"method={method!r}")

    def _facts(self) -> dict[str, str]:
        return self._saved["facts"].copy()

    def _document(self) -> dict[str, Any]:
        return self._saved
