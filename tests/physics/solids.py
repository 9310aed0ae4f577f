"""A study's whole design space, as each engine and as verification solve it."""

import numpy as np
import pytest
import tomli_w

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.problems.topology.engines import load_mesh
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.study.part.verify import Request, verify
from tests.support import WORLD

ENGINES = pytest.mark.parametrize("method", ["voxel", "direct"])


def tables(box, cells, mesh=None, **problem):
    problem = {"kind": "topology", "volume_fraction": 0.5} | problem
    return {"mesh": {"box": box, "cells": cells} | (mesh or {}), "problem": problem, "output": {"pictures": False}}


def solid(study, method="direct"):
    """The model, and its states if all is material."""
    mesh, problem = MeshSettings.model_validate(study["mesh"]), Topology.model_validate(study["problem"])
    solver = SolverSettings(method=method, tolerance=1e-8)
    built = TopologyModel(problem, load_mesh(mesh, problem, solver, WORLD), solver)
    return built, built.equilibrium.solve(np.ones(len(built.mesh.cell_ids)), 3.0)


def limited(built, states):
    """The values of its constraints."""
    return [one.constraint.as_stated(one.response.exact) for one in built.responses.constraints(states)]


def written(study, folder):
    WORLD.on_root(lambda: (folder / "study.toml").write_text(tomli_w.dumps(study)))
    return folder / "study.toml"


def verified(study, folder):
    return verify(Request(written(study, folder), output=folder / "out", force=True), WORLD, lambda _: None)
