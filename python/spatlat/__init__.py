"""Spatial correlation models: fast fits with honest standard errors.

The names in `__all__` are the public interface. Submodules other than `datasets` are private.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from spatlat._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """NumPy, SciPy and pandas load on first use, so that the command answers at once."""
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("spatlat._api")
            if name == "__all__" or name in getattr(api, "__all__", ()):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'spatlat' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
