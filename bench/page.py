"""The tables of docs/benchmarks.md. Each lies between `<!-- NAME -->` and `<!-- end -->`."""

import inspect
import os
import platform
import re
from pathlib import Path

from bench.harness import CASES, Row
from spatlat import _core

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def on_page() -> list[str]:
    return [name for name in re.findall(r"<!-- (\S+) -->", PAGE.read_text()) if name != "end"]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, {_core.instruction_set()}"


def rewrite(name: str, rows: list[Row], skipped: str | None) -> None:
    """A case that was skipped before it gave a figure keeps those that it has."""
    if name not in on_page() or not rows:
        return
    table = [["", "Measured", "Target", "Notes"], ["---"] * 4]
    table += [[row.what, number(row.value), _target(row), row.note] for row in rows]
    used = [i for i in range(4) if i < 2 or any(line[i] for line in table[2:])]
    lines = [f"| {' | '.join(line[i].replace('|', '│') for i in used)} |" for line in table]
    rest = f" The rest was skipped: {skipped}." if skipped else ""
    title = " ".join((inspect.getdoc(CASES[name]) or "").split())
    text = "\n".join([f"{title}{rest} *(`{name}`; {machine()})*", "", *lines])
    before, mark, after = PAGE.read_text().partition(f"<!-- {name} -->\n")
    draft = PAGE.with_suffix(".part")
    draft.write_text(f"{before}{mark}\n{text}\n\n{after[after.index('<!-- end -->') :]}")
    draft.replace(PAGE)


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _target(row: Row) -> str:
    if row.met is None:
        return ""
    low, high = (None if limit is None else number(limit) for limit in (row.low, row.high))
    limits = f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}"
    return limits if row.met else f"{limits}: **missed**"
