from collections.abc import Callable, Sequence
from typing import TypeAlias

from spatlat._types import Array, Offset, Shape

_Offsets: TypeAlias = Sequence[Sequence[int]]
_Jet: TypeAlias = tuple[float, Array, Array]

max_ndim: int
#: Estimates keep each |F| above this, so that they are still valid after rounding.
clear_modulus: float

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
def observed_box(grid: Array, /) -> tuple[slice, ...]: ...
def stencil_coverage(
    groups: Sequence[_Offsets], shape: Shape, sites: float, cells: float, /
) -> float: ...
def pair_coverage(lags: _Offsets, shape: Shape, pairs: Array, /) -> float: ...
def lay_across(block: Array, target: Array, /) -> None: ...

class PairClasses:
    def __init__(
        self, places: Array, measured: int, band: float, edges: Array, units: Array, globe: bool, /
    ) -> None: ...

def pair_sums(classes: PairClasses, values: Array, partners: Array, step: int, /) -> Array: ...

class FrequencyAxis:
    nodes: Array
    weights: Array
    def __init__(self, nodes: Array, weights: Array, /) -> None: ...

def fourier_axis(n: int, folded: bool, /) -> FrequencyAxis: ...

class Filter:
    """F(ω) = 1 + sign Σ_g θ_g Σ_{k in g} exp(i k·ω), which enters the spectrum as |F|^power."""

    groups: list[tuple[Offset, ...]]
    power: int
    sign: float
    span: slice  # of the model's parameters
    widths: Array
    offsets: Array
    reach: Array
    one_sided: bool
    symmetric: bool
    def __init__(self, groups: Sequence[_Offsets], power: int, first: int, /) -> None: ...
    def weights(self, theta: Array, /) -> Array:
        """The filter's coefficient at each of its offsets."""
    def at(self, theta: Array, omega: Array, /) -> Array: ...
    def margin(self, theta: Array, /) -> float:
        """The least |F|."""
    def is_small(self, theta: Array, /) -> bool:
        """A quick, sufficient test that F stays clear of zero and never winds around it."""
    def has_zero(self, theta: Array, tolerance: float = ...) -> bool: ...
    def descend(
        self, statistic: Array, rule: Sequence[FrequencyAxis], start: Array, integral: bool, /
    ) -> tuple[Array, float]:
        """The best coefficients of an autoregression, and what one more step would gain."""
    def winds(self, theta: Array, /) -> bool:
        """Whether F circles zero, or meets it, as ω runs along some axis."""
    def is_causal(self, theta: Array, /) -> bool:
        """Whether F and 1/F both involve only the cell and earlier ones."""
    def edge(self, theta: Array, cov: Array, /) -> tuple[float, bool, bool]:
        """The least |F|, whether that is close to zero, and whether it cannot be told from zero."""

class Expansion:
    """A stencil's filter multiplied out: P = Σ_c b_c(φ) Σ_{k in column c} exp(i k·ω).

    Column 0 is the cell itself. With one factor the other columns are its groups and b = (1, −φ).
    """

    parameters: int
    columns: list[tuple[Offset, ...]]
    offsets: Array  # [cells, d]: every offset that the filter touches
    def __init__(self, factors: Sequence[Sequence[_Offsets]], ndim: int, /) -> None: ...
    def coefficients(self, phi: Array, /) -> Array: ...
    def weights(self, phi: Array, /) -> Array:
        """The filter's coefficient at each of `offsets`."""
    def quadratic(self, statistic: Array, phi: Array, /) -> _Jet: ...
    def precision(self, conditional: bool, /) -> tuple[Array, Array]:
        """1/S at unit scale is Σ_h a_h cos h·ω, with `a` linear (CAR) or quadratic (SAR) in b.

        Gives the lags, zero first and then one of each ±h, and the form: [columns, lags] or
        [columns, columns, lags].
        """
    def newton(
        self,
        conditional: bool,
        statistic: Array,
        rule: Sequence[FrequencyAxis],
        start: Array,
        /,
        integral: bool = True,
    ) -> Array: ...
    def polished(
        self,
        conditional: bool,
        statistic: Array,
        rule: list[FrequencyAxis],
        phi: Array,
        integral: bool,
        /,
    ) -> tuple[Array, float]: ...
    def thinning(
        self,
        phi: Array,
        conditional: bool,
        by_pairs: bool,
        coverage: float,
        covariances: Callable[[Shape], Array],
        /,
    ) -> tuple[float, Array]: ...

