"""Draws of a CARMA field that is driven by a compound Poisson sheet."""

import math
from collections.abc import Iterator
from itertools import product
from numbers import Real

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from spatlat._types import Array
from spatlat.data.places import EARTH_RADIUS, positions
from spatlat.errors import ModelError
from spatlat.models.points.carma_term import CarmaTerm
from spatlat.models.points.field import Field
from spatlat.models.points.gaussian import gaussian_draws, root
from spatlat.models.points.simple import MaternTerm

_KNOTS, _PAIRS = 1 << 16, 1 << 20  # held at one time
_MOST_PAIRS = 1e10  # about a quarter of an hour


class Kernel:
    """A CARMA term's G(r) √Σ, as Σ_k `weights[k]` × `functions(r)[k]`."""

    def __init__(self, term: CarmaTerm, theta: Array) -> None:
        self._roots, self._shape = term.roots, theta[: term.p]
        self.weights, self.ndim = term._weights(theta), term.ndim
        decays = -self._shape[term.roots.signs < 0]
        #: The shortest distance over which the kernel changes.
        self.length = 1 / float(np.abs(self._shape).max())
        r = np.geomspace(self.length / 100, 40 / decays.min(), 2000)
        tails = np.cumsum((np.sum(term.kernel(theta, r) ** 2, axis=2).T * r**term.ndim).T[::-1], 0)
        #: Knots farther off than this give under a millionth of any variable's variance.
        self.reach = float(r[::-1][(tails > 1e-6 * tails[-1]).any(axis=1).argmax()])

    def functions(self, r: Array) -> Array:
        return self._roots.functions(self._shape, r)


def ball(radius: float, ndim: int) -> float:
    """Its volume."""
    return (2, math.pi, 4 * math.pi / 3)[ndim - 1] * radius**ndim


def poisson_draw(
    field: Field,
    theta: Array,
    coords: Array,
    lonlat: bool,
    intensity: float | None,
    rng: np.random.Generator,
) -> Array:
    """[n, m], with mean zero. Terms other than CARMA are Gaussian.

    By default there is one knot to a cube whose side is the kernel's shortest decay length.
    """
    if intensity is not None and not (isinstance(intensity, Real) and 0 < intensity < math.inf):
        raise ModelError(f"intensity must be a positive number, not {intensity!r}.")
    if not any(isinstance(part, CarmaTerm) for part in field.parts):
        raise ModelError("sheet='poisson' needs a CARMA term; use sheet='gaussian'.")
    at, out = positions(coords, lonlat), np.zeros((len(coords), field.nvars))
    if len(coords) == 0:
        return out
    for part, own in field.each(theta):
        if isinstance(part, CarmaTerm):
            kernel = Kernel(part, own)
            rate = float(intensity or kernel.length**-field.ndim)
            out += _shot_noise(kernel, at if lonlat else coords - coords.min(axis=0), rate, rng)
        elif isinstance(part, MaternTerm):
            out += gaussian_draws(Field([part]), own, at, 1, rng)[0]
    return out + rng.standard_normal(out.shape) @ root(field.noise(theta)).T


def _shot_noise(kernel: Kernel, at: Array, intensity: float, rng: np.random.Generator) -> Array:
    reach, globe = kernel.reach, at.shape[1] > kernel.ndim
    if globe and reach > EARTH_RADIUS:
        raise ModelError(
            f"The kernel reaches {reach:,.0f} km, too far for knots on the globe to give the "
            "model's covariance; use sheet='gaussian', or project the coordinates."
        )
    if np.abs(at).max() > 1e12 * reach:
        raise ModelError("The kernel is too short for coordinates so far apart; check its units.")
    if (pairs := intensity * ball(reach, kernel.ndim) * max(len(at), 10)) > _MOST_PAIRS:
        raise ModelError(
            f"An intensity of {intensity:.3g} gives {pairs:.1g} pairs of a point and a knot; pass "
            "a lower intensity=, or use sheet='gaussian', which is the limit of many knots."
        )
    tree, out = KDTree(at), np.zeros((len(at), kernel.weights.shape[1]))
    for knots in _knots(at, reach, intensity, globe, rng):
        jumps = rng.standard_normal((len(knots), out.shape[1])) / math.sqrt(intensity)
        counts = np.cumsum(tree.query_ball_point(knots, reach, return_length=True))
        for batch in np.split(np.arange(len(knots)), np.flatnonzero(np.diff(counts // _PAIRS)) + 1):
            near = tree.sparse_distance_matrix(KDTree(knots[batch]), reach, output_type="ndarray")
            for values, weight in zip(kernel.functions(near["v"]), kernel.weights, strict=True):
                matrix = coo_array((values, (near["i"], near["j"])), shape=(len(at), len(batch)))
                out += matrix @ (jumps[batch] @ weight.T)
    return out


def _knots(
    at: Array, reach: float, intensity: float, globe: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """A Poisson process on every cube that lies within reach of a point, in batches.

    On the globe it is one on a shell, pressed onto the surface.
    """
    ndim, half = at.shape[1], reach / 4
    side = reach + half * globe
    steps = np.array(list(product((-1, 0, 1), repeat=ndim)))
    cubes = np.unique(np.floor(at / side), axis=0)
    cubes = np.unique((cubes[:, None] + steps).reshape(-1, ndim), axis=0)
    if globe:
        intensity /= 2 * half * (1 + (half / EARTH_RADIUS) ** 2 / 3)
    ends = np.cumsum(rng.poisson(intensity * side**ndim, len(cubes)))
    for start in range(0, ends[-1], _KNOTS):
        owners = np.searchsorted(ends, np.arange(start, min(start + _KNOTS, ends[-1])), "right")
        knots = side * (cubes[owners] + rng.random((len(owners), ndim)))
        if globe:
            radii = np.linalg.norm(knots, axis=1, keepdims=True)
            knots = (EARTH_RADIUS * knots / radii)[np.abs(radii[:, 0] - EARTH_RADIUS) < half]
        yield knots
