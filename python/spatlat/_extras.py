"""Optional dependencies."""

import importlib
import warnings
from typing import Any

from spatlat.errors import MissingExtra


def require(module: str, extra: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # notices that are not about our calls
            return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f'This needs {module}; in the spatlat checkout, run: pip install ".[{extra}]"'
        ) from error
