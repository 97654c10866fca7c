"""Using a Dask cluster that is already running."""

from collections.abc import Iterator
from contextlib import contextmanager

from spatlat._extras import require
from spatlat.errors import DataError

_SECONDS = 10


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Dask's work goes to that scheduler while the block lasts."""
    if address is None:
        yield
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_SECONDS)
    except (OSError, ValueError, TypeError):
        raise DataError(
            f"No Dask scheduler answers at {address!r}; give its address as tcp://HOST:PORT."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=3 * _SECONDS)
            yield
        except TimeoutError:
            raise DataError(f"The scheduler at {address} has no workers; start some.") from None
        except (distributed.KilledWorker, ImportError, OSError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise DataError(
                f"The cluster failed ({reason}); each worker needs spatlat, the file under the "
                "same path, and memory for a few chunks."
            ) from None
