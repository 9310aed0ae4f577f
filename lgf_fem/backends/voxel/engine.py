"""The engine for voxels: no matrix, and no list of corners."""

from collections.abc import Callable, Iterator

import numpy as np

from lgf_fem.backends import CellBody, Form, LumpedMeans, Mirror, SlidingSupports, fixed_cell_shares, fixed_cells_at
from lgf_fem.backends.forms import laplacian, mass
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.backends.voxel.active import ActiveStiffness
from lgf_fem.backends.voxel.blocks import from_corners, to_corners
from lgf_fem.backends.voxel.bodies import bodies, pieces_and_voids
from lgf_fem.backends.voxel.brick import Brick
from lgf_fem.backends.voxel.cone import ConeStencil
from lgf_fem.backends.voxel.form import VoxelForm
from lgf_fem.backends.voxel.gradients import VoxelGradients
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.regions import VoxelRegions
from lgf_fem.backends.voxel.stiffness import VoxelStiffness
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.settings import Selector

# The assembled engine factors a system of up to this many unknowns. Here it costs as little to solve it nearly exactly.
MAX_EXACT_UNKNOWNS = 3000
EXACT_TOLERANCE = 1e-9
# The cells in one batch of gradients.
BATCH = 2**16
# A voxel counts in full in a peak if it has this share of the fill of the fullest one that it touches.
MIN_RELATIVE_FILL = 0.5
# With a lower fill than this, none does.
MIN_FILL = 0.1


class VoxelEngine:
    cell_shares, cells_at = fixed_cell_shares, fixed_cells_at

    def __init__(self, mesh: VoxelMesh, solver: SolverSettings) -> None:
        self.mesh, self.solver = mesh, solver
        self.selections = regions = VoxelRegions(mesh)
        self.nodes, self.cells, self.volume, self.shares = regions.nodes, regions.cells, regions.volume, regions.shares
        self.spread, self.integrate = mesh.spread, mesh.integrate
        # Of the kernels that are in use, which the cone can share.
        self._block_size = 1

    def areas(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        return self.selections.areas_and_normals(where, key)[0]

    def normals(self, where: list[Selector], key: str) -> Array:
        return self.selections.areas_and_normals(where, key)[1]

    def facets(self, where: list[Selector], key: str) -> tuple[Array, float]:
        pieces = self.selections.surface_pieces(where, key)
        return np.concatenate([piece.corners for _, piece in pieces]), 0.6 * float(self.mesh.sides.max())

    def end_nodes(self, mirror: Mirror) -> Mask | None:
        mesh, (axis, position) = self.mesh, mirror
        nodes = self.selections.on_plane(axis, position)
        at_an_end = min(abs(position - end[axis]) for end in (mesh.low, mesh.high)) < mesh.lattice.spacing[axis] / 2
        return nodes if mesh.ranks.any(nodes) and at_an_end else None

    def bodies(self, marked: Mask) -> list[CellBody]:
        return bodies(self.mesh, marked)

    def pieces_and_voids(self, solid: Mask, mirrors: list[Mirror]) -> tuple[int, int]:
        return pieces_and_voids(self.mesh, solid, mirrors)

    def peak_factors(self) -> Array | float:
        """A sliver's centre lies outside the part, and little holds its outer nodes. A thin wall counts in full."""
        mesh = self.mesh
        if not mesh.is_shaped:
            return 1.0
        fills = mesh.fills
        at_nodes = to_corners(mesh.on_block(fills, nodes=False), join=np.maximum)
        fullest = from_corners(at_nodes, join=np.maximum)[mesh.owned_cells]
        return np.minimum(fills / np.maximum(MIN_RELATIVE_FILL * fullest, MIN_FILL), 1.0)

    def gradients(self, state: Array, block_size: int) -> Iterator[Array]:
        mesh = self.mesh
        components = [mesh.on_block(state[component::block_size], nodes=True) for component in range(block_size)]
        layers = max(BATCH // mesh.owned_cells[0].size, 1)
        for first in range(1, mesh.block.cells[0].stop, layers):
            slab = np.stack([component[first : first + layers + 1] for component in components], axis=-1)
            chosen = mesh.owned_cells[first : first + len(slab) - 1, :-1, :-1]
            yield np.stack([_centre_slopes(slab, axis)[chosen] / mesh.sides[axis] for axis in (2, 1, 0)], axis=1)

    def cell_gradients(self, block_size: int) -> VoxelGradients:
        return VoxelGradients(self.mesh)

    def node_means(self, nodes: Indices) -> LumpedMeans:
        return LumpedMeans(self.mesh, self.mesh, nodes)

    def stiffness(
        self, form: Form, fixed: Mask, springs: Array | None, tolerance: float, sliding: SlidingSupports | None
    ) -> VoxelStiffness:
        self._block_size = fixed.shape[1]
        small = self.mesh.ranks.sum(fixed.size) <= MAX_EXACT_UNKNOWNS
        tolerance = self.solver.tolerance or (EXACT_TOLERANCE if small else tolerance)
        return ActiveStiffness(self.mesh, Brick(form, self._block_size).matrix, fixed, springs, tolerance, sliding)

    def cell_form(self, form: Form, block_size: int) -> VoxelForm:
        return VoxelForm(self.mesh, Brick(form, block_size).matrix(self.mesh.sides))

    def mass_form(self, block_size: int) -> VoxelForm:
        return VoxelForm(self.mesh, np.kron(Brick(mass, 1).matrix(self.mesh.sides), np.eye(block_size)), shifts=True)

    def diffusion(self, length: float) -> Callable[[Array], Array]:
        mesh, ones = self.mesh, np.ones(self.mesh.cell_list.count)
        brick, free = Brick(laplacian, 1), np.zeros((mesh.owned, 1), dtype=bool)
        system = VoxelStiffness(mesh, lambda sides: length**2 * brick.matrix(sides), free, self.spread(ones), 1e-10)
        system.set_moduli(ones)
        return lambda values: self.integrate(system.solve(self.spread(values)))

    def cone(self, radius: float, mirrors: list[Mirror], *, flat: bool = False) -> Callable[[Array], Array]:
        return ConeStencil(self.mesh, radius, mirrors, self._block_size, flat=flat)

    def ready(self) -> None:
        """The set-up leaves nothing behind."""


def _centre_slopes(nodal: Array, along: int) -> Array:
    """For each cell, the mean of the differences along its four edges in one direction."""
    for axis in range(3):
        layers = np.moveaxis(nodal, axis, 0)
        nodal = np.moveaxis(layers[1:] - layers[:-1] if axis == along else (layers[1:] + layers[:-1]) / 2, 0, axis)
    return nodal
