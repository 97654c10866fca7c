"""Which neighbours enter a filter, and which of them share a coefficient."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, TypeAlias

from spatlat._types import Offset
from spatlat.errors import ModelError, whole_number

Group: TypeAlias = tuple[Offset, ...]
#: One filter: the suffix of each coefficient's label, and the offsets that it covers.
Factor: TypeAlias = dict[str, Group]
StencilSpec: TypeAlias = "str | Stencil | Iterable[Sequence[int]] | Mapping[str, Any]"

MAX_NDIM = 6
MAX_OFFSETS = 1000
MAX_REACH = 1000

_NAMED: dict[str, Callable[[Offset, int], bool]] = {
    "rook": lambda k, order: sum(map(abs, k)) <= order,
    "queen": lambda k, order: True,
    "quadrant": lambda k, order: max(k) <= 0,
    "half_space": lambda k, order: is_earlier(k),
    "space_time": lambda k, order: k[0] < 0 and sum(map(abs, k[1:])) <= 1,
}


class Stencil:
    """The neighbours of a cell. Offsets are in array-axis order: `(1, 0)` is the next row.

    Parameters
    ----------
    offsets
        `"rook"`, `"queen"`, `"quadrant"`, `"half_space"` or `"space_time"`; a list of offsets; or a
        mapping from the name of each coefficient to the offsets that share it.
    ndim, order
        The dimension and reach of a named stencil. The dimension is 2 by default, and 3 for
        `"space_time"`: a site and its rook neighbours at each of `order` earlier steps of axis 0.
    tie
        `"pairs"`: `k` and `-k` share a coefficient, the default for a named stencil. `"none"`: each
        offset has its own, the default for a list. `"all"`: there is one in all.

    `a * b` multiplies the filters of two stencils, which gives separable models.
    """

    def __init__(
        self,
        offsets: StencilSpec,
        *,
        ndim: int | None = None,
        order: int = 1,
        tie: str | None = None,
    ) -> None:
        self._factors: tuple[Factor, ...]
        self._text: str
        if order != 1 and not isinstance(offsets, str):
            raise ModelError("order= applies to named stencils only; list the offsets you want.")
        if isinstance(offsets, Stencil | Mapping) and tie is not None:
            raise ModelError("tie= does not apply to a stencil whose groups are already given.")
        if isinstance(offsets, Stencil):
            self._factors, self._text = offsets._factors, offsets._text
        elif isinstance(offsets, Mapping):
            groups = {str(name): _offsets(group) for name, group in offsets.items()}
            self._factors = ({f"[{name}]": group for name, group in groups.items()},)
            self._text = f"Stencil({ {name: list(group) for name, group in groups.items()} })"
        else:
            if isinstance(offsets, str):
                usual = 3 if offsets == "space_time" else 2
                listed = _named(offsets, usual if ndim is None else ndim, order)
                self._factors = (_tied(listed, "pairs" if tie is None else tie),)
                words = [repr(offsets), *([f"ndim={ndim}"] if ndim not in (None, usual) else [])]
            else:
                listed = _offsets(offsets)
                self._factors = (_tied(listed, "none" if tie is None else tie),)
                words = [repr(list(listed))]
            words += [f"order={order}"] * (order != 1) + [f"tie={tie!r}"] * (tie is not None)
            self._text = f"Stencil({', '.join(words)})"
        self._check(ndim)

    @property
    def ndim(self) -> int:
        return len(self._offsets[0])

    def __mul__(self, other: "Stencil") -> "Stencil":
        if not isinstance(other, Stencil):
            return NotImplemented
        both = Stencil(self)
        both._factors += other._factors
        both._text += f" * {other._text}"
        both._check(self.ndim)
        return both

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stencil) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return self._text

    @property
    def _key(self) -> tuple[Any, ...]:
        return tuple(tuple(factor.items()) for factor in self._factors)

    @property
    def _offsets(self) -> list[Offset]:
        return [k for factor in self._factors for group in factor.values() for k in group]

    @property
    def _arguments(self) -> str:
        """What a user would type in a model's brackets."""
        simple = len(self._factors) == 1 and not self._text.startswith("Stencil({")
        return self._text.removeprefix("Stencil(")[:-1] if simple else self._text

    def _check(self, ndim: int | None) -> None:
        offsets = self._offsets
        if not offsets:
            raise ModelError("The stencil has no offsets.")
        if len(lengths := {len(k) for k in offsets} | {ndim or self.ndim}) > 1:
            raise ModelError(f"The stencil mixes dimensions {sorted(lengths)}; use just one.")
        if self.ndim > MAX_NDIM:
            raise ModelError(f"A stencil has 1 to {MAX_NDIM} dimensions, not {self.ndim}.")
        if len(offsets) > MAX_OFFSETS or max(abs(i) for k in offsets for i in k) > MAX_REACH:
            raise ModelError(
                f"A stencil has at most {MAX_OFFSETS} offsets, within {MAX_REACH} cells."
            )
        if (0,) * self.ndim in offsets:
            raise ModelError("The stencil holds the zero offset; a cell is not its own neighbour.")
        for factor in self._factors:
            _refuse_repeats([k for group in factor.values() for k in group])
        if len({name for f in self._factors for name in f}) < sum(map(len, self._factors)):
            raise ModelError(
                "Two factors of the stencil give a coefficient the same label; name their groups, "
                'as in Stencil({"down": [(1, 0), (-1, 0)]}).'
            )


