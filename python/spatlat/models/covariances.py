"""Models of grids that are given by a covariance or a spectral density."""

from collections.abc import Callable, Mapping, Sequence

from numpy.typing import ArrayLike

from spatlat._types import Array, Params, Seed
from spatlat.data.grid import checked_spacing
from spatlat.errors import ModelError
from spatlat.models.base import GridModel
from spatlat.models.grids.matern import MaternLaw
from spatlat.models.grids.separable import SeparableLaw
from spatlat.models.grids.spectral import SpectralLaw
from spatlat.models.grids.sums import NuggetLaw
from spatlat.models.law import checked_shape


class Matern(GridModel):
    """Correlation is a function of sqrt(2 nu) r / range, so `nu=0.5` gives exp(−r / range).

    Distances are in the units of the grid's spacing, and `sigma2` is the variance.

    Parameters
    ----------
    nu
        The smoothness; by default it is estimated.
    anisotropic
        In the plane, `range` holds along the direction `angle`, in radians from axis 0 towards
        axis 1, and `range / ratio` across it. In more dimensions `range` holds along axis 0, and
        `range / ratio[i]` along axis i. With `"axes"`, each axis has a range in its own units:
        `range[0]`, `range[1]`, … Longitude and latitude share the first.
    """

    def __init__(self, nu: float | None = None, anisotropic: bool | str = False) -> None:
        if isinstance(anisotropic, str) and anisotropic != "axes":
            raise ModelError(f"anisotropic must be True, False or 'axes', not {anisotropic!r}.")
        self.nu = nu
        self.anisotropic = anisotropic if isinstance(anisotropic, str) else bool(anisotropic)
        self._law = MaternLaw(self, nu, self.anisotropic)

    def simulate(
        self,
        params: Params,
        shape: int | Sequence[int],
        seed: Seed = None,
        spacing: float | Sequence[float] | None = None,
    ) -> Array:
        """A window of the field, with its cells `spacing` apart. Its mean is `const`, or zero.

        A table of coordinates in place of `shape` gives the values at those points.
        """
        model = self
        if spacing is not None:
            shape = checked_shape(shape)
            model = self._law.on(shape, checked_spacing(spacing, len(shape))).model
        return GridModel.simulate(model, params, shape, seed)

    def __repr__(self) -> str:
        words = [f"nu={self.nu}"] * (self.nu is not None) + [
            f"anisotropic={self.anisotropic!r}"
        ] * bool(self.anisotropic)
        return f"Matern({', '.join(words)})"


class AR1xAR1(GridModel):
    """The usual model of a field trial, fitted as a mixed model.

    Two plots have the covariance `sigma2` × `rho_row`^(rows apart) × `rho_col`^(columns apart).
    Rows lie along axis 0.
    """

    def __init__(self) -> None:
        self._law = SeparableLaw(self)

    def __repr__(self) -> str:
        return "AR1xAR1()"


class Nugget(GridModel):
    """Noise that is independent from cell to cell, as in `Matern() + Nugget()`.

    Its one parameter, `nugget`, is a variance.
    """

    def __init__(self) -> None:
        self._law = NuggetLaw(self)

    def __repr__(self) -> str:
        return "Nugget()"


class SpectralModel(GridModel):
    """A stationary field with any smooth, positive spectral density.

    Parameters
    ----------
    f
        The density on [−π, π]^d, scaled so that its integral is the variance. It is called as
        `f(params, omega)`, with a dict and an array `omega[..., d]`. If its first argument is named
        `omega` or `w` it is called as `f(omega, params)`, or as `f(omega, **params)` if it names
        the parameters.
    start
        The label of each parameter, and a value for it near which the density is valid.
    bounds
        `(low, high)` by label, with None for no limit. `sigma2` is kept positive in any case.
    ndim
        The dimension; by default that of the data, or 2 where there are none.
    """

    _law: SpectralLaw

    def __init__(
        self,
        f: Callable[..., ArrayLike],
        start: Params,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        ndim: int | None = None,
    ) -> None:
        self._name = getattr(f, "__name__", "f")
        self._law = SpectralLaw(self, f, start, bounds, ndim)

    def __repr__(self) -> str:
        return f"SpectralModel({self._name})"
