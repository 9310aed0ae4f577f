"""Models on grids that a test makes in memory."""

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.geometry.serial_mesh import Group, box
from lgf_fem.problems import KINDS
from tests.support import WORLD, evaluate


def part_of(grid, ranks=WORLD):
    return DistributedMesh(grid if ranks.rank == 0 else None, ranks)


def model_on(grid, problem, ranks=WORLD, **solver):
    settings, builder = KINDS[problem["kind"]]
    return resolve_name(builder)(settings.model_validate(problem), part_of(grid, ranks), SolverSettings(**solver))


def first(built):
    """The objective at the start, and on rank 0 its gradient in the order of the mesh."""
    found = evaluate(built, built.start)
    ranks = built.mesh.ranks
    return found.objective, ranks.gather(found.gradient)[np.argsort(ranks.gather(built.ids))]


def uneven(lengths, counts, simplices=False):
    """A box whose inner nodes are moved at random."""
    grid = box(lengths, counts, simplices)
    inner = ((grid.points > 0) & (grid.points < lengths)).all(axis=1, keepdims=True)
    moves = np.random.default_rng(0).uniform(-0.15, 0.15, grid.points.shape) * np.divide(lengths, counts)
    return replace(grid, points=grid.points + inner * moves)


def node_set(name, mask, **more):
    return Group(name, None, None, np.flatnonzero(mask)[:, None], **more)


def doubts(mesh):
    return mesh.notes.warnings
