"""A model, bound to data and to the user's choices."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from spatlat._types import Array, Sampler
from spatlat.data.design import Design
from spatlat.data.origin import Data, like
from spatlat.data.transform import Transform
from spatlat.engine.estimator import Estimate, Estimator, L, Request, estimated
from spatlat.engine.gram import GramLikelihood
from spatlat.engine.regression import Regression
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError
from spatlat.models.base import Model, law_of

D = TypeVar("D", bound=Data)


@dataclass(frozen=True, eq=False)
class Problem(ABC, Generic[L, D]):
    """A subclass for each kind of data gives the little that the engine needs to know of it."""

    #: As saved fits name it.
    kind: ClassVar[str]
    #: Whether the estimates from some data can start a fit to others.
    restarts: ClassVar[bool] = True
    #: Why it cannot be posed again as a mixed model, if it cannot.
    not_mixed: ClassVar[str] = ""

    model: L
    data: D  # as given, before any transform
    spec: Spec
    design: Design | None = None  # None if the mean is a constant

    def __post_init__(self) -> None:
        self.spec.transform.check(self.data)
        if len(set(self.labels)) < len(self.labels):
            twice = next(label for label in self.mean_labels if self.labels.count(label) > 1)
            raise ModelError(
                f"Two parameters of {self.model} get one label. Rename the covariate or site in "
                f"{twice!r}."
            )
        for given in (self.spec.start, self.spec.fixed):
            self.model.refuse_unknown(given, self.mean_labels)
            for label in given.keys() & self.model.labels:
                self.model.check_value(label, given[label])

    @classmethod
    @abstractmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self: ...

    @abstractmethod
    def method(self) -> Estimator[Any]:
        """The method that the spec asks for, with its statistic drawn from the data."""

    @abstractmethod
    def sampler(self, theta: Array, beta: Array) -> Sampler:
        """Draws values on the model's scale, with the gaps of the data."""

    @abstractmethod
    def layout(self) -> dict[str, Any]:
        """What a saved fit keeps of the data. Its `checks` are a few averages, which tell whether
        data are the same."""

    @property
    def term_names(self) -> tuple[str, ...]:
        return self.design.labels if self.design else ("const",) * self.spec.mean

    @cached_property
    def mean_labels(self) -> tuple[str, ...]:
        return self.term_names

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return (*self.model.labels, *self.mean_labels)

    @cached_property
    def held(self) -> Array:
        """The coefficients of the mean that are fixed, with NaN for the rest."""
        return np.array([self.spec.fixed.get(label, np.nan) for label in self.mean_labels])

    @cached_property
    def request(self) -> Request:
        def by_position(given: dict[str, float]) -> dict[int, float]:
            return {i: given[name] for i, name in enumerate(self.model.labels) if name in given}

        spec = self.spec
        return Request(by_position(spec.start), by_position(spec.fixed), spec.cov_type)

    @cached_property
    def observed(self) -> Array:
        """[rows, variables], on the model's scale."""
        values = np.asarray(self.data.values)
        return self.spec.transform.forward(values[~np.isnan(values)].astype(float))[:, None]

    @cached_property
    def regression(self) -> Regression:
        rows = len(self.observed)
        terms = self.design.matrix if self.design else np.ones((rows, int(self.spec.mean)))
        with np.errstate(invalid="ignore"):  # infinite values are refused later
            return Regression(self.observed, terms, self.held, ["value"])

    @property
    def log_det(self) -> float:
        """The log|X′X| that the method's restricted likelihood holds."""
        return self.regression.log_det

    def estimator(self) -> Estimator[Any]:
        estimator = self.method()
        if isinstance(estimator, GramLikelihood):
            wanted = estimator.prefers_reml if self.spec.reml is None else self.spec.reml
            estimator.reml = bool(wanted and np.isnan(self.held).any())
        elif self.spec.reml:
            raise ModelError(
                f"For {self.model}, method={estimator.name!r} cannot do reml=True. On a grid or at "
                "points use 'exact' or 'vecchia'; else conf_int(method='bootstrap') corrects bias."
            )
        return estimator

    def linearised(self, theta: Array | None = None) -> Self:
        """Where some values are not Gaussian, the problem with Gaussian ones in their place: those
        that match at θ, or by default at the maximum."""
        return self

    def solved(self) -> tuple[Estimator[Any], Estimate]:
        estimator = self.estimator()
        return estimator, estimated(estimator, self.request)

    def log_jacobian(self, nobs: int) -> float:
        """What the transform adds to the likelihood of so many values, to make it the data's."""
        return nobs * self.spec.transform.mean_log_slope(self.data.values)

    @abstractmethod
    def noise(self, theta: Array, beta: Array) -> Array:
        """Innovations, for their kurtosis: NaN where unknown; only a sample, if they are many."""

    @property
    def series(self) -> int:
        """How many share the values, each with a variance of its own."""
        return 1

    def needs_refits(self, theta: Array) -> bool:
        """Whether the estimates have a bias that only simulation can tell."""
        return False

    def within_reach(self, theta: Array, index: int, limits: Array) -> Array:
        """The limits of a parameter, less any stretch where no valid model has such a value."""
        return limits

    def changed(self, **choices: Any) -> Self:
        """With other choices; the same object, and so the same caches, if they are no others."""
        if all(getattr(self.spec, name) == value for name, value in choices.items()):
            return self
        return replace(self, spec=replace(self.spec, **choices))

    def with_values(self, values: Array) -> Self:
        """With other values at the same places, on the model's scale."""
        spec = replace(self.spec, transform=Transform())
        return replace(self, data=like(self.data, values), spec=spec)

    def on_part(self, data: D, spec: Spec) -> Self:
        """For the same data with some values hidden."""
        return self.posed(self.model.model, data, spec)

    def has_data_of(self, other: Self) -> bool:
        return np.array_equal(np.asarray(self.data.values), np.asarray(other.data.values), True)

    def has_mean_of(self, other: Self) -> bool:
        """Whether restricted likelihoods can be compared."""
        ours, theirs = ([*x.design.sizes] if x.design else None for x in (self, other))
        same = self.mean_labels == other.mean_labels
        if same and ours and theirs:  # sums in another order round differently
            same = np.allclose(ours, theirs, rtol=1e-12, atol=0)
        return same and np.array_equal(np.isnan(self.held), np.isnan(other.held))

    def check_holds(self, restricted: Self) -> None:
        """Raise if it can be told, before fitting, that a problem is no special case of this."""

    def on_edge(self, restricted: Self) -> bool:
        """Whether that special case sets a variance to zero, and its test is to allow for it."""
        return False

    @classmethod
    def alike(cls, problems: Sequence[Self]) -> list[Self]:
        """The problems, set to explain the same values by one method."""
        return list(problems)

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> Any:
        """The model's law, for data that are laid out as a saved fit's were."""
        return law_of(model)

    @classmethod
    def restored(cls, model: Model, data: Any, spec: Spec, document: dict[str, Any]) -> Self:
        """As `posed`, with the data arranged as those of a saved fit."""
        return cls.posed(model, data, spec)
