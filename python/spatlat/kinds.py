"""The kinds of data, and the way from the arguments of a call to a problem."""

from typing import Any

from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.engine.problem import Problem
from spatlat.engine.spec import Spec
from spatlat.errors import DataError
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.regions.problem import RegionProblem
from spatlat.methods.sites.problem import PanelProblem
from spatlat.models.base import Model, law_of
from spatlat.models.points.law import PointLaw
from spatlat.models.regions.law import WeightsLaw
from spatlat.models.sites.law import SiteLaw
from spatlat.results.grid import GridResults
from spatlat.results.panel import PanelResults
from spatlat.results.points import PointResults
from spatlat.results.weights import WeightsResults
from spatlat.tabular import given, used_exog

#: Each kind's problem, and its results.
KINDS: dict[Any, Any] = {
    GridProblem: GridResults,
    PointProblem: PointResults,
    PanelProblem: PanelResults,
    RegionProblem: WeightsResults,
}


def kind_of(model: Model, data: Any) -> Any:
    law = law_of(model)
    if isinstance(law, SiteLaw) and not isinstance(data, Panel):
        raise DataError(f"{model} is a model of sites in time; pass sl.Panel(values, coords).")
    if isinstance(data, Panel | Points):
        return PanelProblem if isinstance(data, Panel) else PointProblem
    if isinstance(law, PointLaw):
        raise DataError(f"{model} is a model of scattered points; pass sl.Points(coords, values).")
    return RegionProblem if isinstance(law, WeightsLaw) else GridProblem


def specified(model: Model, data: Any, **arguments: Any) -> tuple[Any, Spec]:
    """The data and the choices, from the arguments of `fit`."""
    named = (arguments.pop(k, None) for k in ("exog", "formula", "transform", "axes", "coords"))
    data, exog, formula, transform = given(model, data, *named)
    exog = used_exog(exog, formula)
    return data, Spec.of(exog=exog, formula=formula, transform=transform, **arguments)


def posed(model: Model, data: Any, spec: Spec) -> Problem[Any, Any]:
    return kind_of(model, data).posed(model, data, spec)
