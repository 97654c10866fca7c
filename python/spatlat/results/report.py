"""One HTML page about a fit, which needs no other file."""

import base64
import os
import re
from collections.abc import Sequence
from html import escape

from spatlat.files.writing import drafted
from spatlat.inference.summary import Summary
from spatlat.plots.charts import Chart, png

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 64rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; margin-top: .5rem }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid }
.verdict { padding: .2rem 1rem; border-left: 5px solid #009e73; background: #eef8f4 }
.verdict.doubtful { border-color: #d55e00; background: #fff3e8 }
dl { display: grid; grid-template-columns: fit-content(40%) minmax(0, 1fr); gap: .2rem 1rem }
dt { font-weight: 600 } dd { margin: 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; border: 0; font-variant-numeric: tabular-nums }
th, td { border: 0; border-bottom: 1px solid #ddd; padding: .2rem .7rem; text-align: right;
  white-space: nowrap }
tbody th { text-align: left; padding-left: 0 }
.facts th, .facts td { text-align: left; white-space: normal; vertical-align: top }
.facts td { overflow-wrap: anywhere }
.charts { display: grid; gap: 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100%; display: block }
h3 { font-size: 1rem; margin: 0 } figcaption, .aside { font-size: .9rem; color: #444 }
@media (max-width: 30rem) { table { font-size: .8rem } th, td { padding: .2rem .3rem } }
@media print { body { font-size: 11pt; padding: 0 } .wide { overflow: visible } }
"""

#: What a label means, by its stem: that of `2.range` is `range`, and that of `ar1[a,b]` is `ar#`.
_KEY = {
    "ar": "How strongly a value follows its neighbours. On a grid, the brackets give the step to "
    "them: [1,0] is one row away, and [0,1] one column.",
    "ar#": "The effect of the second site in the brackets on the first, that many times later.",
    "ma": "How much of a neighbour's random shock carries over, with steps as in a grid's rows and "
    "columns.",
    "prec": "An entry of the inverse covariance of the sites' shocks. For two sites, a negative "
    "value means that they move together, and zero that they have no direct link.",
    "rho": "How strongly a site follows the weighted sum of its neighbours; zero is not at all.",
    "lambda": "How strongly a region's error follows those of its neighbours.",
    "alpha": "How much more the counts vary than Poisson counts would; zero is no more.",
    "rho_row": "The correlation of two plots in neighbouring rows of one column.",
    "rho_col": "The correlation of two plots in neighbouring columns of one row.",
    "var": "The variance of the effects of the random term in the brackets.",
    "range": "The distance over which values stay alike, in the units of the coordinates.",
    "nu": "Smoothness: 0.5 is rough, and 2 or more is very smooth.",
    "ratio": "How many times further the likeness reaches in one direction than in another.",
    "angle": "The direction in which the range holds, in radians from the first axis.",
    "lambda#": "A rate at which likeness fades with distance; nearer zero is slower.",
    "phi": "How the variables are mixed in the model's kernel.",
    "psi": "How the variables are mixed in the model's kernel.",
    "b#": "A weight in the model's kernel.",
    "sigma#": "The variance of the random part that drives the pattern. With two different "
    "variables in the brackets, it is their covariance.",
    "nugget": "The variance of noise that neighbours do not share, such as measurement error.",
    "const": "The mean; with covariates, the mean where they are all zero.",
}
_COLUMNS = (
    "The standard error (std err) says how far off an estimate may be, and the last two columns "
    "are its 95% interval. P>|z| below 0.05 is evidence that the true value is not zero."
)


def write_report(
    path: str | os.PathLike[str],
    title: str,
    summary: Summary,
    labels: tuple[Sequence[str], Sequence[str]],
    warnings: Sequence[str],
    sections: dict[str, list[Chart]],
    findings: tuple[Sequence[str], Sequence[str]] | None = None,
) -> None:
    """`labels` holds those of the model, and those of the mean.

    `findings` is HTML to go before and after the charts. The model then comes last.
    """
    name, facts, estimates = re.split(
        r"(?=<table)", summary._repr_html_().rpartition("</table>")[0]
    )
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>',
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>",
        _verdict(warnings),
    ]
    model = [
        f'<h2>Model</h2>\n<div class="facts">{name}{facts}</div>',
        f'<h2>Estimates</h2>\n<div class="wide">{estimates}</table></div>',
        f'<p class="aside">{escape(_COLUMNS)}</p>',
        f'<div class="aside">{_definitions(_key(*labels))}</div>',
    ]
    parts += findings[0] if findings else model
    for heading, charts in sections.items():
        parts += [f'<h2>{heading}</h2>\n<div class="charts">', *map(_figure, charts), "</div>"]
    parts += [*findings[1], *model] if findings else []
    with drafted(path) as draft:
        # A file's name may hold bytes that are no text.
        draft.write_text("\n".join([*parts, "</body>\n</html>\n"]), "utf-8", "replace")


def _verdict(warnings: Sequence[str]) -> str:
    if not warnings:
        text = (
            "<strong>No warnings.</strong> The plots below show whether the model suits the data."
        )
        return f'<div class="verdict"><p>{text}</p></div>'
    items = "".join(f"<li>{escape(text)}</li>" for text in warnings)
    lead = "<p><strong>Read these warnings before you use the results.</strong></p>"
    return f'<div class="verdict doubtful">{lead}<ul>{items}</ul></div>'


def _key(own: Sequence[str], of_mean: Sequence[str]) -> dict[str, str]:
    key = {}
    for stem in dict.fromkeys(re.sub(r"^\d+\.|\[.*", "", label, flags=re.S) for label in own):
        if meaning := _KEY.get(re.sub(r"\d+$", "#", stem)):
            key[stem] = meaning
    if tuple(own[:2]) == ("phi", "sigma2"):
        key["phi"] = "The share of the regions' variance that neighbours have in common."
        key["sigma2"] = "The variance of the regions' effects; for counts, on the link's scale."
    if "rho_row" in key:
        key["sigma2"] = "The variance of the spatial pattern at a plot."
    if any(re.match(r"\d+\.", label) for label in own):
        key["1., 2., …"] = "Which part of the model a parameter belongs to."
    stems = {label.partition("[")[0] for label in of_mean}
    if "const" in stems:
        key["const"] = _KEY["const"]
    if stems - {"const"}:
        key["covariates"] = (
            "The effect of a rise of one unit; for a category, its difference from the one that is "
            "not listed."
        )
    return key


def _definitions(entries: dict[str, str]) -> str:
    rows = (f"<dt>{escape(term)}</dt><dd>{escape(text)}</dd>" for term, text in entries.items())
    return f"<dl>{''.join(rows)}</dl>"


def _figure(chart: Chart) -> str:
    title, image = escape(chart.title), base64.b64encode(png(chart)).decode()
    return (
        f'<figure><h3>{title}</h3><img alt="{title}" src="data:image/png;base64,{image}">'
        f"<figcaption>{escape(chart.advice)}</figcaption></figure>"
    )
