from collections.abc import Sequence
from typing import TypeAlias

from spatlat._types import Array

_Offsets: TypeAlias = Sequence[Sequence[int]]
_Jet: TypeAlias = tuple[float, Array, Array]

max_ndim: int

def thread_count() -> int: ...
def set_thread_count(count: int, /) -> None: ...
def instruction_set() -> str: ...

class Moments:
    shift: float
    count: float
    sum: float
    squares: float
    mean: float
    variance: float
    def __init__(self, shift: float, count: float, sum: float, squares: float, /) -> None: ...

class Gram:
    cells: Moments
    sites: float
    widths: Array
    sums: Array
    products: Array
    def about(self, mean: float, /) -> Array: ...

class LagProducts:
    cells: Moments
    pairs: Array
    sums: Array
    products: Array
    def about(self, mean: float, /) -> Array: ...

def gram(grid: Array, groups: Sequence[_Offsets], /) -> Gram: ...
def lag_products(grid: Array, lags: _Offsets, /) -> LagProducts: ...
def centred(grid: Array, mean: float, /) -> Array: ...

class FrequencyAxis:
    nodes: Array
    weights: Array
    def __init__(self, nodes: Array, weights: Array, /) -> None: ...

def fourier_axis(n: int, folded: bool, /) -> FrequencyAxis: ...
def graded_axis(uniform: int, levels: int, centre: float, folded: bool, /) -> FrequencyAxis: ...

class Filter:
    def __init__(self, groups: Sequence[_Offsets], sign: float, power: float, /) -> None: ...

def spectral_sums(
    spectrum: Sequence[Filter],
    theta: Array,
    rule: Sequence[FrequencyAxis],
    periodogram: Array | None,
    /,
) -> tuple[_Jet, _Jet, Array]: ...
def spectrum_values(
    spectrum: Sequence[Filter], theta: Array, rule: Sequence[FrequencyAxis], gradient: bool, /
) -> Array: ...
def transfer_function(
    spectrum: Sequence[Filter], theta: Array, rule: Sequence[FrequencyAxis], /
) -> Array: ...
def margin(filter: Filter, theta: Array, /) -> tuple[float, Array]: ...
def newton(
    filter: Filter, statistic: Array, rule: Sequence[FrequencyAxis], start: Array, /
) -> Array: ...
def whittle_sums(
    values: Array, weights: Array, periodogram: Array, /
) -> tuple[_Jet, _Jet, Array]: ...
def fit_each(
    grids: Sequence[Array], groups: Sequence[_Offsets], conditional: bool, /
) -> tuple[Array, list[list[str]]]: ...

class NeighbourTree:
    def __init__(self, points: Array, ranks: Array, /) -> None: ...

class VecchiaSums:
    lags: list[int]
    def __init__(self, terms: Array, places: Array, /) -> None: ...
    def evaluate(self, covariances: Array, data: Array, /) -> tuple[Array, Array, Array]: ...

def find_terms(
    tree: NeighbourTree, own: Array, at: Array, ranks: Array, neighbours: int, /
) -> Array: ...
def vecchia_factor(terms: Array, places: Array, table: Array, /) -> Array: ...
def local_kriging(
    tree: NeighbourTree,
    observed: Array,
    design: Array,
    at: Array,
    targets: Array,
    table: Array,
    own: float,
    nearest: int,
    /,
) -> Array: ...

class RadialTable:
    def __init__(self, table: Array, octave: int, metric: Array, /) -> None: ...

class PointKernel:
    parameters: int
    def __init__(
        self, tables: Sequence[RadialTable], coefficients: Array, variables: int, /
    ) -> None: ...

class Sites:
    def __init__(self, positions: Array, variables: Array, visits: Array, /) -> None: ...

class PointIndex:
    def __init__(self, sites: Sites, /) -> None: ...

def earlier_neighbours(index: PointIndex, sites: Sites, firsts: Array, count: int, /) -> Array: ...
def point_vecchia(
    kernel: PointKernel, sites: Sites, terms: Array, data: Array, with_scores: bool, /
) -> tuple[Array, Array, Array, Array]: ...
def point_covariances(kernel: PointKernel, a: Sites, b: Sites, layer: int, /) -> Array: ...
def point_traces(kernel: PointKernel, sites: Sites, weights: Array, /) -> Array: ...
def cokrige(
    kernel: PointKernel,
    sites: Sites,
    index: PointIndex,
    data: Array,
    targets: Sites,
    skips: Array,
    count: int,
    /,
) -> Array: ...
def simulate_in_order(
    kernel: PointKernel, sites: Sites, terms: Array, values: Array, /
) -> None: ...

class PanelGaps:
    def __init__(self, weights: Array, prior: Array, times: int, cells: Array) -> None: ...
    @property
    def log_det(self) -> float: ...
    def draw(self, pull: Array, noise: Array) -> Array: ...
    def covariances(self) -> tuple[Array, Array, Array]: ...
