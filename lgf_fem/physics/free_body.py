"""A part that is free to move as a rigid body, as under inertia relief.

Its inertia balances the loads, and its deformation is seen from its mean axes, in which it has no momentum. One
anchor for each free motion makes the stiffness solvable. A balanced load puts no force on them, so they are not felt.
"""

from collections.abc import Callable

import numpy as np

from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.physics.families import Family

# An anchor is a spring with this share of a cell's stiffness. Coarse grids could not stand for a stiffer one.
ANCHOR_SHARE = 0.01
# Anchors lie on loaded nodes, which always have material. Those beside them count for at most this share.
UNLOADED_PREFERENCE = 0.01
# Inertia balances a load node by node, as it does gravity, if no more than this share of it is left.
ROUNDING = 1e-9


class MeanAxes:
    """For rigid motions as rows, and the product with the mass."""

    def __init__(self, motions: Array, mass: Callable[[Array], Array], ranks: Ranks) -> None:
        self.motions, self.ranks = motions, ranks
        self._momenta = np.array([mass(motion) for motion in motions]).reshape(motions.shape)
        self._mobility = np.linalg.pinv(ranks.add(self._momenta @ motions.T), rtol=1e-12, hermitian=True)

    def _rates(self, load: Array) -> Array:
        return self._mobility @ self.ranks.add(self.motions @ load)

    def acceleration(self, load: Array) -> Array:
        """That of the rigid body, as a state."""
        return self._rates(load) @ self.motions

    def balanced(self, load: Array) -> Array:
        """With the forces of inertia."""
        left = load - self._rates(load) @ self._momenta
        return left * (self.ranks.norm(left) > ROUNDING * self.ranks.norm(load))

    def centred(self, state: Array) -> Array:
        """Without the rigid motion that has its momentum."""
        return state - self._mobility @ self.ranks.add(self._momenta @ state) @ self.motions


class Inertia:
    """The mass of a design. Without a density of the material, it stands for the volume."""

    def __init__(self, family: Family) -> None:
        physics, density = family.physics, family.physics.settings.material.density
        has_masses = density is not None and bool(physics.settings.masses)
        self.form, self.free = physics.engine.mass_form(family.block_size), ~family.restraints.fixed.ravel()
        self.per_volume = physics.thickness * (density or float(not has_masses))
        self._added = np.repeat(physics.loads.point_masses(), family.block_size) if has_masses else None

    def of(self, material: Array) -> Callable[[Array], Array]:
        """The product with the mass, given the share of each cell that is material. It holds until the next call."""
        of_material, added = self.form.weighted(self.per_volume * material), self._added
        return lambda state: self.free * (of_material(state) if added is None else of_material(state) + added * state)

    def products(self, left: Array, right: Array) -> Array:
        """On each cell, were it solid."""
        return self.per_volume * self.form.products(left, right)


class FreeBody:
    def __init__(self, family: Family) -> None:
        physics, mesh = family.physics, family.physics.mesh
        self.motions, self.ranks, self.inertia = family.free_motions, mesh.ranks, Inertia(family)
        pivots = family.pivots(self.motions, _preference(family))
        self._pivots = np.flatnonzero(pivots)
        size = mesh.cell_size if mesh.dimension == 3 else physics.thickness
        # The family's springs, with the anchors.
        self.springs: Array = ANCHOR_SHARE * physics.settings.material.young * size * pivots
        if family.restraints.springs is not None:
            self.springs += family.restraints.springs

    def axes(self, material: Array) -> MeanAxes:
        return MeanAxes(self.motions, self.inertia.of(material), self.ranks)

    def anchored(self, state: Array) -> Array:
        """Moved rigidly until its anchors are at rest."""
        there, ranks = self.motions[:, self._pivots], self.ranks
        return (
            state - np.linalg.solve(ranks.add(there @ there.T), ranks.add(there @ state[self._pivots])) @ self.motions
        )


def _preference(family: Family) -> Array | float:
    """For the anchors. Where the loaded nodes are too few to stop every motion, their neighbours serve."""
    mesh, loaded = family.physics.mesh, family.physics.loaded_nodes()
    if not len(points := np.concatenate(mesh.ranks.collect(mesh.points_at(np.flatnonzero(loaded))))):
        return 1.0
    distances = np.linalg.norm(mesh.points_at(slice(mesh.owned)) - points[np.lexsort(points.T)[0]], axis=1)
    return np.where(loaded, 1.0, UNLOADED_PREFERENCE / (1 + (distances / mesh.cell_size) ** 2))
