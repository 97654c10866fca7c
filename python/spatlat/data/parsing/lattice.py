"""From the labels along an array's axes to evenly spaced positions."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.parsing.times import regular, schedule_positions
from spatlat.errors import DataError

LONGITUDES = ("lon", "long", "longitude")
LATITUDES = ("lat", "latitude")
_TIMES = ("time", "t", "date", "year", "month", "week", "day", "doy", "dayofyear", "hour")


@dataclass(frozen=True)
class Lattice:
    """It can have more slices than were given, as for absent days, or have them in other order."""

    coords: dict[str, Array] = field(default_factory=dict)
    #: For each axis on which that is so: where the given slices stand.
    slots: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, axes: Mapping[str, Array]) -> "Lattice":
        """Numbers are positions; dates and other labels count cells."""
        lattice = cls()
        for name, labels in axes.items():
            numbers = labels.dtype.kind in "fiu"
            if numbers and name.lower() == "band" and len(labels) > 2:  # such as 2, 3, 4 and 8
                numbers = is_even(labels)
            place = _numbers if numbers else _counted
            along, slots = place(name, labels)
            lattice.coords[name] = along
            if slots is not None and not np.array_equal(slots, np.arange(len(along))):
                lattice.slots[name] = slots
        return lattice

    @property
    def given_coords(self) -> dict[str, Array]:
        return {k: x[self.slots.get(k, slice(None))] for k, x in self.coords.items()}

    def spread(self, values: Any) -> Any:
        """From the given slices to the lattice, with NaN between. Its axes are the array's last."""
        for name, slots in self.slots.items():
            index, after = np.full(len(self.coords[name]), -1), self._after(name)
            index[slots] = np.arange(len(slots))
            values = values[(..., index.clip(0), *after)]
            if (index < 0).any():
                values = values if values.dtype.kind in "fiub" else values.astype(object)
                values = np.where((index < 0).reshape(-1, *[1] * len(after)), np.nan, values)
        return values

    def given(self, values: Any) -> Any:
        """The reverse of `spread`."""
        for name, slots in self.slots.items():
            values = values[(..., slots, *self._after(name))]
        return values

    def _after(self, name: str) -> tuple[slice, ...]:
        return (slice(None),) * list(self.coords)[::-1].index(name)


def is_even(along: Array, slack: float = 0.1) -> bool:
    """By default, calendar months and the latitudes of a Gaussian grid are even enough."""
    steps = np.diff(along.astype(float))
    return bool((np.abs(steps - steps.mean()) < slack * abs(steps.mean())).all())


def _numbers(name: str, labels: Array) -> tuple[Array, Array | None]:
    """An axis that stays uneven is left for the grid to refuse."""
    if len(labels) < 2 or not np.isfinite(labels).all():
        return labels, None
    steps = np.diff(labels.astype(float))
    if is_even(labels) and not (name.lower() in LONGITUDES and abs(steps[0]) > 180):
        return labels, None
    if name.lower() in _TIMES:
        with suppress(DataError):
            times, slots = regular(pd.Index(labels.astype(float)))
            if (steps > 0).all() or (steps < 0).all():  # and not 12, 1, 2
                return times.index.to_numpy(), slots
    elif np.abs(labels).max() <= 360:  # longitudes, with one jump where they go round
        cut = np.abs(steps).argmax() + 1
        turned = labels.astype(float)
        turned[cut:] -= 360 * np.sign(steps[cut - 1])
        turned += 360 * (int(turned.min() < -180) - int(turned.max() > 360))
        if is_even(turned):
            return turned, None
        if is_even(np.sort(turned)):  # such as 0, 2, 356, 358
            return np.sort(turned), turned.argsort().argsort()
    return labels, None


def _counted(name: str, labels: Array) -> tuple[Array, Array | None]:
    if len(labels) < 2 or not (labels.dtype.kind in "mM" or hasattr(labels[0], "timetuple")):
        return np.arange(len(labels)), None
    try:
        slots = schedule_positions(labels) if labels.dtype.kind in "mM" else _scheduled(labels)
    except DataError as error:
        raise DataError(f"The times along {name!r} are not evenly spaced. {error}") from None
    return np.arange(slots[-1] + 1), slots


def _scheduled(times: Array) -> Array:
    """Times with a zone or a calendar of their own: by the time between them, or by the clock."""
    try:
        return schedule_positions(pd.Index([x - times[0] for x in times]).to_numpy())
    except DataError:
        clock = pd.to_datetime(
            [x.isoformat()[:19] for x in times], format="ISO8601", errors="coerce"
        )
        if clock.hasnans:  # such as 30 February
            raise
        return schedule_positions(clock.to_numpy())