class Averages:
    """Averages over frequency at unit scale, on the first level that agrees with the next."""

    log: float  # ⟨log S⟩
    def scatter(self, sigma2: float, /) -> Array: ...
    def lag_rule(self, reach: Shape, /) -> list[FrequencyAxis]: ...
    def window_variance(self, shape: Shape, /) -> float: ...
    def edge_variance(self, shape: Shape, /) -> float: ...
    def misses_variance(self, sigma2: float, cells: Moments, /) -> bool: ...

class Quadrature:
    """Frequency rules for a rational spectrum, in levels of rising accuracy."""

    even: list[bool]  # whether every group is its own mirror image along each axis
    first_level: int
    last_level: int
    def __init__(self, spectrum: Sequence[Filter], ndim: int, /) -> None: ...
    def peaks(self, phi: Array, /) -> list[float | None]: ...
    def rule(self, level: int, peaks: Sequence[float | None], /) -> list[FrequencyAxis]: ...
    def fourier_rule(self, shape: Shape, /) -> list[FrequencyAxis]: ...
    def averages(self, phi: Array, /) -> Averages: ...

def spectral_sums(
    spectrum: Sequence[Filter],
    theta: Array,
    rule: Sequence[FrequencyAxis],
    periodogram: Array | None,
    /,
) -> tuple[_Jet, _Jet, Array]: ...
def integrated_sums(
    spectrum: Sequence[Filter], theta: Array, rule: Sequence[FrequencyAxis], /
) -> tuple[_Jet, _Jet, Array]: ...
def spectrum_values(
    spectrum: Sequence[Filter], theta: Array, rule: Sequence[FrequencyAxis], gradient: bool, /
) -> Array: ...
def transfer_function(
    spectrum: Sequence[Filter], theta: Array, rule: Sequence[FrequencyAxis], /
) -> Array: ...
def lag_tables(
    spectrum: Sequence[Filter],
    theta: Array,
    rule: Sequence[FrequencyAxis],
    reach: Shape,
    gradient: bool,
    /,
) -> Array: ...
def whittle_sums(
    values: Array, weights: Array, periodogram: Array, /
) -> tuple[_Jet, _Jet, Array]: ...
def fit_each(
    grids: Sequence[Array], groups: Sequence[_Offsets], conditional: bool, /
) -> tuple[Array, list[list[str]]]: ...

class NeighbourTree:
    def __init__(self, points: Array, ranks: Array, /) -> None: ...
    def spread_out(self, first: int, /) -> Array: ...

class VecchiaSums:
    lags: list[int]
    def __init__(self, terms: Array, places: Array, /) -> None: ...
    def evaluate(self, covariances: Array, data: Array, /) -> tuple[Array, Array, Array]: ...

def find_terms(
    tree: NeighbourTree, own: Array, at: Array, ranks: Array, neighbours: int, /
) -> Array: ...

class InverseRoot:
    def __init__(
        self,
        tree: NeighbourTree,
        shape: Array,
        ranks: Array,
        stretch: Array,
        offsets: Array,
        table: Array,
        neighbours: int,
        /,
    ) -> None: ...
    @property
    def least_variance(self) -> float: ...
    def times(self, x: Array, /) -> Array: ...
    def transposed_times(self, x: Array, /) -> Array: ...

def local_kriging(
    tree: NeighbourTree,
    observed: Array,
    design: Array,
    centres: Array,
    ends: Array,
    targets: Array,
    table: Array,
    own: float,
    nearest: int,
    sparser: int,
    beside: int,
    corners: Array,
    /,
) -> Array: ...
def matern_correlation(nu: float, x: Array, /) -> Array:
    """[x, 3]: ρ(x), −∂ρ/∂ log x and ∂ρ/∂ log nu."""

def usual_reach(ndim: int, share: float, /) -> tuple[int, int, float]: ...

class RadialTable:
    def __init__(self, values: Array, first: int, metric: Array, /) -> None: ...
    @staticmethod
    def distances(first: int, last: int, /) -> Array: ...

class PointKernel:
    parameters: int
    def __init__(
        self, tables: Sequence[RadialTable], coefficients: Array, variables: int, /
    ) -> None: ...

