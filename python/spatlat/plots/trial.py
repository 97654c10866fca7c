"""Charts of a mixed model."""

from typing import Any

from spatlat.plots.charts import Chart, quantiles


def trial_charts(results: Any) -> list[Chart]:
    return [quantiles({"": results.innovations})]
