"""Which files a folder or a pattern stands for, and their dates."""

import os
import re
from datetime import datetime
from pathlib import Path

from spatlat.errors import DataError
from spatlat.files import rasters, tables, vectors
from spatlat.files.gridded.dated_names import Dated, date_in

_FORMATS = {".tiff": ".tif", ".nc4": ".nc", ".cdf": ".nc", ".hdf5": ".h5", ".he5": ".h5"}
_PATTERN = "give a pattern in quotes, such as 'FOLDER/lst_*.tif', that"


def is_several(path: Path) -> bool:
    """A name that exists is never a pattern, and a .zarr folder is one array."""
    if os.path.isdir(path):  # noqa: PTH112, as Path's raises where it may not look
        return path.suffix.lower() not in (*rasters.READABLE, *tables.SUFFIXES, *vectors.SUFFIXES)
    return not os.path.lexists(path) and bool(
        re.search(r"[*?[]", str(path.relative_to(_top(path))))
    )


def inputs(path: Path) -> list[Path]:
    """All that reading `path` would open."""
    return list(dated_files(path).values()) if is_several(path) else [path]


def dated_files(path: Path) -> dict[datetime, Path]:
    """In order of time. Undated files in another format, such as a result, are left out."""
    dates = _images(path)
    known = {file: date for file, date in dates.items() if date}
    first = next(iter(known or dates))
    found: dict[datetime, Path] = {}
    for file, date in dates.items():
        if _format(file) != _format(first):
            if date:
                raise DataError(
                    f"{file} and {first} differ in format; {_PATTERN} matches one kind."
                )
        elif date is None:
            raise DataError(
                f"{file} has no date in its name, such as 2021-06-01, 20210601, A2021152 or "
                f"2021-06; rename it, or {_PATTERN} leaves it out."
            )
        elif date.monthly != known[first].monthly:
            month, day = (file, first) if date.monthly else (first, file)
            raise DataError(
                f"{month} is dated by a month and {day} by a day; {_PATTERN} matches one kind."
            )
        elif found.setdefault(date.time, file) != file:
            when = str(date.time).removesuffix(" 00:00:00")
            raise DataError(
                f"{found[date.time]} and {file} have the same date, {when}; merge them, or "
                f"{_PATTERN} matches one file for each date."
            )
    return dict(sorted(found.items()))


def _images(path: Path) -> dict[Path, Dated | None]:
    top, dates = _top(path), {}
    try:
        files = sorted(top.iterdir() if top == path else top.glob(str(path.relative_to(top))))
        for file in files:
            name, suffix = file.relative_to(top), file.suffix.lower()
            hidden = any(part.startswith(".") for part in name.parts)
            if suffix in rasters.READABLE and not hidden and file.is_dir() == (suffix == ".zarr"):
                dates[file] = date_in(file.stem) or date_in("-".join(name.parent.parts))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except ValueError as error:
        raise DataError(f"Cannot read {path}: {error}.") from None
    if dates:
        return dates
    if top != path and not files:
        raise DataError(f"Cannot read {path}: no file has that name or matches it; check the name.")
    raise DataError(
        f"{path} holds no image ({', '.join(rasters.READABLE)}); name the folder that has the "
        "files, or reach into sub-folders with a pattern in quotes, such as 'FOLDER/*/*.tif'."
    )


def _top(path: Path) -> Path:
    """The longest start of the path that exists, which is taken as it is spelled."""
    return next((x for x in (path, *path.parents) if os.path.lexists(x)), Path(path.anchor))


def _format(file: Path) -> str:
    return _FORMATS.get(file.suffix.lower(), file.suffix.lower())
