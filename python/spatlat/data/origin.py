"""What a grid, points or a panel remember of the form that they were given in."""

import copy
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from spatlat._types import Array
from spatlat.data.parsing.labelled import Labels


@dataclass(eq=False)
class Origin:
    """Kept off the public classes. A field that does not apply to the kind of data is None."""

    #: What a file's reader keeps so that results can be written in the same form.
    source: Any = None
    #: A DataFrame of other columns, for formulas. A grid's is indexed by the position of each
    #: row's cell in `values.ravel()`. Points always have one, though it may be empty.
    table: Any = None
    #: Those of an xarray `DataArray`.
    labels: Labels | None = None
    #: The labels of the rows of a Series, or of the points.
    index: Any = None
    #: The name of a table's column of values.
    name: str | None = None
    #: That of points, as pyproj's.
    crs: Any = None
    #: The axes of points that were given as dates, each with its time zone or None.
    dated: dict[str, Any] = field(default_factory=dict)
    #: Points are named as degrees and look like them, but nobody said whether they are.
    maybe_degrees: bool = False
    #: A grid's positions, if it was given any.
    coords: dict[str, Array] | None = None
    #: For each axis of a grid that wraps round, the cells in one turn: all, or all but a last
    #: that repeats the first.
    turns: dict[int, int] = field(default_factory=dict)
    #: A panel's `Times`, how its dates were read, and whether they had to be put in order.
    times: Any = None
    dayfirst: bool | None = None
    reordered: bool = False
    #: The other columns of a panel's long table, each time × site, for formulas; or else empty.
    columns: dict[str, Array] = field(default_factory=dict)


class Data(Protocol):
    """A grid, points or a panel."""

    values: Any
    _origin: Origin


_Data = TypeVar("_Data", bound=Data)


def origin(data: Data) -> Origin:
    return data._origin


def like(data: _Data, values: Any) -> _Data:
    """The same data with other values, and an origin of their own."""
    other = copy.copy(data)
    other.values, other._origin = values, copy.copy(data._origin)
    return other
