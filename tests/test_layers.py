"""Imports point down the layers of the architecture, and form no cycle."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT

LAYERS = "__main__ cli study problems results fem torch api adapters driver optimizers flow".split()  # noqa: SIM905


def imports():
    modules = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
        for p in (ROOT / "lgf_fem").rglob("*.py")
    }
    del modules["lgf_fem"]  # it only names what is exported, and loads that on first use
    graph = {}
    for name, path in modules.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                full = f"{node.module}.{alias.name}"
                graph[name] |= {full if full in modules else node.module} & modules.keys()
    return graph


def depth(module):
    layer = module.split(".")[1]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_imports_point_down():
    assert [(user, used) for user, some in imports().items() for used in some if depth(used) < depth(user)] == []


def test_there_is_no_cycle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 50
