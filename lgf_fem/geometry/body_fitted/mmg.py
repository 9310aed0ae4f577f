"""Remeshes with Mmg (Dapogny, Dobrzynski and Frey, 2014), which keeps tags and sharp edges. It runs in a child process.

Each of its steps leaves cells of positive volume, so the surface stays closed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedEntities, TaggedMesh
from lgf_fem.geometry.cutting import split
from lgf_fem.geometry.design_space.patches import SHARP
from lgf_fem.geometry.serial_mesh import fingerprints, lookup
from lgf_fem.runtime.child import KernelFailure

MAX_RESTARTS = 12


@dataclass(frozen=True)
class Sizes:
    """Lengths of edges; and Hausdorff distances from the design space's faces, and from the design's own surface."""

    shortest: float
    longest: float
    off_space: float
    off_design: float
    # The faces that count as a design's surface.
    design_faces: Sequence[int] = (FREE,)
    # Points, and the length that the edges near each should have at most.
    local: tuple[Array, Array] | None = None


def features(part: TaggedMesh) -> tuple[Indices, Indices]:
    """The sides between facets at which the tag changes or the surface is sharp, and the sharp ones among them."""
    left, right, sides, turns = simplices.turns(part.points, part.facets.rows)
    free = part.face_of == FREE
    sharp = (free[left] != free[right]) | ((turns > SHARP) & ~free[left] & ~free[right])
    return sides[sharp | (part.facets.tags[left] != part.facets.tags[right])], sides[sharp]


def _kinks(part: TaggedMesh, lines: Indices) -> Indices:
    """The nodes at which a line on the design space's faces ends, forks or turns sharply."""
    count = np.bincount(lines.ravel(), minlength=len(part.points))
    along, sums = simplices.unit(part.points[lines[:, 1]] - part.points[lines[:, 0]]), np.zeros_like(part.points)
    np.add.at(sums, lines[:, 0], along)
    np.add.at(sums, lines[:, 1], -along)
    turns = np.linalg.norm(sums, axis=1) > 2 * np.sin(np.radians(SHARP / 2))
    turns[part.facets.rows[part.face_of == FREE]] = False
    return np.flatnonzero(((count > 0) & (count != 2)) | turns)


def _int32(indices: Any) -> Any:
    return np.ascontiguousarray(indices, dtype=np.int32)


def _mesh_3d(part: TaggedMesh, points: Array, normals: Array) -> Any:
    from mmgpy import MmgMesh3D

    lines, sharp = features(part)
    lines = np.r_[part.edges.rows, lines[~np.isin(fingerprints(lines), fingerprints(part.edges.rows))]]
    line_tags = np.pad(part.edges.tags + 1, (0, len(lines) - len(part.edges.rows)))
    mesh = MmgMesh3D()
    mesh.set_mesh_size(len(points), len(part.cells), 0, len(part.facets.rows), 0, len(lines))
    mesh.set_vertices(points)
    mesh.set_tetrahedra(_int32(part.cells))
    mesh.set_triangles(_int32(part.facets.rows), part.facets.tags + 1)
    if len(lines):
        mesh.set_edges(_int32(lines), line_tags)
        mesh.set_ridge_edges(_int32(np.flatnonzero(np.isin(fingerprints(lines), fingerprints(sharp)))))
        mesh.set_corners(_int32(_kinks(part, lines)))
    smooth = np.setdiff1d(np.flatnonzero(normals.any(axis=1)), lines)
    mesh.set_normal_at_vertices(_int32(smooth), normals[smooth])
    return mesh


def _mesh_2d(part: TaggedMesh, points: Array) -> Any:
    from mmgpy import MmgMesh2D

    mesh = MmgMesh2D()
    mesh.set_mesh_size(len(points), len(part.cells), 0, len(part.facets.rows))
    mesh.set_vertices(points)
    mesh.set_triangles(_int32(part.cells))
    mesh.set_edges(_int32(part.facets.rows), part.facets.tags + 1)
    mesh.set_corners(_int32(features(part)[0].ravel()))
    return mesh


def remesh(part: TaggedMesh, sizes: Sizes, normals: Array, switches: dict[str, int]) -> TaggedMesh:
    """`normals` are those of the design's surface at its nodes, and zero at all others. `switches` are Mmg's."""
    present, own_normals = part, normals
    for _ in range(MAX_RESTARTS):
        reached, finished = _remeshed(present, sizes, own_normals, switches)
        present = unpinched(reached)
        if finished:
            return present
        # Mmg gives up when it meets a pinch of its own making. Once that is undone, it can go on.
        if len(present.cells) == len(reached.cells):
            break
        known, nodes = np.flatnonzero(normals.any(axis=1)), np.unique(present.facets.rows[present.face_of == FREE])
        own_normals = np.zeros_like(present.points)
        if len(known):
            own_normals[nodes] = normals[known[KDTree(part.points[known]).query(present.points[nodes])[1]]]
    raise KernelFailure("Mmg cannot remesh the part. Try another --cell-size.")


