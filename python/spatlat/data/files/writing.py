"""Writing files, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spatlat.errors import DataError


def check_destination(path: Path, overwrite: bool = True) -> None:
    """Raise now what `drafted` would raise after the work is done."""
    if (path.is_dir() and not _is_store(path)) or not (
        path.parent.is_dir() and os.access(path.parent, os.W_OK)
    ):
        raise DataError(f"Cannot write {path}: that is not a file in a writable folder.")
    if path.exists() and not overwrite:
        raise DataError(f"{path} exists; choose another name, or add --force to replace it.")


@contextmanager
def drafted(destination: str | os.PathLike[str]) -> Iterator[Path]:
    """A name to write to, with the same suffix. It becomes `destination` if all goes well."""
    path = Path(destination)
    check_destination(path)
    path = path.resolve()  # through a link, as a plain write would go
    try:
        with tempfile.TemporaryDirectory(".part", ".spatlat", path.parent) as folder:
            draft, old = Path(folder) / f"new{path.suffix}", Path(folder) / "old"
            yield draft
            if path.is_dir():  # a folder cannot be renamed over another
                path.replace(old)
            elif path.exists():
                shutil.copymode(path, draft)
            try:
                draft.replace(path)
            finally:
                if old.exists() and not path.exists():
                    old.replace(path)
    except OSError as error:
        raise DataError(f"Cannot write {destination}: {error.strerror or error}.") from None


def _is_store(path: Path) -> bool:
    """Of all folders, only a Zarr store may be replaced."""
    marks = ("zarr.json", ".zgroup", ".zarray")
    return path.suffix.lower() == ".zarr" and any((path / mark).exists() for mark in marks)
