"""Type aliases shared by the package."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Offset: TypeAlias = tuple[int, ...]
Params: TypeAlias = "Mapping[str, float] | pd.Series"
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Sampler: TypeAlias = Callable[[np.random.Generator], Array]
