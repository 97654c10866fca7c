"""Reading a series of dated images as one cube."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat.data.grid import Grid
from spatlat.errors import DataError
from spatlat.files import folders, rasters
from spatlat.files.gridded import layers, stacking
from spatlat.files.gridded.layers import Source
from spatlat.files.options import Options


def read_series(path: Path, options: Options) -> Grid:
    """The axes are time and then those of an image. The options apply to each file."""
    dated = folders.dated_files(path)
    first, *others = dated.values()
    with naming(first):
        image, source = _image(first, options)
    cube: Any = [image] * len(dated)
    if not options.lazy:
        with naming(path):
            cure = "add --lazy to read it a chunk at a time"
            layers.check_size((len(dated), *image.shape), image.dtype, cure)
        cube = np.stack(cube)
    for i, file in enumerate(others, 1):
        with naming(file):
            image, own = _image(file, options)
            stacking.check_alike(own, source, str(first))
        source = stacking.shared(source, own)
        if not options.lazy:
            cube = cube.astype(np.result_type(cube, image), copy=False)
        cube[i] = image
    if options.lazy:
        cube = require("dask.array", "dask").stack(cube)
    with naming(path):
        return stacking.over_time(source, np.array(list(dated), "M8[s]")).grid(cube)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Errors say which file they are about."""
    try:
        yield
    except OSError as cause:
        raise DataError(f"Cannot read {path}: {cause.strerror or cause}.") from None
    except DataError as cause:
        raise DataError(f"{path}: {cause}") from None


def _image(file: Path, options: Options) -> tuple[Any, Source]:
    """The values in the file's own order."""
    file.stat()  # a broken link
    grid = rasters.read_raster(file, replace(options, one_band=True))
    source = rasters.source_of(grid)
    values = grid.values.source if options.lazy else np.asarray(grid.values)
    return source.lattice.given(values).reshape(*stacking.plane_of(source).values()), source
