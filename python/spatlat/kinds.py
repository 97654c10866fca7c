"""The kinds of data, and the way from the arguments of a call to a problem."""

from typing import Any

from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.engine.problem import Problem
from spatlat.engine.spec import PER_VALUE, Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.counts.problem import CountProblem
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.mixed.problem import MixedProblem
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.regions.problem import RegionProblem
from spatlat.methods.sites.problem import PanelProblem
from spatlat.methods.stacks.problem import StackProblem
from spatlat.models.base import Model, law_of
from spatlat.models.grids.separable import SeparableLaw
from spatlat.models.points.law import PointLaw
from spatlat.models.regions.bym import BYMLaw
from spatlat.models.regions.law import WeightsLaw
from spatlat.models.sites.law import SiteLaw
from spatlat.models.stacks.law import StackLaw
from spatlat.results.counts import CountResults
from spatlat.results.grid import GridResults
from spatlat.results.mixed import MixedResults
from spatlat.results.panel import PanelResults
from spatlat.results.points import PointResults
from spatlat.results.stack import StackResults
from spatlat.results.weights import WeightsResults
from spatlat.tabular import given, per_value, used_exog

#: Each kind's problem, and its results.
KINDS: dict[Any, Any] = {
    GridProblem: GridResults,
    PointProblem: PointResults,
    PanelProblem: PanelResults,
    RegionProblem: WeightsResults,
    MixedProblem: MixedResults,
    StackProblem: StackResults,
    CountProblem: CountResults,
}


def kind_of(model: Model, data: Any, spec: Spec) -> Any:
    law = law_of(model)
    if isinstance(law, SiteLaw) and not isinstance(data, Panel):
        raise DataError(f"{model} is a model of sites in time; pass sl.Panel(values, coords).")
    if spec.weights is not None and not isinstance(law, WeightsLaw):
        raise ModelError("weights= is for regions; at points, give sl.Points(..., error=).")
    mixed = spec.random is not None or spec.by is not None
    if spec.family != "gaussian" or isinstance(law, BYMLaw):
        if isinstance(data, Panel) or isinstance(law, StackLaw):
            raise ModelError(f"Only regions, grids and points take family={spec.family!r}.")
        if isinstance(data, Points) or not isinstance(law, PointLaw):
            return CountProblem
    elif sizes := spec.columns.keys() - {"weights"}:
        raise ModelError(f"{min(sizes)}= is for counts; give family= too.")
    if isinstance(law, StackLaw):
        if mixed:
            raise ModelError("Stack() takes neither random= nor by=.")
        return StackProblem
    if isinstance(data, Panel):
        if mixed:
            raise ModelError("A panel takes neither random= nor by=.")
        return PanelProblem
    if isinstance(data, Points):
        return MixedProblem if mixed else PointProblem
    if isinstance(law, PointLaw):
        raise DataError(f"{model} is a model of scattered points; pass sl.Points(coords, values).")
    separable = any(isinstance(part, SeparableLaw) for part in getattr(law, "components", [law]))
    if mixed or (separable and spec.method in ("auto", "exact")):
        return MixedProblem
    return RegionProblem if isinstance(law, WeightsLaw) else GridProblem


def specified(model: Model, data: Any, **arguments: Any) -> tuple[Any, Spec]:
    """The data and the choices, from the arguments of `fit`."""
    names = "exog", "formula", "transform", "axes", "coords"
    named = [*(arguments.pop(name, None) for name in names), arguments.get("by")]
    source, (data, exog, formula, transform) = data, given(model, data, *named)
    arguments |= per_value(source, data, {name: arguments.pop(name, None) for name in PER_VALUE})
    exog = used_exog(exog, formula)
    return data, Spec.of(exog=exog, formula=formula, transform=transform, **arguments)


def posed(model: Model, data: Any, spec: Spec) -> Problem[Any, Any]:
    return kind_of(model, data, spec).posed(model, data, spec)
