"""Optional dependencies, and the notices of other libraries."""

import importlib
import warnings
from itertools import takewhile
from typing import Any

from spatlat.errors import MissingExtra


def require(module: str, extra: str) -> Any:
    if module == "arviz":
        silence(r"\s*ArviZ is undergoing", "arviz")
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f'This needs {module}; in the spatlat checkout, run: pip install ".[{extra}]"'
        ) from error


def silence(message: str, module: str) -> None:
    """Ignore, from now on, the warnings that start so and are put down to that module.

    The filters belong to the whole process, and undoing one would race with other threads. So
    they are touched again only if this one has since been removed or overruled.
    """
    leading = takewhile(lambda entry: entry[0] == "ignore", list(warnings.filters))
    if not any(getattr(entry[1], "pattern", None) == message for entry in leading):
        warnings.filterwarnings("ignore", message, module=module)
