"""The page of benchmarks has a place for each case, and its writer hides no miss."""

import ast
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TEXT = """On a machine.

| Case | Figure | Measured | Target | Notes |
|---|---|---|---|---|
| Errors (`methods.errors`) | old | 1 | | |
| | older | 2 | | |
| Wheat (`speed.wheat`) | kept | 3 | | |

The end.
"""


@pytest.fixture
def page(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("bench.page")


@pytest.fixture
def draft(page, monkeypatch, tmp_path):
    monkeypatch.setattr(page, "PAGE", tmp_path / "page.md")
    monkeypatch.setattr(page, "machine", lambda: "a machine")
    page.PAGE.write_text(TEXT)
    return page.PAGE


def test_the_page_and_the_cases_agree(page):
    cases = {
        f"{path.stem}.{node.name}"
        for path in ROOT.glob("bench/cases/*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if "case" in map(ast.unparse, getattr(node, "decorator_list", ()))
    }
    assert len(page.on_page()) == len(set(page.on_page()))
    assert set(page.ALIKE) <= set(page.on_page())
    blocks = page.BLOCK.finditer(page.PAGE.read_text(encoding="utf-8"))
    assert {block[2] for block in blocks if "| not measured |" not in block[0]} <= cases


def test_a_study_is_a_range_with_its_misses_and_other_cases_are_left_alone(page, draft):
    rows = [page.Row(f"m{i}", i, 1, 8, f"why {i}") for i in range(9)]
    page.rewrite("methods.errors", [*rows, page.Row("free", 20)])
    assert draft.read_text(encoding="utf-8").splitlines()[4:] == [
        "| Errors (`methods.errors`) | models and methods (9) | 0 to 8 | 1 to 8: **1 missed** "
        "| lowest: m0; highest: m8 |",
        "| | m0 | 0 | 1 to 8: **missed** | why 0 |",
        "| | free | 20 | | |",
        *TEXT.splitlines()[6:],
    ]


def test_a_skip_and_another_machine_are_told(page, draft, monkeypatch):
    page.rewrite("speed.wheat", [], "no data")
    assert draft.read_text() == TEXT
    monkeypatch.setattr(page, "machine", lambda: "another")
    page.rewrite("speed.wheat", [page.Row("new", 4)], "no R")
    assert draft.read_text().splitlines()[6:9] == [
        "| Wheat (`speed.wheat`) | new | 4 | | |",
        "| | the rest | skipped | | no R |",
        "| | measured on | | | another |",
    ]
