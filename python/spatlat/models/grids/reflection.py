"""The filters on a stencil that have the same modulus as a given one (Rikimaru 2017, chapter 3)."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from spatlat._core import Filter
from spatlat._types import Array, Offset
from spatlat.errors import ModelError
from spatlat.models.grids.stencil import mirror

Polynomial: TypeAlias = dict[Offset, float]

_TOLERANCE = 1e-8
_MAX_PRIMES = 12


class Image(NamedTuple):
    coefficients: Array
    scale: float  # what sigma2 must be multiplied by


def reflections(f: Filter, theta: Array) -> list[Image]:
    """The filter and its equivalents, the canonical one first.

    The canonical one does not wind around zero, has the smallest coefficients, and leans towards
    the earlier cells. A one-sided filter is by convention causal, so it has no other equivalent.
    """
    if f.symmetric or (f.one_sided and not f.winds(theta)):
        return [Image(theta[f.span], 1.0)]
    return _reflections(f, tuple(theta[: f.span.stop]))


@lru_cache(maxsize=16)
def _reflections(f: Filter, values: tuple[float, ...]) -> list[Image]:
    theta = np.array(values)
    terms = dict(zip(map(tuple, f.offsets.tolist()), f.weights(theta).tolist(), strict=True))
    primes = _primes(_trimmed({(0,) * len(f.reach): 1.0} | terms))
    if len(primes) > _MAX_PRIMES:
        raise ModelError(f"The filter has over {_MAX_PRIMES} prime factors; tie its coefficients.")
    images = [Image(theta[f.span], 1.0)]
    choices = ((prime, {mirror(k): w for k, w in prime.items()}) for prime in primes)
    for chosen in product(*choices):
        for image in _placed(f, _trimmed(reduce(_times, chosen))):
            if all(np.abs(image.coefficients - old.coefficients).max() > 1e-6 for old in images):
                images.append(image)

    def trial(image: Image) -> Array:
        return np.concatenate([theta[: f.span.start], image.coefficients])

    def size_and_lean(image: Image) -> list[float]:
        size = np.abs(f.weights(trial(image)))
        return [round(x, 7) for x in (float(size.sum()), *(size @ f.offsets).tolist())]

    ranked = sorted(images, key=size_and_lean)
    if not f.is_small(trial(ranked[0])):
        ranked.sort(key=lambda image: f.winds(trial(image)))
    return [i for i in ranked if not f.one_sided or i is ranked[0] or i is images[0]]


def _placed(f: Filter, polynomial: Polynomial) -> Iterator[Image]:
    """Each way to shift and scale a polynomial so that it fits the filter's stencil and ties."""
    for centre, lead in polynomial.items():
        rest = {
            tuple(i - j for i, j in zip(k, centre, strict=True)): w / lead
            for k, w in polynomial.items()
            if k != centre
        }
        groups = [[rest.pop(k, 0.0) for k in group] for group in f.groups]
        if not rest and all(max(group) - min(group) < _TOLERANCE for group in groups):
            yield Image(f.sign * np.array([group[0] for group in groups]), abs(lead) ** f.power)


def _primes(polynomial: Polynomial) -> list[Polynomial]:
    """Real factors whose product is the polynomial, up to a shift.

    A polynomial along one line is split at its roots, and one that is separable between an axis and
    the others is split there. In general a polynomial in several variables is prime.
    """
    offsets, weights = np.array(list(polynomial)), np.array(list(polynomial.values()))
    offsets -= min(polynomial)
    far = offsets[np.abs(offsets).sum(axis=1).argmax()]
    step = far // max(math.gcd(*far), 1)
    along = offsets @ step // max(step @ step, 1)
    if (offsets == np.outer(along, step)).all():
        line = np.bincount(along, weights)[::-1]
        parts = [
            [-r.real, 1] if r.imag == 0 else [abs(r) ** 2, -2 * r.real, 1]
            for r in np.roots(line)
            if r.imag >= 0
        ] or [[1]]
        parts[0] = [line[0] * w for w in parts[0]]
        return [{tuple((i * step).tolist()): w for i, w in enumerate(part)} for part in parts]
    for unit in np.eye(offsets.shape[1], dtype=int):
        own, rows = np.unique(offsets * unit, axis=0, return_inverse=True)
        others, cols = np.unique(offsets * (1 - unit), axis=0, return_inverse=True)
        if min(len(own), len(others)) > 1 and len(own) * len(others) == len(weights):
            matrix = np.zeros((len(own), len(others)))
            matrix[rows, cols] = weights
            left, sizes, right = np.linalg.svd(matrix)
            if sizes[1] < _TOLERANCE * sizes[0]:
                halves = ((own, sizes[0] * left[:, 0]), (others, right[0]))
                split = (dict(zip(map(tuple, k.tolist()), w, strict=True)) for k, w in halves)
                return [prime for half in split for prime in _primes(half)]
    return [polynomial]


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    out: Polynomial = defaultdict(float)
    for (j, v), (k, w) in product(a.items(), b.items()):
        out[tuple(map(sum, zip(j, k, strict=True)))] += v * w
    return out


def _trimmed(polynomial: Polynomial) -> Polynomial:
    floor = 1e-12 * max(map(abs, polynomial.values()))
    return {k: w for k, w in polynomial.items() if abs(w) > floor}
