"""Puts a remeshed part's nodes back on the true surfaces, and bends its edges along the design space's faces."""

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.boundary_tags import Faces
from lgf_fem.geometry.body_fitted.level_set import LevelSet
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.cutting import edges_of
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Midside, fingerprints, lookup

# After a move, a cell must have kept this share of its quality, or else still have the quality below.
MIN_QUALITY_SHARE = 0.4
SAFE_QUALITY = 0.1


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


def as_far_as_is_safe(part: TaggedMesh, targets: Array) -> TaggedMesh:
    shifts, before = targets - part.points, simplices.qualities(part.points[part.cells])
    min_quality = np.minimum(MIN_QUALITY_SHARE * before, SAFE_QUALITY)
    for factor in (0.5, 0.5, 0.5, *[0.0] * 30):
        spoilt = simplices.qualities((part.points + shifts)[part.cells]) < min_quality
        if not spoilt.any():
            return part.moved(part.points + shifts)
        shifts[np.unique(part.cells[spoilt])] *= factor
    return part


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


def midside_on_design_space(part: TaggedMesh, design_space: DesignSpace) -> Midside:
    """For the edges on the design space's faces. The design's own facets stay flat, as they are exported."""
    on_space = part.face_of != FREE
    facets, edges = part.facets.rows[on_space], edges_of(part.facets.rows[on_space])
    own = simplices.facets_of(facets) if facets.shape[1] == 3 else facets
    edges_of_facets = lookup(fingerprints(edges), fingerprints(own)).reshape(len(facets), -1)
    middles = onto_faces(design_space, part.points[edges].mean(axis=1), edges_of_facets, part.face_of[on_space])
    return Midside(fingerprints(edges), middles)
