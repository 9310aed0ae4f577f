"""The modes of a whole part fall into families, each of which can be found on the mesh alone.

A mode is either symmetric or antisymmetric about each plane of symmetry, and about a sheet's own plane.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.motions import rigid_motions
from lgf_fem.geometry.settings import Plane
from lgf_fem.physics import plate
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.supports import Restraints, unresisted
from lgf_fem.physics.symmetry import symmetry_planes


@dataclass(frozen=True)
class Family:
    physics: Elasticity
    restraints: Restraints
    # The planes about which its modes are antisymmetric.
    crossed: list[Plane]
    # Such modes are those of a `plate`.
    is_out_of_plane: bool = False

    @property
    def is_that_of_the_loads(self) -> bool:
        return not (self.crossed or self.is_out_of_plane)

    @property
    def block_size(self) -> int:
        return self.physics.block_size + self.is_out_of_plane

    def form(self, mesh: Any, u: Any, v: Any) -> Any:
        """The stiffness of solid material."""
        return plate.form(self.physics, mesh, u, v) if self.is_out_of_plane else self.physics.form(mesh, u, v)

    @cached_property
    def free_motions(self) -> Array:
        """The rigid motions that nothing resists, as rows. The supports need only hold a part against its loads."""
        physics, mesh, restraints = self.physics, self.physics.mesh, self.restraints
        sliding, found = restraints.sliding_supports, [np.zeros((0, restraints.fixed.size))]
        held = restraints.fixed if restraints.springs is None else restraints.fixed | (restraints.springs > 0)
        is_held = self.is_that_of_the_loads and not physics.settings.inertia_relief
        for body in [] if is_held else physics.engine.bodies(np.ones(mesh.owned, dtype=bool)):
            size = float((body.high - body.low).max())
            points = (mesh.points_at(body.nodes) - (body.low + body.high) / 2) / size
            of_body = plate.rigid_motions(points) if self.is_out_of_plane else rigid_motions(points, self.block_size)
            motions = np.zeros((len(of_body), *held.shape))
            motions[:, body.nodes] = of_body
            resisted = motions[:, held]
            if sliding is not None:
                across = np.einsum("nab,mnb->mna", sliding.projectors, motions[:, sliding.nodes])
                resisted = np.c_[resisted, across.reshape(len(motions), -1)]
            loose = mesh.ranks.comm.bcast(unresisted(resisted, mesh.ranks, has_sliding=sliding is not None))
            if self.is_out_of_plane:
                motions[..., :2] *= plate.gyration(physics) / size
            found.append(loose.T @ motions.reshape(len(motions), -1))
        return np.concatenate(found) * ~restraints.fixed.ravel()

    def pivots(self, motions: Array, preference: Array | float = 1.0) -> Mask:
        """One unknown for each of some rigid motions. To hold just these leaves every deformation possible."""
        mesh, block_size = self.physics.mesh, self.block_size
        ids = (block_size * mesh.node_ids[: mesh.owned, None] + np.arange(block_size)).ravel()
        weights = np.repeat(np.broadcast_to(preference, mesh.owned), block_size)
        chosen, motions = np.zeros(len(weights), dtype=bool), (weights * motions)[:, : len(ids)]
        # Gaussian elimination. Of the unknowns that move the most it takes the first, whatever the ranks.
        for motion in motions:
            reach = np.abs(motion)
            pivot = ids == mesh.ranks.min(ids[reach >= 0.9 * mesh.ranks.max(reach)])
            chosen[: len(ids)] |= pivot
            at_pivot = mesh.ranks.add(motions[:, pivot].sum(axis=1))
            motions -= np.outer(at_pivot, motion / mesh.ranks.sum(motion[pivot]))
        return chosen.reshape(-1, block_size)

    def without(self, motions: Array) -> Restraints:
        return replace(self.restraints, fixed=self.restraints.fixed | self.pivots(motions))


def families(physics: Elasticity) -> Iterator[Family]:
    """Those that the study does not rule out. The first is that of the loads."""
    settings, supports = physics.settings, physics.supports
    planes = symmetry_planes(settings, physics.engine)
    sides = [False] if settings.held_on_symmetry else [False, True]
    flat = Restraints(supports.fixed_by_supports, supports.springs, supports.sliding_supports)
    for is_out_of_plane in [False, *[True] * physics.leaves_its_plane]:
        supported = plate.restraints(physics, flat) if is_out_of_plane else flat
        for crossings in product(sides, repeat=len(planes)):
            fixed = supported.fixed.copy()
            for ((axis, _), nodes), crosses in zip(planes, crossings, strict=True):
                # A symmetric mode stays on the plane, and an antisymmetric one moves only across it.
                is_normal = np.arange(fixed.shape[1]) == axis
                fixed[nodes] |= ~is_normal if crosses else is_normal
            crossed = [plane for plane, crosses in zip(settings.symmetry, crossings, strict=True) if crosses]
            yield Family(physics, replace(supported, fixed=fixed), crossed, is_out_of_plane)
