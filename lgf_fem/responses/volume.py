"""The mass of the design, and the share of a region that it fills."""

from lgf_fem.physics.equilibrium import Equilibrium
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.topology.settings import Constraint
from lgf_fem.responses.base import Limited, Objective


def objective(equilibrium: Equilibrium) -> Objective:
    """Without a density of the material, its volume."""
    physics, mesh = equilibrium.physics, equilibrium.mesh
    masses = (physics.settings.material.density or 1.0) * physics.thickness * mesh.volumes
    return lambda states: ResponseValue(mesh.ranks.dot(masses, states.density), masses)


def limited(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Limited:
    assert constraint.where is not None
    mesh = equilibrium.mesh
    volumes = mesh.volumes * equilibrium.engine.cells(constraint.where, f"{key}.where")
    shares = volumes / mesh.ranks.sum(volumes)
    return lambda states: [ResponseValue(mesh.ranks.dot(shares, states.density), shares)]
