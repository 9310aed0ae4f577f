"""The modes of a whole part fall into families, each of which can be found on the mesh alone.

A mode is either symmetric or antisymmetric about each plane of symmetry, and about a sheet's own plane.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.settings import Plane
from lgf_fem.physics.supports import unresisted
from lgf_fem.physics.symmetry import symmetry_planes
from lgf_fem.solid.modes.kinematics import Continuum, Plate
from lgf_fem.solid.statics import Statics
from lgf_fem.solid.system import Restraints


@dataclass(frozen=True)
class Family:
    kinematics: Continuum
    restraints: Restraints
    # The planes about which its modes are antisymmetric.
    crossed: list[Plane]

    @property
    def is_that_of_the_loads(self) -> bool:
        return not (self.crossed or self.kinematics.is_out_of_plane)

    @cached_property
    def free_motions(self) -> Array:
        """The rigid motions that nothing resists, as rows. The supports need only hold a part against its loads."""
        kinematics, mesh, restraints = self.kinematics, self.kinematics.mesh, self.restraints
        sliding_supports = restraints.sliding_supports
        found = [np.zeros((0, restraints.fixed.size))]
        held = restraints.fixed if restraints.springs is None else restraints.fixed | (restraints.springs > 0)
        bodies = [] if self.is_that_of_the_loads else kinematics.physics.engine.bodies(np.ones(mesh.owned, dtype=bool))
        for body in bodies:
            size = float((body.high - body.low).max())
            of_body = kinematics.rigid_motions((mesh.points[body.nodes] - (body.low + body.high) / 2) / size)
            motions = np.zeros((len(of_body), *held.shape))
            motions[:, body.nodes] = of_body
            resisted = motions[:, held]
            if sliding_supports is not None:
                across = np.einsum("nab,mnb->mna", sliding_supports.projectors, motions[:, sliding_supports.nodes])
                resisted = np.c_[resisted, across.reshape(len(motions), -1)]
            loose = mesh.ranks.comm.bcast(unresisted(resisted, mesh.ranks, has_sliding=sliding_supports is not None))
            found.append(loose.T @ kinematics.scaled(motions, size).reshape(len(motions), -1))
        return np.concatenate(found) * ~restraints.fixed.ravel()

    def without(self, motions: Array) -> Restraints:
        """With one more unknown fixed for each of some rigid motions. That leaves every deformation possible."""
        mesh, block_size = self.kinematics.mesh, self.kinematics.block_size
        fixed, motions = self.restraints.fixed.flatten(), motions.copy()
        ids = (block_size * mesh.node_ids[: mesh.owned, None] + np.arange(block_size)).ravel()
        # Gaussian elimination. Of the unknowns that move the most it takes the first, whatever the ranks.
        for motion in motions:
            reach = np.abs(motion)
            pivot = ids == mesh.ranks.min(ids[reach >= 0.9 * mesh.ranks.max(reach)])
            fixed |= pivot
            at_pivot = mesh.ranks.add(motions[:, pivot].sum(axis=1))
            motions -= np.outer(at_pivot, motion / mesh.ranks.sum(motion[pivot]))
        return replace(self.restraints, fixed=fixed.reshape(-1, block_size))


def families(statics: Statics) -> Iterator[Family]:
    """Those that the study does not rule out. The first is that of the loads."""
    physics, settings = statics.elasticity, statics.elasticity.settings
    planes = symmetry_planes(settings, physics.engine)
    sides = [False] if settings.held_on_symmetry else [False, True]
    for kinematics in [Continuum(statics), *([Plate(statics)] if physics.leaves_its_plane else [])]:
        supported = kinematics.restraints()
        for crossings in product(sides, repeat=len(planes)):
            fixed = supported.fixed.copy()
            for ((axis, _), nodes), crosses in zip(planes, crossings, strict=True):
                # A symmetric mode stays on the plane, and an antisymmetric one moves only across it.
                is_normal = np.arange(kinematics.block_size) == axis
                fixed[nodes] |= ~is_normal if crosses else is_normal
            crossed = [plane for plane, crosses in zip(settings.symmetry, crossings, strict=True) if crosses]
            yield Family(kinematics, replace(supported, fixed=fixed), crossed)
