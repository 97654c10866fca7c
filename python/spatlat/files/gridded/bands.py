"""Which bands of an image are read, and the axis that several lie along."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.data.parsing.decoding import STORAGE
from spatlat.errors import DataError
from spatlat.files.gridded import layers, selecting
from spatlat.files.gridded.dated_names import date_in
from spatlat.files.options import Options

#: A band's tags: its label along an axis is under this and the axis's name; and what it holds.
LABEL, NAME = "LABEL_", "VARIABLE"


class Band(NamedTuple):
    """What a file says of one."""

    description: str
    units: str
    tags: dict[str, str]
    #: What it holds, if it was written here as a slice of a cube.
    variable: str | None = None


def described(image: Any, number: int, axes: Sequence[str]) -> Band:
    """Without the tags that would be untrue of filled values, or that label those axes."""
    unwanted = "STATISTICS_", *(LABEL + axis for axis in axes)
    tags = {
        key: x
        for key, x in image.tags(number).items()
        if key not in (*STORAGE, NAME) and not key.startswith(unwanted)
    }
    text, units = image.descriptions[number - 1], image.units[number - 1]
    return Band(text or str(number), units or "", tags, image.tags(number).get(NAME))


def chosen(image: Any, options: Options) -> tuple[list[int], dict[str, Array]]:
    """The numbers of the bands to read; and their axis, if they are the slices of a cube."""
    numbers, third = _labelled(image) or (([], {}) if options.one_band else _unlabelled(image))
    selecting.check_axes(options.select, [*{**third, "band": None}])
    asked = [*options.value, *(str(x) for name, x in options.select.items() if name == "band")]
    own = image.tags(1).get(NAME)
    by_label = own and "band" in third and not options.value
    if not third or (asked and asked[:1] != [own] and not by_label):
        if len(asked) > 1 or set(options.select) - {"band"}:
            raise DataError("Both --value and --select pick a band; give one of them.")
        return [_band(image, asked)], {}
    ((name, along),) = third.items()
    at = slice(None)
    if name in options.select:
        at = selecting.locate(name, options.select[name], len(along), along)
    return numbers[at], {name: along[at]}


def _labelled(image: Any) -> tuple[list[int], dict[str, Array]] | None:
    """Of a cube that was written here."""
    tags = [image.tags(band) for band in image.indexes]
    numbers = [i + 1 for i, own in enumerate(tags) if own.get(NAME, 0) == tags[0].get(NAME)]
    axes = {
        key.removeprefix(LABEL): selecting.parsed([tags[i - 1].get(key, "") for i in numbers])
        for key in tags[0]
        if key.startswith(LABEL)
    }
    third = {name: along for name, along in axes.items() if len(set(along)) == len(numbers) > 1}
    return (numbers, third) if len(third) == 1 else None


def _unlabelled(image: Any) -> tuple[list[int], dict[str, Array]]:
    """Along `time` if each is described by a later date than the last, and else along `band`."""
    names, likely = _names(image)
    likely = [x for x in likely if x.removesuffix("_std") not in set(likely) - {x}]
    numbers = [i + 1 for i, name in enumerate(names) if name in likely]
    if len(numbers) < 2:
        return numbers, {}
    times = np.array([(x := date_in(name)) and x.time for name in likely], "M8[s]")
    if (times[1:] > times[:-1]).all():
        return numbers, {"time": times}
    whole = all(x.isdecimal() and str(int(x)) == x for x in likely)
    return numbers, {"band": selecting.parsed(likely) if whole else np.array(likely)}


def _names(image: Any) -> tuple[list[str], list[str]]:
    """Each band's description if no other shares it, or else its number; and those of data."""
    texts = image.descriptions
    names = [x if x and texts.count(x) == 1 else str(i + 1) for i, x in enumerate(texts)]
    kinds = zip(names, image.colorinterp, strict=True)
    return names, [name for name, kind in kinds if kind.name != "alpha"]


def _band(image: Any, asked: Sequence[str]) -> int:
    """Bands are known by their names, and by their number, from 1."""
    if asked and asked[0].startswith("@"):
        return selecting.locate("band", asked[0], image.count, None).stop
    numbers, (names, likely) = [str(band) for band in image.indexes], _names(image)
    # Among bands that are called 4, 3 and 2, a number can only be a name.
    confusable = any(x in numbers and x != n for x, n in zip(names, numbers, strict=True))
    if asked and asked[0] in numbers and not confusable:
        return int(asked[0])
    try:
        return names.index(layers.choose(asked, names, likely, "band")) + 1
    except DataError as error:
        raise DataError(f"{error}{' The first band is also @0.' * bool(asked)}") from None
