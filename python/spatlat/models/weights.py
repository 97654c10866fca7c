"""Regressions on any graph of sites, given by a sparse matrix of weights."""

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spatlat._progress import working
from spatlat._types import Array, Params, Seed
from spatlat.errors import ModelError, whole_number
from spatlat.models.base import Model
from spatlat.models.law import MAX_CELLS
from spatlat.models.regions.bym import BYMLaw
from spatlat.models.regions.law import CARLaw, SACLaw, SLXLaw, WeightsLaw


class WeightsModel(Model):
    """A model in which `W[i, j]` is the weight of site j among the neighbours of site i.

    `W` is a SciPy sparse matrix, a dense array, a DataFrame, or a libpysal `W` or `Graph`. It is
    copied and used as given: its rows are not standardised. If both it and the data have labels,
    they are matched by them.
    """

    _law: WeightsLaw
    _spills: ClassVar[bool] = False
    _kind: ClassVar[type[WeightsLaw]] = WeightsLaw

    def __init__(self, W: Any) -> None:
        self._law = self._kind(self, W, self._spills)

    @property
    def W(self) -> Any:
        """A copy of the weights, as a CSR array."""
        return self._law.filter.W.copy()

    @working("simulating")
    def simulate(self, params: Params, seed: Seed = None) -> Array:
        """A value for each site, with Xβ equal to `const`, or zero."""
        theta, ones = self._law.theta(params), np.ones(self._law.filter.n)
        return self._law.sampler(theta, ones * float(params.get("const", 0.0)), ones)(seed)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._law.filter.n:,} sites)"


class DurbinModel(WeightsModel):
    """One whose mean may hold the covariates of the neighbours too: WXγ, labelled as `W.INC`."""

    def __init__(self, W: Any, durbin: bool | str | Sequence[str] = False) -> None:
        super().__init__(W)
        if isinstance(durbin, bool | np.bool_):
            self._law.durbin = bool(durbin)
            return
        names = (
            (*durbin,)
            if isinstance(durbin, Iterable) and not isinstance(durbin, str)
            else (durbin,)
        )
        if not all(isinstance(name, str) for name in names):
            raise ModelError(f"durbin must be True, False or a list of covariates, not {durbin!r}.")
        self._law.durbin = names or False

    @property
    def durbin(self) -> bool | tuple[str, ...]:
        """The covariates that are lagged: all, none, or those named."""
        return self._law.durbin

    def __repr__(self) -> str:
        usual = self.durbin is isinstance(self, SLX)
        shown = self.durbin if isinstance(self.durbin, bool) else list(self.durbin)
        return super().__repr__()[:-1] + f", durbin={shown}" * (not usual) + ")"


class SpatialLag(DurbinModel):
    """y = ρWy + Xβ + ε, for sparse, dense or libpysal weights `W`, which are used as given.

    `durbin=True` adds WXγ, which makes the spatial Durbin model; a list lags only those covariates.
    """

    _spills = True


class SpatialError(DurbinModel):
    """y = Xβ + u, u = ρWu + ε, for sparse, dense or libpysal weights `W`, used as given.

    `durbin=True` adds WXγ; a list lags only those covariates.
    """


class SLX(DurbinModel):
    """y = Xβ + WXγ + ε. A list in `durbin` lags only those covariates, and False none."""

    _kind = SLXLaw

    def __init__(self, W: Any, durbin: bool | str | Sequence[str] = True) -> None:
        super().__init__(W, durbin)


class SAC(DurbinModel):
    """y = ρWy + Xβ + u, u = λWu + ε, with the labels `rho` and `lambda`. `durbin` adds WXγ."""

    _spills = True
    _kind = SACLaw


class SpatialCAR(WeightsModel):
    """y = Xβ + u, where each u given the rest has the mean ρWu: a proper conditional model.

    The precision is (D − ρA) / `sigma2` for standardised weights, where A holds the links and D
    counts them, and (I − ρW) / `sigma2` for symmetric ones. An island is independent. Links that
    run one way are made mutual, with a warning.
    """

    _kind = CARLaw


class BYM(WeightsModel):
    """An intrinsic CAR plus independent effects (Besag, York and Mollié 1991).

    `sigma2` is their total variance and `phi` the CAR's share of it, scaled so that both mean the
    same on any map (Riebler and others 2016). Only the links of `W` count, each both ways. Each
    connected part's CAR sums to zero, and an island's effect is independent.
    """

    _kind = BYMLaw


def lattice_weights(
    shape: int | Sequence[int] | ArrayLike,
    stencil: str = "rook",
    order: int = 1,
    standardize: bool = False,
) -> Any:
    """Weights of 1 between the neighbours of a lattice, as a CSR array in row-major order.

    Parameters
    ----------
    shape
        The lattice's shape, or a boolean array that marks the cells to keep.
    stencil, order
        Neighbours are at most `order` steps apart: along the axes for `"rook"`, and along the
        diagonals too for `"queen"`. There is no wrap-around.
    standardize
        Divide each row by its sum. The row of a cell with no neighbours stays zero.
    """
    keep = _kept_cells(shape)
    if not isinstance(stencil, str) or stencil not in ("rook", "queen"):
        raise ModelError(f"stencil must be 'rook' or 'queen', not {stencil!r}.")
    order, n = whole_number("order", order, 1, 1000), int(keep.sum())
    site = np.full(keep.shape, -1)
    site[keep] = np.arange(n)
    pairs = [np.empty((2, 0), dtype=int)]
    reach = [min(order, size - 1) for size in keep.shape]
    for offset in itertools.product(*(range(-r, r + 1) for r in reach)):
        if any(offset) and (stencil == "queen" or sum(map(abs, offset)) <= order):
            here = tuple(slice(-k, None) if k <= 0 else slice(-k) for k in offset)
            there = tuple(slice(k, None) if k >= 0 else slice(k) for k in offset)
            pair = np.array([site[here].ravel(), site[there].ravel()])
            pairs.append(pair[:, pair.min(axis=0) >= 0])
    rows, columns = np.hstack(pairs)
    weights = 1 / np.bincount(rows)[rows] if standardize else np.ones(len(rows))
    return sparse.csr_array((weights, (rows, columns)), (n, n))


def _kept_cells(shape: Any) -> Array:
    try:
        given = np.atleast_1d(shape)
        if given.dtype == bool:
            return given
        sizes = tuple(map(operator.index, given))
    except (TypeError, ValueError):
        sizes = ()
    if not sizes or min(sizes) < 1 or np.prod(sizes, dtype=float) > MAX_CELLS:
        raise ModelError(
            f"shape must be a boolean mask, or positive whole numbers that make at most "
            f"{MAX_CELLS:,} cells."
        )
    return np.ones(sizes, dtype=bool)