class Sites:
    def __init__(
        self, positions: Array, variables: Array, visits: Array, errors: Array, /
    ) -> None: ...

class PointIndex:
    def __init__(self, sites: Sites, points: Array, ranks: Array, /) -> None: ...
    def earlier(self, firsts: Array, count: int, /) -> Array: ...

def point_factor(kernel: PointKernel, sites: Sites, terms: Array, /) -> tuple[Array, Array]: ...
def point_vecchia(
    kernel: PointKernel, sites: Sites, terms: Array, data: Array, with_scores: bool, /
) -> tuple[Array, Array, Array, Array]: ...
def point_covariances(kernel: PointKernel, a: Sites, b: Sites, layer: int, /) -> Array: ...
def point_traces(kernel: PointKernel, sites: Sites, weights: Array, /) -> Array: ...
def cokrige(
    kernel: PointKernel,
    sites: Sites,
    index: PointIndex,
    targets: Sites,
    centres: Array,
    skips: Array,
    reach: tuple[int, int, float],
    data: Array,
    /,
) -> Array: ...
def cokriging_weights(
    kernel: PointKernel,
    sites: Sites,
    index: PointIndex,
    targets: Sites,
    centres: Array,
    skips: Array,
    reach: tuple[int, int, float],
    shares: Array,
    /,
) -> Array: ...
def sum_variance(kernel: PointKernel, sites: Sites, weights: Array, /) -> float: ...
def simulate_in_order(
    kernel: PointKernel, sites: Sites, terms: Array, values: Array, /
) -> None: ...

class PanelGaps:
    def __init__(self, weights: Array, prior: Array, times: int, cells: Array) -> None: ...
    @property
    def log_det(self) -> float: ...
    def draw(self, pull: Array, noise: Array) -> Array: ...
    def covariances(self) -> tuple[Array, Array, Array]: ...

class GapLinks:
    def __init__(self, pattern: object, sites: int, times: int, cells: Array) -> None: ...
    @property
    def stored(self) -> int: ...
    def gradient(self, weights: Array, series: Array) -> Array: ...

class LinkedGaps:
    def __init__(self, links: GapLinks, weights: Array, prior: Array) -> None: ...
    @property
    def log_det(self) -> float: ...
    def draw(self, pull: Array, noise: Array) -> Array: ...
    def covariances(self) -> tuple[Array, Array]: ...

def paired_sums(
    left: Array, right: Array, rows: Array, cols: Array, ends: Array | list[int], /
) -> Array:
    """[stretches, pairs]. Row i × sites + j is site j at lag i, over the last `ends[-1]` times."""

def filter_series(matrix: object, series: Array, out: Array, /) -> None: ...

class SparseCholesky:
    """Factorises symmetric matrices that share one pattern of compressed rows or columns.

    The pattern holds both triangles and the diagonal, with sorted indices. All but `factorise`
    raise `RuntimeError` unless the last matrix was positive definite.
    """

    def __init__(self, indptr: Array, indices: Array) -> None: ...
    def factorise(self, values: Array) -> bool:
        """Takes the values in the pattern's order. False unless they are positive definite."""
    @property
    def log_det(self) -> float: ...
    def solve(self, right: Array) -> Array:
        """[n, k], from [n, k]."""
    def selected_inverse(self) -> Array:
        """The inverse's entries, in the pattern's order."""

class Singular(ValueError): ...

class Pattern:
    """That of a dense matrix."""

    def __init__(self, size: int, /) -> None: ...

class Elimination:
    """A pattern as `SparseCholesky` takes it, ordered and analysed."""

    def __init__(self, indptr: Array, indices: Array, /) -> None: ...

class Noise:
    """A covariance, given by some numbers. `Singular` is raised unless it is positive definite."""

    @staticmethod
    def sparse(plan: Elimination, precision: Array, /) -> Noise: ...
    @staticmethod
    def dense(pattern: Pattern, covariance: Array, /) -> Noise: ...
    def scaled(self, variance: float, /) -> Noise: ...
    def precisions(self) -> Array:
        """The diagonal of the inverse."""
    def coloured(self, white: Array, /) -> Array: ...

