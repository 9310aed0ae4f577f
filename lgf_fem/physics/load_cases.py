"""The study's loads as values on the nodes, gathered into load cases."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgf_fem.backends import Engine, SlidingSupports
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.physics.interpolation import fading
from lgf_fem.physics.loads.base import AppliedLoad, DensityLoad, LoadSite
from lgf_fem.physics.settings import Structure
from lgf_fem.runtime import memory

# A load is mainly a force, and not a moment or a squeeze, if its resultant is this share of its nodal forces' sizes.
MAINLY_A_FORCE = 0.5


@dataclass(frozen=True)
class LoadCase:
    name: str
    weight: float
    # What is the same for any design, flat like a state, on the free unknowns and on the held ones.
    load: Array
    on_supports: Array
    # What acts on the material.
    on_material: list[DensityLoad]
    # Of `load`, with any that acts on supports: along the file's axes, and about its origin.
    force: Array
    moment: Array
    # As in `AppliedLoad`; and whether the part has the temperature that `problem.thermal` solves for.
    heating: list[Callable[[], Array]]
    is_hot: bool

    def of_material(self, material: Array) -> Array:
        """A row for each owned node, given the share of each owned cell that is material."""
        return np.sum([load.vector(material) for load in self.on_material], axis=0)

    def vector(self, density: Array, penalty: float) -> Array:
        return self.load + self.of_material(fading(density, penalty).value).ravel() if self.on_material else self.load

    def pullback(self, adjoint: Array, density: Array, penalty: float) -> Array | float:
        """The derivative of  adjoint . vector  by the density. `adjoint` has a row for each owned node."""
        if not self.on_material:
            return 0.0
        return fading(density, penalty).slope * np.sum([load.pullback(adjoint) for load in self.on_material], axis=0)


class LoadCases:
    """Arrays have a row for each owned node."""

    def __init__(
        self, settings: Structure, engine: Engine, fixed: Mask, thickness: float, sliding: SlidingSupports | None = None
    ) -> None:
        self.settings, self.mesh, self.fixed, self.sliding = settings, engine.mesh, fixed, sliding
        self.masses = [
            added.mass * engine.shares(added.where, f"problem.masses[{index}].where", lumped=True)
            for index, added in enumerate(settings.masses)
        ]
        site = LoadSite(engine, thickness, settings.material.density or 0.0, self.point_masses(), settings.symmetry)
        loads = [load.kind.apply(site, load, settings.key("loads", index)) for index, load in enumerate(settings.loads)]
        self.cases = [self._case(name, loads) for name in settings.cases]
        holder = "supports" + " or planes of symmetry" * bool(settings.symmetry)
        for index, load in enumerate(loads):
            share = self._share_on_supports(np.broadcast_to(load.nodal, fixed.shape))
            engine.selections.report_lost(share, settings.key("loads", index), holder)

    def point_masses(self) -> Array:
        """All added masses together."""
        return sum(self.masses, np.zeros(self.mesh.owned))

    def on_solid(self, case: LoadCase) -> Array:
        """A case's load on a mesh that is all material."""
        return case.load + case.of_material(np.ones(len(self.mesh.cell_ids))).ravel() if case.on_material else case.load

    def totals(self, nodal: Array) -> tuple[Array, Array]:
        """The force, and the moment about the origin. For heat, the first has the total and the second is zero."""
        ranks, frame = self.mesh.ranks, self.mesh.frame
        if nodal.shape[1] == 1:
            return np.array([ranks.sum(nodal), 0.0, 0.0]), np.zeros(3)
        nodes = np.flatnonzero(nodal.any(axis=1))
        points, forces = frame.file_points(self.mesh.points_at(nodes)), frame.file_vectors(nodal[nodes])
        return ranks.add(forces.sum(axis=0)), ranks.add(np.cross(points, forces).sum(axis=0))

    def _share_on_supports(self, nodal: Array) -> float:
        """Of a force, parts that cancel each other do not count, such as those of a pin's pressure to both sides."""
        ranks, held = self.mesh.ranks, nodal * self.fixed
        if (sliding := self.sliding) is not None:
            held[sliding.nodes] += np.einsum("nab,nb->na", sliding.projectors, (nodal - held)[sliding.nodes])
        size, resultant = ranks.sum(np.linalg.norm(nodal, axis=1)), np.linalg.norm(ranks.add(nodal.sum(axis=0)))
        if resultant > MAINLY_A_FORCE * size:
            return float(np.linalg.norm(ranks.add(held.sum(axis=0))) / resultant)
        return ranks.sum(np.linalg.norm(held, axis=1)) / (size or 1.0)

    def _case(self, name: str, loads: list[AppliedLoad]) -> LoadCase:
        ranks, free = self.mesh.ranks, ~self.fixed
        own = [applied for applied, load in zip(loads, self.settings.loads, strict=True) if load.case in (None, name)]
        total = np.zeros(free.shape) + sum(load.nodal for load in own)
        on_material = [term for load in own for term in load.on_material]
        heating, thermal = [term for load in own for term in load.heating], self.settings.thermal
        weight, is_hot = self.settings.case_weights.get(name, 1.0), thermal is not None and thermal.case in (None, name)
        nodal, held = (memory.sparsely((total * unknowns).ravel()) for unknowns in (free, self.fixed))
        case = LoadCase(name, weight, nodal, held, on_material, *self.totals(total), heating, is_hot)
        rounding = 1e-12 * max((ranks.max(np.abs(load.nodal)) for load in own), default=0.0)
        is_idle = ranks.max(np.abs(case.load)) <= rounding and not (self.settings.is_displaced or is_hot)
        is_idle = is_idle and not any(ranks.any(term()) for term in heating)
        if is_idle and not ranks.any(case.of_material(np.ones(len(self.mesh.cell_ids)))):
            is_held = ranks.max(np.abs(total)) > rounding
            fault = "acts only where supports hold the part. Move it." if is_held else "is zero. Give it a size."
            raise InputError(f"problem.loads: the load{f' of case {name!r}' if name else ''} {fault}")
        return case
