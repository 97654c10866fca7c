"""Times that need keep no schedule, such as those of the clear scenes of a satellite."""

from contextlib import suppress

import numpy as np

from spatlat._types import Array
from spatlat.data.parsing.times import schedule_positions
from spatlat.errors import DataError, warn

#: The attribute of a file that names such an axis, so that a cube made of scenes reads back.
UNEVEN = "uneven_axis"
#: The most slices for each one given. Beyond it, memory and time go mostly to empty ones.
_SPARSEST = 4


def scheduled(times: Array) -> Array | None:
    """The times, or else their days, if those fill enough of some schedule."""
    for labels in (times, times.astype("M8[D]").astype(times.dtype)):
        with suppress(DataError):
            if schedule_positions(labels)[-1] < _SPARSEST * len(times):
                return labels
    return None


def marked(times: Array) -> dict[str, str]:
    """The attributes that let a cube with these times be read. It warns if they are uneven."""
    if (even := scheduled(times)) is None:
        warn(["The dates follow no schedule closely, so the images are taken as one step apart."])
    return {} if even is times else {UNEVEN: "time"}


def evened(times: Array) -> Array:
    """Labels that a lattice can hold. Times with no schedule are taken as one step apart."""
    labels = scheduled(times) if times.dtype.kind == "M" else times
    return np.arange(len(times)) if labels is None else labels