class MixedSystem:
    """`design` is a sorted CSR array. A term is (noise, first row, True) if it is residual, and
    else (noise, first column, False). The columns from `late` on may be eliminated last."""

    def __init__(
        self, design: object, terms: Sequence[tuple[Noise, int, bool]], late: int, /
    ) -> None: ...

class MixedEquations:
    """`slopes` has an array for each term: [its parameters, the numbers that give its noise]."""

    solution: Array
    residuals: Array
    weights: Array  # Py
    log_det: float  # log|R| + log|G| + log|C|
    squares: float  # y'Py
    def __init__(self, system: MixedSystem, noises: Sequence[Noise], y: Array, /) -> None: ...
    def traces(self, slopes: Sequence[Array], /) -> Array: ...
    def average_information(self, slopes: Sequence[Array], /) -> tuple[Array, Array]:
        """y'PV̇Py for each parameter, and the information."""
    def expected_information(self, slopes: Sequence[Array], /) -> Array: ...
    def inflation(self, slopes: Sequence[Array], errors: Array, fixed: int, /) -> Array: ...
    def projection_diagonal(self) -> Array: ...
    def errors(self, chosen: Array, /) -> Array: ...
    def variances(self) -> Array: ...

def smooth_length(length: int, /) -> int: ...

class CrossSpectrum:
    """parents[layers, most]; slopes[bands, layers · most]; deviations[bands, layers]."""

    def __init__(
        self, parents: Array, slopes: Array, deviations: Array, scale: Array, /
    ) -> None: ...

class Stack:
    """Its arrays are float32 [layers, cells], and change in place."""

    def __init__(self, rows: int, cols: int, order: Array, ends: Sequence[int], /) -> None: ...
    def colour(self, model: CrossSpectrum, white: Array, /) -> None: ...
    def precision(self, model: CrossSpectrum, x: Array, /) -> None: ...
    def moments(
        self, model: CrossSpectrum, x: Array, pairs: Array, weights: Array, /
    ) -> tuple[Array, Array]: ...

class StackGaps:
    def __init__(self, grids: Sequence[Stack], tapers: Sequence[Array], /) -> None: ...
    def fill(
        self,
        model: CrossSpectrum,
        guides: Sequence[CrossSpectrum],
        x: Array,
        noise: Array | None,
        steps: int,
        error: float,
        /,
    ) -> tuple[int, float]: ...

class Posterior:
    eta: Array
    variances: Array
    beta: Array
    beta_cov: Array
    weights: Array
    working: Array
    in_precision: Array
    in_nugget: float
    in_spread: float

class Laplace:
    """See detail/laplace.hpp. It keeps its last mode, so only one thread may use it at a time."""

    beta: Array
    def __init__(
        self,
        indptr: Array,
        indices: Array,
        family: int,
        y: Array,
        size: Array,
        offset: Array,
        design: Array,
        nodes: Array,
        groups: Array,
        /,
    ) -> None: ...
    def restart(self, beta: Array, /) -> None: ...
    def climb(
        self, precision: Array, nugget: float, spread: float, tolerance: float, /
    ) -> tuple[bool, float, float, float]: ...
    def posterior(self, restricted: bool, /) -> Posterior: ...

class Square:
    """See detail/energy.hpp."""

    weight: float
    groups: list[list[tuple[int, ...]]]

def squares_of(groups: Sequence[_Offsets], b: Array, conditional: bool, /) -> list[Square]: ...
def observed_form(squares: Sequence[Square], products: Sequence[Array], /) -> Array: ...
def gap_block(shape: Sequence[int], /) -> tuple[int, ...]: ...
def gap_form(
    layers: Sequence[Array],
    shifts: Array,
    squares: Sequence[Square],
    lo: Sequence[int],
    hi: Sequence[int],
    sides: Sequence[int],
    /,
) -> Array: ...
def lagged_products(
    layers: Sequence[Array],
    shifts: Array,
    stencils: Sequence[Sequence[_Offsets]],
    lo: Sequence[int],
    hi: Sequence[int],
    /,
) -> tuple[list[Array], float]:
    """The products for each stencil, and how many observed cells lack a covariate."""

def line_products(
    grid: Array, shift: float, stencils: Sequence[Sequence[_Offsets]], functions: Sequence[Array], /
) -> list[Array]: ...
def combine_layers(layers: Sequence[Array], weights: Array, level: float, /) -> Array: ...
