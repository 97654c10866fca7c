"""The figures of docs/benchmarks.md.

The page holds its own layout. A case starts at the line of a table whose first cell ends in
"(`NAME`)", and owns the lines below whose first cell is empty. That first cell is never rewritten,
so a new case needs one such line in its job's table.
"""

import os
import platform
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from bench.harness import Row
from spatlat import _core

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
BLOCK = re.compile(r"^(\|[^|\n]*\(`(\w+\.\w+)`\) )\|.*\n(?:\| \|.*\n)*", re.M)

#: Rows that share a line, if they share a target: its label, and a pattern that finds them.
#: What the pattern matches is left out of their names. Any other row has a line to itself.
ALIKE = {
    "growth.plot": {"a rook SAR": "A rook SAR", "an exponential covariance": "An exp.*?:"},
    "speed.rook": {
        "4096²": ", 4096²$",
        "4096², 5% missing": ", 4096², 5% missing",
        "256³": ", 256³",
        "4096², other layouts": "4096², ",
    },
    "speed.power": {"shapes": ""},
    "speed.images": {"CAR over SAR": "CAR over SAR"},
    "gaps.others": {"images": ""},
    "stacks.growth": {"dates or area": ""},
    "kriging.accuracy": {"RMSE": ": RMSE$", "in hindsight": ": RMSE, in.*", "coverage": ": cov.*"},
    "kriging.surveys": {"designs": ""},
    "kriging.limits": {"coverage": ""},
    "points.precipitation": {"coverage": ": coverage", "seconds, at most": ": seconds.*"},
    "points.intervals": {"the means": r"^(?=const)", "the covariance": r"(?<=\])$"},
    "points_whittle.intervals": {"the mean": "^(?=const|x)", "the covariance": ""},
    "trials.peers": {
        "parameters": ": parameters",
        "REML likelihood": ": REML.*",
        "errors of differences": ": errors.*",
    },
    "trials.sizes": {
        "test of the correlations": ": the test.*",
        "`anova`": r"(?<=\)): anova",
        "differences": r"(?<=\)): differences",
    },
    "weights.models": {"models": r"^(?=[\w ]{3,12}$)"},
    "weights.coverage": {"parameters of seven models": ""},
    "counts.coverage": {"rates": ": rates", "slopes": ": slope"},
    "panels.large": {"coverage": "coverage of ", "share of the values used": ": share.*"},
    "panel_studies.sizes": {"tests": "size of"},
    "panel_studies.coverage": {"coverage": "coverage of"},
    "tiles.errors": {"models": ""},
    "tiles.covariates": {"models": ""},
    "many.speed": {"seconds": "seconds"},
    "many.coverage": {"models": ""},
    "manual.growth": {"topics": r"\.md$"},
    "coverage.study": {"settings": "^(?!share|wald_test|lr_test)"},
    "intervals.default": {"RMSE over the bound": ": worst RMSE", "coverage": ": worst coverage"},
    "methods.errors": {"models and methods": ""},
    "methods.awkward": {"models and methods": ""},
    "methods.sizes": {"tests": "^(?!.*cov_type=gaussian)"},
}
#: In a study, a row with no target is an exception, which no range should absorb.
EXCEPTIONS_APART = {"coverage.study"}
#: A line names each of so many rows, and only the two ends of more.
NAMED = 7


def on_page() -> list[str]:
    return [found[2] for found in BLOCK.finditer(PAGE.read_text(encoding="utf-8"))]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, {_core.instruction_set()}"


def rewrite(name: str, rows: list[Row], skipped: str | None = None) -> None:
    """A case that was skipped before it gave a figure keeps those that it has."""
    if not rows:
        return
    text, table = PAGE.read_text(encoding="utf-8"), lines(name, rows)
    if skipped:
        table.append(["the rest", "skipped", "", skipped])
    if machine() not in " ".join(text.partition("\n|")[0].split()):
        table.append(["measured on", "", "", machine()])
    cells = ["".join(f"| {x.replace('|', '│')} " if x else "| " for x in line) for line in table]
    block = "|\n| ".join(cells) + "|\n"
    draft = PAGE.with_suffix(".part")
    text = BLOCK.sub(lambda found: found[1] + block if found[2] == name else found[0], text)
    draft.write_text(text, encoding="utf-8")
    draft.replace(PAGE)


def lines(name: str, rows: list[Row]) -> list[list[str]]:
    """Figure, value, target and note. A missed target always has a line of its own."""
    groups: dict[object, list[Row]] = defaultdict(list)
    patterns = ALIKE.get(name, {})
    for i, row in enumerate(rows):
        label = next((x for x in patterns if re.search(patterns[x], row.what)), None)
        alone = label is None or (row.met is None and name in EXCEPTIONS_APART)
        groups[label, i if alone else (row.low, row.high)].append(row)
    table = []
    for (label, _), group in groups.items():
        if len(group) > 1:
            table.append(_summary(label, patterns[label], group))
        shown = [row for row in group if len(group) == 1 or row.met is False]
        table += [[x.what, number(x.value), _target(x, "missed"), x.note] for x in shown]
    return table


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _summary(label: str, pattern: str, rows: list[Row]) -> list[str]:
    rows = [replace(x, what=re.sub(pattern, "", x.what, count=1).strip(" ,:")) for x in rows]
    ends = [end(rows, key=lambda row: row.value) for end in (min, max)]
    misses = [row for row in rows if row.met is False]
    if len(rows) <= NAMED:
        note = "; ".join(f"{row.what}: {number(row.value)}" for row in rows)
    else:
        note = f"lowest: {ends[0].what}; highest: {ends[1].what}"
    return [
        f"{label} ({len(rows)})",
        " to ".join(dict.fromkeys(number(row.value) for row in ends)),
        _target((misses or rows)[0], f"{len(misses)} missed"),
        note,
    ]


def _target(row: Row, verdict: str) -> str:
    if row.met is None:
        return ""
    low, high = (None if limit is None else number(limit) for limit in (row.low, row.high))
    limits = f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}"
    return limits if row.met else f"{limits}: **{verdict}**"
