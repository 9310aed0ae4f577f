"""Loads on the material itself. What they add up to depends on the design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.core.settings import Vector
from lgf_fem.physics.loads.base import AppliedLoad, Load, LoadKind, LoadSite

if TYPE_CHECKING:
    from lgf_fem.backends import Volume


@dataclass(frozen=True)
class BodyForce:
    """The same force for each volume of solid material in a region."""

    region: "Volume"
    force: Array

    def vector(self, material: Array) -> Array:
        return np.outer(self.region.spread(material), self.force)

    def pullback(self, adjoint: Array) -> Array:
        return self.region.integrate(adjoint @ self.force)


def on_material(site: LoadSite, load: Load, key: str, per_volume: Array) -> AppliedLoad:
    region = site.engine if load.where is None else site.engine.volume(load.where, f"{key}.where")
    return AppliedLoad(on_material=[BodyForce(region, site.thickness * per_volume)])


def _body_force(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    return on_material(site, load, key, site.engine.mesh.frame.vector(load.value, f"{key}.body_force"))


def _acceleration(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    acceleration = site.engine.mesh.frame.vector(load.value, f"{key}.acceleration")
    weight = BodyForce(site.engine, site.thickness * site.mass_density * acceleration)
    return AppliedLoad(site.point_masses[:, None] * acceleration, [weight])


KINDS = [
    LoadKind(
        key="body_force",
        quantity="force per volume",
        type=Vector,
        description="A force for each volume of solid material.",
        apply=_body_force,
        region="cells",
        where="optional",
        acts_on_material=True,
    ),
    LoadKind(
        key="acceleration",
        quantity="acceleration",
        type=Vector,
        description="Pulls material and `masses` along it, as gravity does. For a part that speeds up, negate it.",
        apply=_acceleration,
        region="cells",
        where="none",
        acts_on_material=True,
        needs_density=True,
    ),
]
