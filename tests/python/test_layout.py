"""The limits that keep the package easy to find one's way in."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import spatlat

ROOT = Path(spatlat.__file__).parent
TREES = {
    ".".join(("spatlat", *path.relative_to(ROOT).with_suffix("").parts)): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def test_no_folder_has_more_than_16_modules():
    assert max(Counter(name.rpartition(".")[0] for name in TREES).values()) <= 16


def test_no_imports_form_a_circle():
    """Those inside functions, and those for type checking, count too."""
    graph = {}
    for name, tree in TREES.items():
        found = [x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)]
        named = {y for x in found for y in (x.module, *(f"{x.module}.{a.name}" for a in x.names))}
        graph[name] = named & TREES.keys()
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_few_private_members_are_used_outside_their_sub_package():
    owners, uses = defaultdict(set), []
    for name, tree in TREES.items():
        package = name.split(".")[1] if name.count(".") > 1 else ""
        for node in ast.walk(tree):
            own = isinstance(getattr(node, "value", None), ast.Name) and node.value.id == "self"
            if isinstance(node, ast.FunctionDef):
                owners[node.name].add(package)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                owners[node.target.id].add(package)
            elif isinstance(node, ast.Attribute) and own:
                owners[node.attr] |= {package} if isinstance(node.ctx, ast.Store) else set()
            elif isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1:2]:
                uses.append((name, package, node.attr))
    foreign = [x for x in uses if owners[x[2]] and x[1] not in owners[x[2]]]
    assert len(foreign) <= 30, foreign
