"""Writing files, whole or not at all: each is drafted in a hidden folder, and then renamed."""

import errno
import os
import shutil
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from spatlat.errors import DataError
from spatlat.files.signals import FATAL, before_dying, held


@dataclass(frozen=True)
class _Move:
    """Where nothing was drafted, the old file just goes."""

    draft: Path
    path: Path
    old: Path


@dataclass
class _Batch:
    folders: ExitStack
    moves: list[_Move] = field(default_factory=list)


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


def check_destination(path: Path, overwrite: bool = True) -> None:
    """Raise now what `drafted` would raise after the work is done."""
    with _named(path):
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # a loop of links, or too long a name
        folder = path.resolve().parent
        if (path.exists() and not (path.is_file() or _is_store(path))) or not (
            folder.is_dir() and os.access(folder, os.W_OK)
        ):
            raise DataError(f"Cannot write {path}: that is not a file in a writable folder.")
    if path.exists() and not overwrite:
        raise DataError(f"{path} exists; choose another name, or add --force to replace it.")


@contextmanager
def together() -> Iterator[_Batch]:
    """All that is drafted in the block takes its name when the block ends well, or none does."""
    if batch := _batch.get():
        yield batch
        return
    with ExitStack() as folders:
        token = _batch.set(batch := _Batch(folders))
        try:
            yield batch
        finally:
            _batch.reset(token)
        with held(signal.SIGINT, *FATAL):
            _rename(batch.moves)


@contextmanager
def drafted(
    destination: str | os.PathLike[str], sidecars: Sequence[str] = (), siblings: Sequence[str] = ()
) -> Iterator[Path]:
    """A name to write to, with the same suffix. It becomes `destination` if all goes well.

    `sidecars` are the endings of files that belong with it: new ones follow it, and old ones go.
    `siblings` are the same, but take the place of its suffix.
    """
    given = Path(destination)
    check_destination(given)
    path = given.resolve()  # through a link, as a plain write would go
    with together() as batch, _named(destination):
        folder = batch.folders.enter_context(_hidden_folder(path.parent))
        draft = folder / f"new{given.suffix}"
        yield draft
        for written in folder.rglob("*"):
            _sync(written)
        if path.is_file():
            shutil.copymode(path, draft)
        batch.moves.append(_Move(draft, path, folder / "old"))
        for suffix in siblings:
            new, old = draft.with_suffix(suffix), folder / f"old{suffix}"
            batch.moves.append(_Move(new, path.with_suffix(suffix), old))
        for ending in sidecars:
            new, old = Path(f"{draft}{ending}"), folder / f"old{ending}"
            batch.moves.append(_Move(new, Path(f"{path}{ending}"), old))
            if given.is_symlink():  # readers look beside the name that they are given
                beside = batch.folders.enter_context(_hidden_folder(given.parent))
                if new.exists():
                    shutil.copy(new, beside / "new")
                batch.moves.append(_Move(beside / "new", Path(f"{given}{ending}"), beside / "old"))


@contextmanager
def _named(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
    except UnicodeEncodeError as error:  # in the content, or in a name that GDAL is given
        text = error.object[error.start : error.end]
        raise DataError(f"Cannot write {path}: {error.encoding} has no {text!r}.") from None


@contextmanager
def _hidden_folder(parent: Path) -> Iterator[Path]:
    folder = parent / f".spatlat-{os.urandom(6).hex()}.part"

    def remove() -> None:
        # Under another name, it is out of the reach of threads and workers that still write.
        with suppress(OSError):
            folder.rename(folder.with_suffix(".gone"))
        for name in (folder, folder.with_suffix(".gone")):
            shutil.rmtree(name, ignore_errors=True)

    with before_dying(remove):
        try:
            folder.mkdir()
            yield folder
        finally:
            with held(signal.SIGINT):
                remove()


def _sync(path: Path) -> None:
    """Some disks own up to being full only here; and a power cut must not find a hollow file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if path.is_file() and error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _rename(moves: Sequence[_Move]) -> None:
    """If one fails, those before it are undone."""
    with ExitStack() as undo:
        for move in moves:
            with _named(move.path):
                if move.draft.exists():
                    _replace(move, undo)
                elif move.path.is_file():
                    move.path.replace(move.old)
                    undo.callback(move.old.replace, move.path)
        undo.pop_all()
    for folder in {move.path.parent for move in moves}:
        with suppress(OSError):
            _sync(folder)


def _replace(move: _Move, undo: ExitStack) -> None:
    if move.path.exists():
        try:
            move.old.hardlink_to(move.path)  # so that the name is never without a file
        except OSError:  # a store, or a disk without links
            move.path.replace(move.old)
        undo.callback(move.old.replace, move.path)
    move.draft.replace(move.path)
    undo.callback(move.path.replace, move.draft)


def _is_store(path: Path) -> bool:
    """Of all folders, only a Zarr store may be replaced."""
    marks = ("zarr.json", ".zgroup", ".zarray")
    return path.suffix.lower() == ".zarr" and any((path / mark).exists() for mark in marks)
