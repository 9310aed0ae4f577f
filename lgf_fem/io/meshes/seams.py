"""Finds where cells touch or overlap without sharing nodes. No force or heat crosses such a seam."""

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.cell_faces import FACETS
from lgf_fem.io.meshes.plane import format_point
from lgf_fem.io.meshes.validity import Cells, CellTopology

# Cells count as touching if the gap between them is below this share of their size.
MAX_RELATIVE_GAP = 1e-4
# A point is looked for in this many cells, those with the nearest centres.
CANDIDATE_CELLS = 8


def check_seams(cells: Cells, topology: CellTopology) -> None:
    """Refuse a body that runs through itself, and note any other seam as an omission."""
    # Each facet of the boundary is probed just outside its middle: another cell there covers it.
    behind, side = np.nonzero(topology.exposed)
    facets = cells.corners[behind[:, None], np.array(FACETS[cells.shape])[side]]
    locator = _CellLocator(cells, topology.signs)
    middles = cells.points[facets].mean(axis=1)
    outwards = middles - locator.centres[behind]
    covered = locator.other_cell(middles + MAX_RELATIVE_GAP * outwards, behind) >= 0

    # The faces of hexahedra may be warped, which makes the search too rough to refuse a mesh by.
    if covered.any() and cells.shape != "hexahedron":
        suspects = np.unique(behind[covered])
        hosts = locator.other_cell(locator.centres[suspects], suspects)
        buried = suspects[(hosts >= 0) & (topology.bodies[hosts] == topology.bodies[suspects])]
        if len(buried):
            raise InputError(f"cell {cells.name(buried[0])}, overlaps another of the same body. Mend or remesh it.")

    # Each node of the surface, and the size of the smallest cell that it is on.
    sizes = np.full(len(cells.points), np.inf)
    np.minimum.at(sizes, facets, np.linalg.norm(outwards, axis=1)[:, None])
    nodes = np.unique(facets)
    surface = cells.points[nodes]
    distinct, distinct_of, copies = np.unique(surface, axis=0, return_inverse=True, return_counts=True)
    gaps = KDTree(distinct).query(distinct, k=[2])[0][:, 0]
    doubled = np.where(copies > 1, 0.0, gaps)[distinct_of] <= MAX_RELATIVE_GAP * sizes[nodes]
    if doubled.any():
        cells.source.omit(
            "seams",
            f"{doubled.sum():,} nodes coincide with others, the first at "
            f"{format_point(surface[doubled.argmax()], cells.source)}. The mesh is cracked there: no force or heat "
            "passes. Unless that is meant, merge duplicate nodes (in Gmsh, with Coherence or BooleanFragments).",
        )
    elif covered.any():
        cells.source.omit(
            "seams",
            f"Cells touch or overlap without sharing a face in {covered.sum():,} places, the first near "
            f"{format_point(middles[covered.argmax()], cells.source)}. They are not joined there, and hanging nodes "
            "are not tied. Mesh the parts together, so that their nodes match.",
        )


class _CellLocator:
    """Finds the cell that holds a point."""

    def __init__(self, cells: Cells, signs: Array) -> None:
        self.cells, self.signs = cells, signs
        self.centres: Array = np.mean([cells.points[corner] for corner in cells.corners.T], axis=0)
        # Cells that lie exactly on each other would make the tree slow to search, so their centres are jittered.
        jitter = np.random.default_rng(0).normal(size=self.centres.shape) * 1e-9 * np.ptp(cells.points, axis=0)
        self.tree = KDTree(self.centres + jitter, balanced_tree=False, compact_nodes=False)

    def other_cell(self, points: Array, own: Indices) -> Indices:
        """For each point, a cell other than its `own` that it lies in, or -1."""
        found = np.full(len(points), -1)
        nearest = self.tree.query(points, k=list(range(1, min(CANDIDATE_CELLS, len(self.centres)) + 1)))[1]
        for candidates in nearest.T:
            # The points that are behind all facets of their candidate so far.
            inside = np.flatnonzero(candidates != own)
            for facet in FACETS[self.cells.shape]:
                cell = candidates[inside]
                corners = self.cells.points[self.cells.corners[cell[:, None], facet]]
                heights = ((points[inside] - corners.mean(axis=1)) * _normals(corners, facet)).sum(axis=1)
                inside = inside[heights * self.signs[cell] <= 0]
            found[inside] = candidates[inside]
        return found


def _normals(corners: Array, facet: list[int]) -> Array:
    """Outward normals of any length, for cells of positive volume. `corners` is indexed by facet, corner and axis."""
    if len(facet) == 1:
        return np.full((len(corners), 1), 1.0 if facet == [1] else -1.0)
    if len(facet) == 2:
        along = corners[:, 1] - corners[:, 0]
        return np.column_stack([along[:, 1], -along[:, 0]])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
