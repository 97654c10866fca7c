"""Writing grids to files, whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise now what `write_layers` would raise after the work is done."""
    if path.suffix.lower() not in (".npy", *_SEPARATORS):
        raise DataError(f"Cannot write {path}: the name must end in .npy, .csv or .tsv.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise DataError(f"Cannot write {path}: that is not a file in a writable folder.")
    if path.exists() and not overwrite:
        raise DataError(f"{path} exists; choose another name, or add --force to replace it.")


def write_layers(path: Path, layers: Mapping[str, Array], coords: Mapping[str, Array]) -> None:
    """A .npy file holds the first layer. A table has a row a cell, and a column a layer."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            if separator := _SEPARATORS.get(path.suffix.lower()):
                names = [_as_text(name) for name in coords]
                cells = pd.MultiIndex.from_product(list(coords.values()), names=names)
                table = pd.DataFrame({name: x.ravel() for name, x in layers.items()}, cells)
                table.to_csv(file, sep=separator)
            else:
                np.save(file, next(iter(layers.values())))
        draft.replace(path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a header for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
