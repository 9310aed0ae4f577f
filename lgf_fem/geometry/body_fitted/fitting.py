"""Puts a remeshed part's nodes back on the true surfaces, and bends its edges along the design space's faces."""

import numpy as np
from scipy import sparse

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.boundary_tags import Faces
from lgf_fem.geometry.body_fitted.level_set import LevelSet
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.cutting import edges_of
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Midside, fingerprints, lookup
from lgf_fem.geometry.splines import TrimmedLevelSet

# After a move, a cell must have kept this share of its quality, or else still have the quality below.
MIN_QUALITY_SHARE = 0.4
SAFE_QUALITY = 0.1
# No point moves farther than this to reach a shape, in the shape's cells.
MAX_SHAPE_SHIFT = 0.4
# Nodes move towards a shape so many times, and each time the inner ones take their neighbours' mean so often.
SHAPE_TURNS = 3
FOLLOWING_SWEEPS = 5


def onto_faces(design_space: DesignSpace, points: Array, rows: Indices, face_of: Indices) -> Array:
    """Projects the points of each row onto its face. Alternating projections lead to the edge where faces meet."""
    points, faces = points.copy(), []
    for face in np.unique(face_of[face_of != FREE]):
        corners = design_space.points[design_space.facets[design_space.outer & (design_space.face_of == face)]]
        faces.append((Nearest(corners), np.unique(rows[face_of == face])))
    for _ in range(3):
        for nearest, nodes in faces:
            points[nodes] = nearest(points[nodes])[2]
    return points


def safely_moved(points: Array, cells: Indices, targets: Array) -> Array:
    shifts, before = targets - points, simplices.qualities(points[cells])
    min_quality = np.minimum(MIN_QUALITY_SHARE * before, SAFE_QUALITY)
    for factor in (0.5, 0.5, 0.5, *[0.0] * 30):
        spoilt = simplices.qualities((points + shifts)[cells]) < min_quality
        if not spoilt.any():
            return points + shifts
        shifts[np.unique(cells[spoilt])] *= factor
    return points


def as_far_as_is_safe(part: TaggedMesh, targets: Array) -> TaggedMesh:
    return part.moved(safely_moved(part.points, part.cells, targets))


def onto_space(part: TaggedMesh, design_space: DesignSpace) -> TaggedMesh:
    return as_far_as_is_safe(part, onto_faces(design_space, part.points, part.facets.rows, part.face_of))


def onto_level_set(
    part: TaggedMesh, design_space: DesignSpace, level_set: LevelSet, offset: float, volume: float | None
) -> TaggedMesh:
    """Flat facets lose volume on round members. With a `volume`, the offset makes up for that."""
    free = part.face_of == FREE
    nodes = np.setdiff1d(part.facets.rows[free], part.facets.rows[~free])
    area = simplices.sizes(part.points[part.facets.rows[free]]).sum()
    cell, faces = level_set.density.cell, Faces(design_space)
    for turn in range(3 if len(nodes) else 0):
        if turn and volume is not None:
            offset += float(np.clip((part.volume - volume) / area, -0.1 * cell, 0.1 * cell))
        heights, normals = level_set.with_normals(part.points[nodes])
        wanted = part.points[nodes] + np.clip(heights - offset, -0.3 * cell, 0.3 * cell)[:, None] * normals
        leaves = faces.would_pinch(wanted, cell)
        targets = part.points.copy()
        targets[nodes[~leaves]] = wanted[~leaves]
        part = as_far_as_is_safe(part, targets)
    return part


def onto_shape(
    points: Array, rows: Indices, face_of: Indices, design_space: DesignSpace, shape: TrimmedLevelSet
) -> Array:
    """Projects the points of each row onto its face or the shape. Where the two meet, they slide along the face."""
    moved, free = onto_faces(design_space, points, rows, face_of), np.unique(rows[face_of == FREE])
    faces, on_face = Faces(design_space), np.isin(free, rows[face_of != FREE])
    across = faces.normals[faces.nearest(moved[free])[1]] * on_face[:, None]
    start, reach = moved[free], MAX_SHAPE_SHIFT * shape.cell
    wanted = start
    for _ in range(3):
        heights, normals = shape.with_normals(wanted)
        along = normals - np.sum(normals * across, axis=1, keepdims=True) * across
        # Where the shape only grazes the face, sliding would take a point far and gain nothing.
        shifts = wanted + heights[:, None] * along / np.sum(along**2, axis=1, keepdims=True).clip(0.2) - start
        wanted = start + shifts / np.maximum(np.linalg.norm(shifts, axis=1, keepdims=True) / reach, 1)
    leaves = ~on_face & faces.would_pinch(wanted, 0.0)
    wanted[leaves] = np.where(
        faces.would_pinch(start[leaves], 0.0)[:, None], faces.nearest(wanted[leaves])[2], start[leaves]
    )
    moved[free] = wanted
    return onto_faces(design_space, moved, rows, face_of)


def fitted_to_shape(part: TaggedMesh, design_space: DesignSpace, shape: TrimmedLevelSet) -> TaggedMesh:
    """The inner nodes make way. Else they could keep a node off the surface, and that would be a notch."""
    start, end = edges_of(part.cells).T
    neighbours = sparse.csr_array((np.ones(2 * len(start)), (np.r_[start, end], np.r_[end, start])))
    is_inner = np.ones(len(part.points), dtype=bool)
    for pinned in (part.facets, part.edges, part.nodes):
        is_inner[pinned.rows] = False
    for _ in range(SHAPE_TURNS):
        shifts = onto_shape(part.points, part.facets.rows, part.face_of, design_space, shape) - part.points
        for _ in range(FOLLOWING_SWEEPS):
            shifts[is_inner] = (neighbours @ shifts / neighbours.sum(axis=1)[:, None])[is_inner]
        part = as_far_as_is_safe(part, part.points + shifts)
    return part


def surface_middles(
    part: TaggedMesh, design_space: DesignSpace, shape: TrimmedLevelSet | None
) -> tuple[Indices, Array]:
    """The edges that bend, with their middles. Without a `shape`, the design's own facets stay flat."""
    bent = (part.face_of != FREE) | (shape is not None)
    facets, face_of = part.facets.rows[bent], part.face_of[bent]
    edges, own = edges_of(facets), simplices.facets_of(facets) if facets.shape[1] == 3 else facets
    edges_of_facets = lookup(fingerprints(edges), fingerprints(own)).reshape(len(facets), -1)
    middles = part.points[edges].mean(axis=1)
    if shape is None:
        return edges, onto_faces(design_space, middles, edges_of_facets, face_of)
    return edges, onto_shape(middles, edges_of_facets, face_of, design_space, shape)


def midside(part: TaggedMesh, design_space: DesignSpace, shape: TrimmedLevelSet | None = None) -> Midside:
    edges, middles = surface_middles(part, design_space, shape)
    return Midside(fingerprints(edges), middles)
