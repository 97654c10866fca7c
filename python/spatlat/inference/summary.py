"""The report of a fit, as text and as HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

_MOST_ROWS = 250


class Summary(str):
    """Plain text that a notebook shows as a table."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    title: str, facts: Mapping[str, str], table: pd.DataFrame, warnings: Sequence[str]
) -> Summary:
    """`table` has a row a parameter and the columns estimate, error, z, p, lower and upper."""
    if (count := len(table)) > _MOST_ROWS:
        family = table.index.str.partition("[").get_level_values(0)
        table = table.groupby(family, sort=False).head(12)
        facts = {**facts, "Parameters": f"{count:,}; {len(table)} are shown, and params has all"}
    cells = pd.DataFrame(
        [_row(*row) for row in table.to_numpy()],
        index=table.index,
        columns=["estimate", "std err", "z", "P>|z|", "[0.025", "0.975]"],
    )
    return laid_out(title, facts, cells, warnings)


def laid_out(
    title: str, facts: Mapping[str, str], cells: pd.DataFrame, warnings: Sequence[str]
) -> Summary:
    body = cells.to_string(col_space=9)
    width = max(len(body.splitlines()[0]), 70)
    pad = max(map(len, facts)) + 2
    lines = [
        title,
        "=" * width,
        *(
            textwrap.fill(f"{name:<{pad}}{fact}", width, subsequent_indent=" " * pad)
            for name, fact in facts.items()
        ),
    ]
    lines += ["-" * width, body, "=" * width]
    lines += [textwrap.fill(f"Warning: {warning}", width) for warning in warnings]
    summary = Summary("\n".join(lines))
    summary._html = "\n".join(
        [
            f"<p><strong>{html.escape(title)}</strong></p>",
            pd.Series(facts).to_frame().to_html(header=False),
            cells.to_html(),
            *(f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in warnings),
        ]
    )
    return summary


def _row(value: float, error: float, z: float, p: float, lower: float, upper: float) -> list[str]:
    if not error > 0:
        limits = ["" if error == 0 or np.isnan(x) else f"{x:.3g}" for x in (lower, upper)]
        return [f"{value:.5g}", "fixed" if error == 0 else "unknown", "", "", *limits]
    # Enough digits to show the standard error's first three.
    place = int(np.floor(np.log10(error))) - 2
    if -9 <= place <= 3 and abs(value) < 1e12:
        style = f".{max(-place, 0)}f"
    else:
        style = f".{int(np.clip(np.log10(max(abs(value), error)) - place, 2, 15))}e"
    shown = [format(number, style) for number in (value, error)]
    limits = [format(x, style if 10.0**place < abs(x) < 1e12 else ".3g") for x in (lower, upper)]
    return [*shown, f"{z:.2f}", f"{p:.3f}", *limits]
