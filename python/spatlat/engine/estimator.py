"""What every method takes and returns."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from spatlat._types import Array
from spatlat.engine.sensitivity import slopes
from spatlat.errors import ModelError, OfEstimates
from spatlat.models.law import Domain, Law

L = TypeVar("L", bound=Law)


@dataclass(frozen=True)
class Request:
    """The choices that apply to any method. Parameters go by their position in the model."""

    start: dict[int, float] = field(default_factory=dict)
    fixed: dict[int, float] = field(default_factory=dict)
    cov_type: str = "gaussian"

    def free(self, count: int) -> Array:
        return np.array([i not in self.fixed for i in range(count)], dtype=bool)

    def impose(self, phi: Array) -> Array:
        """A copy of φ with the given starts and fixed values in place."""
        given = self.start | self.fixed
        return np.array([given.get(i, value) for i, value in enumerate(phi)])


class Correction(NamedTuple):
    """What a method adds to the least-squares mean, in the basis of the problem's regression."""

    shift: Array
    cov: Array  # given θ
    #: [shifts, θ]: how an error in θ carries into the shift, where it does.
    coupling: Array | None = None


@dataclass
class Estimate:
    theta: Array
    cov: Any  # zero in the rows and columns of fixed parameters
    llf: float = np.nan  # NaN if the method has no likelihood
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    df: float = np.inf  # the degrees of freedom of `cov`, for t and F tests
    #: The mean: as a correction, or else as its coefficients and their covariance.
    correction: Correction | None = None
    mean: tuple[Array, Array] | None = None


class Estimator(ABC, Generic[L]):
    """A method, with the statistic that it has drawn from the data.

    A subclass's constructor makes the pass over the data, and takes the method's options as
    keywords with defaults.
    """

    name: ClassVar[str]
    cov_types: ClassVar[tuple[str, ...]] = ("gaussian", "robust")
    #: The method whose likelihood has the same maximum, if this one has none to search.
    stand_in: ClassVar[str | None] = None

    model: L
    #: The number of values that the method uses.
    nobs: int
    reml = False

    @abstractmethod
    def estimate(self, request: Request) -> Estimate: ...

    @abstractmethod
    def domains(self) -> list[Domain]:
        """Where each of the model's parameters may lie."""

    def loglike(self, theta: Array) -> float:
        """What the method maximises; −inf outside the valid region."""
        raise ModelError(f"method={self.name!r} maximises no likelihood.")

    def refusal(self, theta: Array) -> ModelError:
        """The error for parameters at which there is no likelihood."""
        return ModelError(
            f"method={self.name!r} has no likelihood at these parameters: they must make "
            f"{self.model} stationary, with a positive spectrum."
        )

    def mean_cov(self, theta: Array) -> Array:
        """What the covariance of the mean would be at θ; a `ModelError` if that cannot be had."""
        raise ModelError(f"method={self.name!r} has no formula for the variance of the mean.")

    def mean_slopes(self, theta: Array, cov: Array, request: Request) -> Array:
        """`mean_cov`, then its `slopes`."""
        centre, moves = slopes(self.mean_cov, theta, cov)
        return np.concatenate([centre[None], moves])

    def left_out(self, theta: Array) -> Array | float:
        """The variance that the standard errors are known to omit, as a share of their own."""
        return 0.0

    def doubts(self, estimate: Estimate) -> list[str]:
        """The reasons for doubt that are peculiar to the model or the method."""
        return []

    def widest_errors(self, theta: Array) -> Array:
        """Standard errors beyond these would only mislead."""
        return 1e3 * np.maximum(np.abs(theta), [domain.unit for domain in self.domains()])


class Peak(NamedTuple):
    theta: Array
    height: float  # of `loglike`
    converged: bool


class Likelihood(Estimator[L]):
    """A method that maximises `loglike`. Profiles, ratio tests and MCMC need nothing more."""

    #: Whether it is the likelihood of the values themselves, with the mean fitted by it.
    is_true: ClassVar[bool] = False
    #: False if `estimate` stops short of the maximum on purpose.
    reaches_peak: ClassVar[bool] = True
    #: False if a search is too dear to repeat for the default intervals, however few the values.
    is_quick = True

    @abstractmethod
    def maximise(self, request: Request) -> Peak: ...

    @abstractmethod
    def implied_cov(self, theta: Array, request: Request) -> Any:
        """The covariance that the curvature implies, were this a true Gaussian likelihood."""

    def coarse(self, tolerance: float) -> Self:
        """The same, but its searches may leave this much of the height ungained."""
        return self

    def quick_loglike(self, theta: Array) -> float:
        """`loglike`, only as accurately as the last search needed it."""
        return self.loglike(theta)


def estimated(estimator: Estimator[Any], request: Request) -> Estimate:
    if request.cov_type not in estimator.cov_types:
        raise ModelError(
            f"For {estimator.model}, method={estimator.name!r} takes cov_type "
            f"{', '.join(estimator.cov_types)}, not {request.cov_type!r}."
        )
    return estimator.estimate(request)


@cache
def options_of(method: type) -> list[str]:
    arguments = inspect.signature(method).parameters.values()
    return [x.name for x in arguments if x.default is not x.empty and x.kind != x.KEYWORD_ONLY]


def check_options(method: Any, options: Collection[str]) -> None:
    if options and (unknown := set(options) - set(options_of(method))):
        shown = ", ".join(name for name in options_of(method) if name != "within")
        offered = f"its options are {shown}" if shown else "it has none"
        raise ModelError(f"method={method.name!r} has no option {min(unknown)!r}; {offered}.")


def review(estimator: Estimator[Any], estimate: Estimate, free: int) -> None:
    """Add the warnings, and blank the variances that would only mislead."""
    doubts, cov = estimator.doubts(estimate), estimate.cov
    if isinstance(cov, np.ndarray):
        hopeless = ~(np.sqrt(np.abs(np.diag(cov))) <= estimator.widest_errors(estimate.theta))
        if hopeless.any():
            doubts.append(
                OfEstimates(
                    "The information is singular, or nearly so: the data cannot identify "
                    f"{', '.join(np.array(estimator.model.labels)[hopeless])}, whose standard "
                    "errors are left unknown. Tie or fix some parameters, or use a simpler model."
                )
            )
            cov[hopeless] = cov[:, hopeless] = math.nan
        if estimator.nobs < 10 * free:
            doubts.append(
                f"Only {estimator.nobs} values were used, so the standard errors are rough."
            )
    if not estimate.converged:
        doubts.append(
            OfEstimates(
                f"The search did not converge, so these are not the {estimator.name} estimates. "
                "Try start=, another method or a simpler model."
            )
        )
    estimate.warnings[:0] = dict.fromkeys(doubts)
