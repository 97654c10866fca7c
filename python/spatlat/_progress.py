"""Progress bars, on stderr."""

import warnings
from typing import Any


def progress_bar(name: str, total: int | None, wanted: bool) -> Any:
    """A bar that shows only on a terminal or in a notebook, and only after a second."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    return tqdm(desc=name, total=total, disable=None if wanted else True, delay=1, leave=False)
