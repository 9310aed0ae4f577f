"""A study's mesh with its edges halved some times, and the study's materials on that."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.formula import Formula
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import quadratic
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.point_selection import Sites
from lgf_fem.geometry.refinement import halved, into_simplex
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.geometry.settings import Selector
from lgf_fem.problems.inverse.settings import MaterialPatch
from lgf_fem.problems.inverse.unknowns.field import UnknownField

# Materials are sampled at about so many points in all, and within these limits in each cell.
SAMPLES = 2**19
MIN_SAMPLES_PER_CELL = 8
MAX_SAMPLES_PER_CELL = 512
# The power of each property whose mean stands for a cell that holds several materials.
MIXING_POWERS = {"conductivity": -1, "capacity": 1, "slowness": 2, "speed": -2}


def counts_after(mesh: DistributedMesh, halvings: int) -> MeshCounts:
    ranks, children = mesh.ranks, 2 ** (mesh.dimension * halvings)
    corners = int(ranks.sum(mesh.owned)) // mesh.order**mesh.dimension
    is_even = ranks.max(mesh.volumes) < ranks.min(mesh.volumes) * (1 + 1e-8)
    return MeshCounts(mesh.shape, children * mesh.cell_count, children * corners, is_even, mesh.order)


def by_cell_id(mesh: DistributedMesh, values: Array | Mask) -> Array:
    """From each rank's owned cells to all cells, on every rank."""
    spread = np.zeros(mesh.cell_count)
    spread[mesh.cell_ids] = values
    return mesh.ranks.add(spread)


class RefinedMesh:
    """On the study's mesh a cell has the material of its centre. Here it has the mean of all that it holds.

    So an interface lies where the study says, also between two nodes.
    """

    def __init__(self, coarse: Regions, halvings: int, moved: Regions | None = None) -> None:
        """Without halvings, `moved` may replace the study's own mesh. Its cells keep their materials."""
        self.coarse = coarse
        regions = Regions(_halved(coarse.mesh, halvings)) if halvings else coarse
        self.regions, self.mesh = moved or regions, regions.mesh

    def material(self, name: str, patches: list[MaterialPatch], on_coarse: Array) -> Array:
        """`on_coarse` is what the patches give on the study's own cells."""
        return _mixed(name, self._sampled(name, patches, on_coarse))

    def unknown(self, block: UnknownField, on_coarse: Array) -> Array:
        name, ranks = block.name, self.mesh.ranks
        samples = self._sampled(name, block.settings.start, on_coarse)
        if block.is_field:
            is_unknown = self._inherited(np.isin(np.arange(len(on_coarse)), block.cells)) > 0
            samples = np.where(is_unknown, self._inherited(on_coarse), samples)
        for index, where in enumerate(block.settings.regions.values()):
            samples[self._holds(where, block.key)] = ranks.max(on_coarse[block.cells[block.owners == index]])
        return _mixed(name, samples)

    @cached_property
    def _sites(self) -> Sites:
        """The samples of each cell follow one another."""
        mesh = self.mesh
        count = np.clip(SAMPLES / mesh.cell_count, MIN_SAMPLES_PER_CELL, MAX_SAMPLES_PER_CELL)
        local = qmc.Sobol(mesh.dimension, scramble=False).random_base2(int(np.log2(count)))
        local += 0.5 / len(local)
        element = quadratic.element(mesh.shape, mesh.order)
        weights = element.tabulate(0, into_simplex(local) if mesh.simplices else local)[0, ..., 0]
        points = (weights @ mesh.points[mesh.cells]).reshape(-1, mesh.dimension)
        return Sites(points, np.broadcast_to(0.0, points.shape), mesh.precision, mesh.frame)

    def _by_cell(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(len(self.mesh.cells), -1)

    def _inherited(self, on_coarse: Array | Mask) -> Array:
        """A column with each cell's entry of its parent, which another rank may own."""
        coarse = self.coarse.mesh
        return by_cell_id(coarse, on_coarse)[self.mesh.cell_ids // (self.mesh.cell_count // coarse.cell_count), None]

    def _holds(self, where: list[Selector], key: str) -> Mask:
        """Of each cell's samples. Groups, faces and single layers are sets of the study's own cells."""
        held = self._by_cell(np.zeros(len(self._sites.points), dtype=bool))
        for selector in where:
            if selector == selector.keeping("x", "y", "z", "center", "radius") and not selector.is_flat:
                held |= self._by_cell(self._sites.inside(selector, key))
            else:
                held |= self._inherited(Regions(self.coarse.mesh).cells([selector], key)) > 0
        return held

    def _sampled(self, name: str, patches: list[MaterialPatch], on_coarse: Array) -> Array:
        inherited, points = self._inherited(on_coarse), self.mesh.frame.file_points(self._sites.points)
        samples = self._by_cell(np.zeros(len(points)))
        for index, patch in enumerate(patches):
            values = inherited if patch.file else self._by_cell(Formula(str(patch.value))(points))
            is_inside = patch.where is None or self._holds(patch.where, f"problem.{name}[{index}].where")
            samples = np.where(is_inside, values, samples)
        # Only the cells' centres are known to have a proper value.
        return np.where(np.isfinite(samples) & (samples > 0), samples, inherited)


def _mixed(name: str, samples: Array) -> Array:
    power = MIXING_POWERS[name]
    return np.mean(samples**power, axis=1) ** (1 / power)


def _halved(mesh: DistributedMesh, halvings: int) -> DistributedMesh:
    ranks = mesh.ranks

    def on_root(rows: NDArray[Any], ids: Indices) -> NDArray[Any]:
        return ranks.gather(rows)[np.argsort(ranks.gather(ids))]

    points = on_root(mesh.points[: mesh.owned], mesh.node_ids[: mesh.owned])
    cells, bodies = (on_root(rows, mesh.cell_ids) for rows in (mesh.node_ids[mesh.cells], mesh.bodies))
    meshes = [SerialMesh(mesh.shape, points, cells, mesh.groups, bodies, mesh.source)] if ranks.rank == 0 else []
    for _ in range(halvings):
        ranks.on_root(lambda: meshes.append(halved(meshes.pop())), slow=True)
    fine = DistributedMesh(meshes.pop() if meshes else None, ranks, lambda: mesh.design_space)
    return with_tolerances_of(mesh, fine)


def with_tolerances_of(coarse: DistributedMesh, fine: DistributedMesh) -> DistributedMesh:
    """A sensor or a coordinate that is near enough to the study's mesh must be so to the finer one."""
    fine.precision, fine.cell_size = coarse.precision, coarse.cell_size
    return fine
