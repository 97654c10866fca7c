"""Progress bars, on stderr."""

import warnings
from functools import cache
from typing import Any


def progress_bar(name: str, total: int | None, wanted: bool, items: Any = None) -> Any:
    """A bar that shows only on a terminal or in a notebook, and only after a second."""
    return _tqdm()(items, name, total, disable=None if wanted else True, delay=1, leave=False)


@cache  # the filters of warnings belong to the whole process, so touch them only once
def _tqdm() -> Any:
    # A notebook without widgets gets text.
    warnings.filterwarnings("ignore", "IProgress not found", module=r"tqdm\.")
    from tqdm.auto import tqdm

    return tqdm
