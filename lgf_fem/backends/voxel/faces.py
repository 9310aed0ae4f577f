"""The design space's true faces on voxels: loads are integrated over those, and not over the voxels' steps."""

from collections.abc import Iterator

import numpy as np

from lgf_fem.backends.extent import passes_inside
from lgf_fem.backends.voxel.blocks import CORNERS
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space.resolved_region import Piece, ResolvedRegion
from lgf_fem.geometry.design_space.voxelising import Samples, sample
from lgf_fem.geometry.nearest import Nearest

type RegionPieces = list[tuple[ResolvedRegion, Piece]]

# A support holds the nodes of the cells that it crosses, but not those deeper than this many cells in the material
# or further beyond its rim. A bar that ends in a partly filled cell is then as often too soft as too stiff.
MAX_HELD_DEPTH = 0.5001
# The curved rim of a load is cut into edges of this share of its condition's fineness. A disc then lacks under 0.1%.
RIM_FINENESS = 1 / 8


def piece_of(mesh: VoxelMesh, region: ResolvedRegion, *, is_loaded: bool = False) -> Piece | None:
    """What a region holds of the surface. Edges and points count only if the region has no volume."""
    finest = min((condition.fineness for condition in region.conditions), default=np.inf)
    piece = region.piece(min(mesh.cell_size, RIM_FINENESS * finest if is_loaded else np.inf))
    return piece if piece is not None and (region.is_thin or piece.dimension == 2) else None


def loaded_piece(mesh: VoxelMesh, region: ResolvedRegion) -> Piece | None:
    """What takes a total on the surface, unless the cells of a body do."""
    return None if region.hulls and not region.is_thin else piece_of(mesh, region, is_loaded=True)


def disjoint(held: RegionPieces) -> list[Piece]:
    """Each piece without what the earlier ones hold, so that this counts once."""
    pieces = [held[0][1]]
    for index, (region, piece) in enumerate(held[1:], 1):
        cutter, slack = Cutter(*simplices.weld(piece.corners)), region.design_space.slack
        for condition in (one for before, _ in held[:index] for one in before.conditions if one.imprinted):
            if condition.curved:
                cutter.refine(condition.level, RIM_FINENESS * condition.fineness)
            cutter.imprint(condition.level, slack)
        corners, earlier = cutter.points[cutter.rows], Nearest(np.concatenate([one.corners for one in pieces]))
        pieces.append(Piece(corners[earlier.distances(corners.mean(axis=1)) > slack], piece.outer))
    return pieces


def inside(mesh: VoxelMesh, centres: Array, fills: Array) -> Array:
    """Moves the centre of each cell that is mostly outside to the nearest point of the design space, in place."""
    surface = mesh.design_space.surface
    if (outside := fills < 0.6).any():
        _, facet, feet = Nearest(surface)(centres[outside])
        beyond = np.sum((centres[outside] - feet) * simplices.area_vectors(surface[facet]), axis=1) > 0
        centres[outside] = np.where(beyond[:, None], feet, centres[outside])
    return centres


def shape_integrals(mesh: VoxelMesh, pieces: list[Piece]) -> Array:
    """A row for each owned node: the integral of its shape function, and the three of that times the normal."""
    owned, integrals = np.flatnonzero(mesh.owned_nodes), np.zeros((mesh.owned, 4))
    for samples in (some for piece in pieces for some in _samples(mesh, piece)):
        values = samples.weights[:, None] * np.c_[np.ones(len(samples.weights)), samples.normals]
        within = samples.steps - samples.cells
        for corner in CORNERS:
            indices, here = _on_block(mesh, samples.cells + corner)
            shapes = np.where(corner, within[here], 1 - within[here]).prod(axis=1)
            mine = mesh.owned_nodes.ravel()[indices]
            np.add.at(integrals, np.searchsorted(owned, indices[mine]), (shapes[:, None] * values[here])[mine])
    return integrals


def nodes_of(mesh: VoxelMesh, region: ResolvedRegion) -> Mask:
    piece = piece_of(mesh, region)
    held = np.zeros(mesh.owned, dtype=bool) if region.is_thin else region.holds(mesh.points)
    if piece is not None and not passes_inside(region, piece):
        return held | _nodes_along(mesh, piece)
    if region.named is None and not mesh.ranks.any(held):
        # A plane, a line or a point inside the part, or a region between the nodes, goes to the nearest ones.
        held = region.margins(mesh.points) >= -MAX_HELD_DEPTH * mesh.sides.max()
        mesh.notes.info(f"{region.key}: the nearest nodes stand for this region, up to half a cell away.")
    return held


def _nodes_along(mesh: VoxelMesh, piece: Piece) -> Mask:
    crossed = np.zeros(mesh.block.shape, dtype=bool)
    for samples in _samples(mesh, piece):
        for corner in CORNERS:
            crossed.ravel()[_on_block(mesh, samples.cells + corner)[0]] = True
    held = crossed[mesh.owned_nodes]
    points = mesh.points_at(held)
    _, nearest, feet = Nearest(piece.corners)(points)
    offsets = (points - feet) / mesh.lattice.spacing
    if piece.outer:
        normals = simplices.unit(simplices.area_vectors(piece.corners[nearest] / mesh.lattice.spacing))
        heights = np.sum(offsets * normals, axis=1)
        offsets = np.c_[offsets - heights[:, None] * normals, heights.clip(max=0)]
    held[held] = np.abs(offsets).max(axis=1, initial=0) <= MAX_HELD_DEPTH
    return held


def _samples(mesh: VoxelMesh, piece: Piece) -> Iterator[Samples]:
    """The quadrature points of those of a piece's simplices that may touch this rank's block."""
    low, high = (np.array([mesh.coordinates(axis)[end] for axis in (2, 1, 0)]) for end in (0, -1))
    near = np.all((piece.corners.max(axis=1) >= low) & (piece.corners.min(axis=1) <= high), axis=1)
    if near.any():
        yield from sample(Piece(piece.corners[near], piece.outer), mesh.lattice)


def _on_block(mesh: VoxelMesh, nodes: Indices) -> tuple[Indices, Mask]:
    """From nodes of the lattice along x, y and z to indices into the block's flat arrays, and which have one."""
    local = nodes[:, ::-1] - mesh.block.origin
    here = np.all((local >= 0) & (local < mesh.block.shape), axis=1)
    return np.ravel_multi_index(tuple(local[here].T), mesh.block.shape), here
