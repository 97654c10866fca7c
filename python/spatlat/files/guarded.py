"""Files for libraries that mishandle a full disk.

When a write fails, GDAL and NumPy may carry on as if it had not, HDF5 crashes, and openpyxl
complains at exit. So they are never told: the failure is raised once they have finished.
"""

import io
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spatlat.files.signals import held

#: Longer writes are values, which no library reads back.
_LONGEST_RECORD = 1 << 20


@contextmanager
def guarded(hold_interrupt: bool = True) -> Iterator[Callable[..., Any]]:
    """Gives an `open` for binary files, which are closed with the block.

    Ctrl-C would look like a failed write to C code, so it waits too.
    """
    failures: list[OSError] = []

    def opened(path: str | Path, mode: str = "rb") -> Any:
        try:
            raw = io.FileIO(path, "w+" if "w" in mode else "r+" if "+" in mode else "r")
            return files.enter_context(_File(raw, failures))
        except OSError as error:
            if "w" in mode:
                failures.append(error)
            raise

    try:
        with held(*[signal.SIGINT] * hold_interrupt), ExitStack() as files:
            yield opened
    except Exception:
        if not failures:
            raise
    if failures:
        raise failures[0]


class _File(io.RawIOBase):
    """After a failure it keeps the records in memory, where the library can find them again."""

    def __init__(self, file: io.FileIO, failures: list[OSError]) -> None:
        self._file, self._failures = file, failures
        self._at, self._size = 0, os.fstat(file.fileno()).st_size
        self._unwritten: list[tuple[int, bytes]] = []

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self._size - self._at, 0)]
        view[:] = bytes(len(view))
        with self._noting():
            self._file.seek(self._at)
            self._file.readinto(view)
        for at, record in self._unwritten:
            low, high = max(at, self._at), min(at + len(record), self._at + len(view))
            if low < high:
                view[low - self._at : high - self._at] = record[low - at : high - at]
        self._at += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        rest = view = memoryview(buffer).cast("B")
        with self._noting():
            while rest and not self._failures:
                self._file.seek(self._at + len(view) - len(rest))
                rest = rest[self._file.write(rest) :]
        if rest and len(view) <= _LONGEST_RECORD:
            self._unwritten.append((self._at, bytes(view)))
        self._at += len(view)
        self._size = max(self._size, self._at)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._at if size is None else size
        with self._noting():
            self._file.truncate(self._size)
        return self._size

    def close(self) -> None:
        super().close()
        with self._noting():
            self._file.close()

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failures.append(error.with_traceback(None))
