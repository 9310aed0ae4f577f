"""The mass of the design, and the share of a region that it fills."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from lgf_fem.core.ranks import Array
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.responses.base import (
    Constrained,
    Constraint,
    ConstraintKind,
    Measurement,
    Objective,
    ObjectiveKind,
    SolidPart,
)

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import Equilibrium, States


def _mass(equilibrium: Equilibrium) -> Objective:
    """Without a density of the material, its volume."""
    mesh = equilibrium.mesh
    per_volume = (equilibrium.physics.settings.material.density or 1.0) * equilibrium.physics.thickness
    return lambda states: _linear(states, per_volume * mesh.volumes)


def _linear(states: States, weights: Array) -> ResponseValue:
    return ResponseValue(states.equilibrium.mesh.ranks.dot(weights, states.density), weights)


def _on_density(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Constrained:
    shares = equilibrium.engine.cell_shares(constraint.where or [], f"{key}.where")
    return lambda states: [_linear(states, shares())]


def _on_solid(solid: SolidPart, constraint: Constraint, key: str) -> list[Measurement]:
    return [Measurement(solid.filled_share(constraint.where or [], f"{key}.where"))]


KINDS = [
    ObjectiveKind(
        key="mass",
        description="the lightest part within the constraints.",
        on_density=_mass,
        figure=None,
        needs_loads=False,
        is_gradual=True,
        is_thermal=None,
    ),
    ConstraintKind(
        key="max_volume_fraction",
        description="The share of `where` that material fills.",
        on_density=_on_density,
        on_solid=_on_solid,
        type=Annotated[float, Field(gt=0, le=1)],
        required=["where"],
        needs_verification=False,
        needs_loads=False,
    ),
]
