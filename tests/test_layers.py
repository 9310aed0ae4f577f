"""Imports point down the layers of the architecture, and form no cycle."""

import ast
import re
from graphlib import TopologicalSorter

from tests.support import ROOT

LAYERS = [
    "__main__",
    "cli",
    "scripting",
    "study",
    "problems",
    "results",
    "fem",
    "voxels",
    "engine",
    "solvers",
    "geometry",
    "torch",
    "scipy",
    "api",
    "adapters",
]
LAYERS += ["driver", "continuation", "standing", "convergence", "optimizers", "flow", "core", "backend"]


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
    return LAYERS.index(module.split(".")[1])


def test_imports_point_down():
    assert [(user, used) for user, some in imports().items() for used in some if depth(used) < depth(user)] == []


def test_there_is_no_cycle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 50


def test_geometry_needs_neither_mpi_nor_dolfinx():
    for path in (ROOT / "lgf_fem" / "geometry").rglob("*.py"):
        assert not re.search(r"^\s*(import|from) (mpi4py|dolfinx|petsc4py|lgf_fem.backend)", path.read_text(), re.M)
