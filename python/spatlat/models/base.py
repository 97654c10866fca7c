"""What every model, and every model of a grid, offers."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatlat._progress import working
from spatlat._types import Array, Params, Seed
from spatlat.errors import ModelError
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.sums import SumLaw
from spatlat.models.law import Law, as_points, checked_shape
from spatlat.models.points.law import PointLaw

L_co = TypeVar("L_co", bound=Law, covariant=True)


class Model:
    """A family of distributions. Models hold no parameter values and never change."""

    _law: Law

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the parameters, in the order that results list them."""
        return self._law.labels


class GridModel(Model):
    """A stationary field on a lattice."""

    _law: GridLaw

    @property
    def ndim(self) -> int:
        return self._law.ndim

    def __add__(self, other: "GridModel") -> "GridModel":
        """The sum of two independent fields."""
        return Sum(self, other) if isinstance(other, GridModel) else NotImplemented

    def is_stationary(self, params: Params) -> bool:
        """Whether the parameters define a stationary field."""
        return self._law.stationary(self._law.theta(params))

    def spectral_density(self, params: Params, omega: ArrayLike) -> Array:
        """f at `omega[..., d]`, scaled so that its integral over [−π, π]^d is the variance."""
        points = as_points(omega, "omega", self.ndim)
        law = self._law.in_ndim(points.shape[-1])
        return law.density(law.valid_theta(params), points) / (2 * np.pi) ** law.ndim

    def autocovariance(self, params: Params, lags: ArrayLike) -> Array:
        """The covariance of two cells that lie `lags[..., d]` apart."""
        points = as_points(lags, "lags", self.ndim)
        law = self._law.in_ndim(points.shape[-1])
        return law.covariance(law.valid_theta(params), points)

    def fisher_information(self, params: Params) -> pd.DataFrame:
        """The Gaussian information about the parameters in one cell of a large grid."""
        information = self._law.information(self._law.valid_theta(params))
        return pd.DataFrame(information, index=list(self.labels), columns=list(self.labels))

    @working("simulating")
    def simulate(self, params: Params, shape: int | Sequence[int], seed: Seed = None) -> Array:
        """A window of the stationary field, with no wrap-around. Its mean is `const`, or zero.

        Matérn models and their sums also take a table of coordinates in place of `shape`.
        """
        if len(getattr(shape, "shape", ())) == 2 or hasattr(shape, "to_crs"):
            values = PointLaw(self, [self._law]).simulate(params, shape, seed)
            return values[:, 0] if values.shape[1] == 1 else values
        shape = checked_shape(shape)
        law = self._law.in_ndim(len(shape))
        draw = law.sampler(law.valid_theta(params), shape)
        return draw(np.random.default_rng(seed)) + float(params.get("const", 0.0))


class Sum(GridModel):
    """What `a + b` makes. Labels that would clash get the number of their component: `2.range`."""

    _law: SumLaw

    def __init__(self, *terms: GridModel) -> None:
        self._law = SumLaw(self, [term._law for term in terms])

    @property
    def components(self) -> tuple[GridModel, ...]:
        return tuple(part.model for part in self._law.components)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))


class _Face(Protocol[L_co]):
    @property
    def _law(self) -> L_co: ...


def law_of(model: _Face[L_co]) -> L_co:
    """The one way from a model to its mathematics, for the rest of the package."""
    if not isinstance(model, Model):
        raise ModelError(
            f'The first argument must be a model, such as sl.SAR("rook"), not {type(model)}.'
        )
    return model._law
