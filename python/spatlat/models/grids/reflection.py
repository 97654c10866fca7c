"""The filters on a stencil that have the same modulus as a given one (Rikimaru 2017, chapter 3)."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import product
from operator import mul, sub
from typing import NamedTuple, TypeAlias

import numpy as np

from spatlat._core import Filter
from spatlat._types import Array, Offset
from spatlat.errors import ModelError
from spatlat.models.grids.stencil import mirror

Coefficients: TypeAlias = tuple[float, ...]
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
    return _reflections(f, tuple(theta[: f.span.stop].tolist()))


@lru_cache(maxsize=16)
def _reflections(f: Filter, values: tuple[float, ...]) -> list[Image]:
    groups, before, own = f.groups, values[: f.span.start], values[f.span]
    is_pair = len(groups) == 2 and len(groups[0]) == 1 and groups[1] == (mirror(groups[0][0]),)
    found = {own: 1.0}
    for image, scale in _of_pair(f, *own) if is_pair else _of_primes(f, np.array(values)):
        if all(max(map(abs, map(sub, image, old))) > 1e-6 for old in found):
            found[image] = scale
    # The weight of each group in the filter's size, and in its lean along each axis.
    axes = range(len(groups[0][0]))
    shares = [[len(g) for g in groups], *([sum(k[i] for k in g) for g in groups] for i in axes)]

    def size_and_lean(image: Coefficients) -> list[float]:
        return [round(sum(map(mul, map(abs, image), share)), 7) for share in shares]

    ranked = sorted(found, key=size_and_lean)
    if not f.is_small(np.array(before + ranked[0])):
        ranked.sort(key=lambda image: f.winds(np.array(before + image)))
    kept = [x for x in ranked if x in (ranked[0], own)] if f.one_sided else ranked
    return [Image(np.array(x), found[x]) for x in kept]


def _of_pair(f: Filter, a: float, b: float) -> Iterator[tuple[Coefficients, float]]:
    """1 ± (a z + b/z) has two roots. Both can be reflected, or either one if they are real."""
    yield (b, a), 1.0
    if 4 * a * b <= 1 and abs(a + b) > 1e-12:
        half = (1 + math.sqrt(1 - 4 * a * b)) / 2
        pair, scale = (half / (a + b), a * b / half / (a + b)), abs(a + b) ** f.power
        yield from ((pair, scale), (pair[::-1], scale))


def _of_primes(f: Filter, theta: Array) -> Iterator[tuple[Coefficients, float]]:
    terms = dict(zip(map(tuple, f.offsets.tolist()), f.weights(theta).tolist(), strict=True))
    primes = _primes(_trimmed({(0,) * len(f.reach): 1.0} | terms))
    if len(primes) > _MAX_PRIMES:
        raise ModelError(f"The filter has over {_MAX_PRIMES} prime factors; tie its coefficients.")
    for chosen in product(*((prime, {mirror(k): w for k, w in prime.items()}) for prime in primes)):
        yield from _placed(f, _trimmed(reduce(_times, chosen)))


def _placed(f: Filter, polynomial: Polynomial) -> Iterator[tuple[Coefficients, float]]:
    """Each way to shift and scale a polynomial so that it fits the filter's stencil and ties."""
    for centre, lead in polynomial.items():
        rest = {
            tuple(i - j for i, j in zip(k, centre, strict=True)): w / lead
            for k, w in polynomial.items()
            if k != centre
        }
        groups = [[rest.pop(k, 0.0) for k in group] for group in f.groups]
        if not rest and all(max(group) - min(group) < _TOLERANCE for group in groups):
            yield tuple(f.sign * group[0] for group in groups), abs(lead) ** f.power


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