def _remeshed(part: TaggedMesh, sizes: Sizes, normals: Array, switches: dict[str, int]) -> tuple[TaggedMesh, bool]:
    """As far as Mmg gets, and whether that is the end."""
    low, size = part.points.min(axis=0), float(np.ptp(part.points, axis=0).max())
    points, is_3d = (part.points - low) / size, part.points.shape[1] == 3
    mesh = _mesh_3d(part, points, normals) if is_3d else _mesh_2d(part, points)
    mesh.set_required_vertices(_int32(part.nodes.rows[:, 0]))
    if sizes.local is not None:
        samples, lengths = sizes.local
        mesh.set_field("metric", lengths[KDTree(samples).query(part.points)[1], None] / size)
    limits = {"hmin": sizes.shortest / size, "hmax": sizes.longest / size}
    free_tags = np.unique(part.facets.tags[np.isin(part.face_of, sizes.design_faces)]).tolist()
    own = {"type": "triangle" if is_3d else "edge", "hausd": sizes.off_design / size} | limits
    if free_tags:
        mesh.set_local_parameters([own | {"ref": tag + 1} for tag in free_tags])
    try:
        mesh.remesh(hausd=sizes.off_space / size, hgrad=2.0, angle=0, verbose=-1, **switches, **limits)
    except RuntimeError:
        return _read_back(mesh, part, low, size), False
    return _read_back(mesh, part, low, size), True


def unpinched(part: TaggedMesh) -> TaggedMesh:
    """Mmg can flatten a pinhole to one edge with material on two sides. Each side then gets that edge for itself."""
    if part.points.shape[1] == 2:
        return part
    sides = simplices.facets_of(part.facets.rows)
    _, first, counts = np.unique(fingerprints(sides), return_index=True, return_counts=True)
    for edge in sides[first[counts > 2]]:
        around = part.cells[np.isin(part.cells, edge).sum(axis=1) == 2]
        wedge_of = simplices.connected_sets(around)
        for wedge in range(1, wedge_of.max() + 1):
            part = _with_own_edge(part, edge, around[wedge_of == wedge])
    return part


def _with_own_edge(part: TaggedMesh, edge: Indices, wedge: Indices) -> TaggedMesh:
    """The edge is halved for these cells alone, and its new node is drawn a little into them."""
    middle, inside = part.points[edge].mean(axis=0), part.points[wedge].mean(axis=(0, 1))
    halves = split(wedge, edge[None], len(part.points))[0]
    for share in 0.3 ** np.arange(1, 8):
        points = np.r_[part.points, [middle + share * (inside - middle)]]
        if simplices.volumes(points[halves]).min() > 0:
            break
    own = np.isin(fingerprints(part.facets.rows), fingerprints(simplices.facets_of(wedge)))
    rows, origins = split(part.facets.rows[own], edge[None], len(part.points))
    tags = part.facets.tags
    facets = TaggedEntities(np.r_[part.facets.rows[~own], rows], np.r_[tags[~own], tags[own][origins]])
    cells = np.r_[part.cells[~np.isin(fingerprints(part.cells), fingerprints(wedge))], halves]
    return replace(part, points=points, cells=cells, facets=facets)


def _read_back(mesh: Any, before: TaggedMesh, low: Array, size: float) -> TaggedMesh:
    is_3d, points = before.points.shape[1] == 3, low + size * mesh.get_vertices()
    cells = np.asarray(mesh.get_tetrahedra() if is_3d else mesh.get_triangles(), dtype=np.int64)
    listed, tags = mesh.get_triangles_with_refs() if is_3d else mesh.get_edges_with_refs()
    facets, keys = simplices.boundary(cells), fingerprints(listed)
    found = lookup(keys, fingerprints(facets))
    if not (np.array_equal(keys[found], fingerprints(facets)) and tags[found].all()):
        raise KernelFailure("Mmg lost track of the part's faces.")
    if simplices.volumes(points[cells]).min() <= 0:
        raise KernelFailure("Mmg left flat cells in the part.")
    edges = before.edges
    if len(edges.rows):
        lines, line_tags = mesh.get_edges_with_refs()
        tagged = np.isin(line_tags - 1, edges.tags)
        edges = TaggedEntities(lines[tagged].astype(np.int64), line_tags[tagged] - 1)
    same_nodes = KDTree(points).query(before.points[before.nodes.rows[:, 0]])[1]
    nodes = TaggedEntities(same_nodes.reshape(-1, 1), before.nodes.tags)
    return TaggedMesh(points, cells, TaggedEntities(facets, tags[found] - 1), edges, nodes, before.meanings)
