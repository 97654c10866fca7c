"""What a caller may say about a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Options:
    """The arguments of `read`, which describes them. Names that were not given are empty."""

    value: tuple[str, ...] = ()
    axes: tuple[str, ...] = ()
    kind: str | None = None
    coords: Any = None
    time: str | None = None
    site: str | None = None
    lonlat: bool | None = None
    dayfirst: bool | None = None
    missing: Sequence[float] | None = None
    sheet: str | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    lazy: bool = False
    encoding: str | None = None
    crs: Any = None
    error: str | None = None
    below: str | None = None
    #: Not an argument: an image of several bands is not to be taken as a cube.
    one_band: bool = False
