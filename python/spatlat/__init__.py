"""Spatial correlation models: fast fits with honest standard errors.

The names in `__all__` are the public interface, with `KrigingRegressor`, which needs scikit-learn.
Submodules other than `datasets` are private.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from spatlat._api import *  # noqa: F403
    from spatlat.learning.regressor import KrigingRegressor as KrigingRegressor
else:

    def __getattr__(name: str) -> object:
        """NumPy, SciPy and pandas load on first use, so that the command answers at once."""
        if name == "KrigingRegressor":
            return _importlib.import_module("spatlat.learning.regressor").KrigingRegressor
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("spatlat._api")
            if name == "__all__" or name in getattr(api, "__all__", ()):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'spatlat' has no attribute {name!r}")

    def __dir__() -> list[str]:
        from importlib.util import find_spec

        optional = ["KrigingRegressor"] if find_spec("sklearn") else []
        return [*__getattr__("__all__"), *optional, "__version__"]