def mirror(k: Offset) -> Offset:
    return tuple(-i for i in k)


def is_earlier(k: Offset) -> bool:
    """Whether the offset's first non-zero entry is negative."""
    return k < (0,) * len(k)


@lru_cache(maxsize=32)
def _named_offsets(name: str, ndim: int, order: int) -> Group:
    reach = [order, *[1 if name == "space_time" else order] * (ndim - 1)]
    if math.prod(2 * r + 1 for r in reach) > 1000 * MAX_OFFSETS:
        raise ModelError(f"A stencil has at most {MAX_OFFSETS} offsets; lower the order.")
    box = product(*(range(-r, r + 1) for r in reach))

    def nearest_first(k: Offset) -> tuple[Any, ...]:
        return sum(i * i for i in k), min(k, mirror(k)), is_earlier(k)

    return tuple(sorted((k for k in box if any(k) and _NAMED[name](k, order)), key=nearest_first))


def _named(name: str, ndim: int, order: int) -> Group:
    if name not in _NAMED:
        raise ModelError(f"Unknown stencil {name!r}; choose from {', '.join(_NAMED)}.")
    ndim, order = (
        whole_number("ndim", ndim, 1, MAX_NDIM),
        whole_number("order", order, 1, MAX_REACH),
    )
    return _named_offsets(name, ndim, order)


def _offsets(listed: Any) -> Group:
    try:
        offsets = tuple(
            tuple(map(operator.index, k if isinstance(k, Iterable) else [k])) for k in listed
        )
    except TypeError:
        raise ModelError(
            f"Offsets must be a list of tuples of whole numbers, such as [(1, 0)], not {listed!r}."
        ) from None
    if not offsets:
        raise ModelError("The stencil, or one of its groups, has no offsets.")
    _refuse_repeats(offsets)
    return offsets


def _refuse_repeats(offsets: Sequence[Offset]) -> None:
    offset, count = Counter(offsets).most_common(1)[0]
    if count > 1:
        raise ModelError(f"The stencil lists the offset {offset} more than once.")


def _tied(offsets: Group, tie: str) -> Factor:
    if tie not in ("pairs", "all", "none"):
        raise ModelError(f"tie must be 'pairs', 'all' or 'none', not {tie!r}.")
    if tie == "all":
        return {"": offsets}
    groups: Factor = {}
    present = set(offsets)
    for k in offsets:
        head = max(k, mirror(k)) if tie == "pairs" and mirror(k) in present else k
        label = f"[{','.join(map(str, head))}]"
        groups[label] = (*groups.get(label, ()), k)
    return groups
