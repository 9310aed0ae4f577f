"""Puts a remeshed part's nodes back on the true surfaces, and bends its edges along the room's faces."""

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.cut import Faces
from lgf_fem.geometry.body_fitted.level_set import Outline
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, Labelled
from lgf_fem.geometry.cutting import edges_of
from lgf_fem.geometry.design_space import Room
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Midside, fingerprints

# A move may leave a cell this share of its quality, or the second figure, whichever is less.
SPARED, GOOD_ENOUGH = 0.4, 0.1


def onto_faces(room: Room, points: Array, rows: Indices, face_of: Indices) -> Array:
    """The points, with those of each row on that row's face. Where faces meet, turns at each lead to their edge."""
    points, faces = points.copy(), []
    for face in np.unique(face_of[face_of != FREE]):
        corners = room.points[room.facets[room.outer & (room.face_of == face)]]
        faces.append((Nearest(corners), np.unique(rows[face_of == face])))
    for _ in range(3):
        for nearest, nodes in faces:
            points[nodes] = nearest(points[nodes])[2]
    return points


def as_far_as_is_safe(part: Labelled, targets: Array) -> Labelled:
    shifts, before = targets - part.points, simplices.qualities(part.points[part.cells])
    least = np.minimum(SPARED * before, GOOD_ENOUGH)
    for factor in (0.5, 0.5, 0.5, *[0.0] * 30):
        spoilt = simplices.qualities((part.points + shifts)[part.cells]) < least
        if not spoilt.any():
            return part.moved(part.points + shifts)
        shifts[np.unique(part.cells[spoilt])] *= factor
    return part


def onto_room(part: Labelled, room: Room) -> Labelled:
    return as_far_as_is_safe(part, onto_faces(room, part.points, part.facets.rows, part.face_of))


def onto_outline(part: Labelled, room: Room, outline: Outline, offset: float, volume: float | None) -> Labelled:
    """Flat facets lose volume on round members. With a `volume`, the offset makes up for that."""
    free = part.face_of == FREE
    nodes = np.setdiff1d(part.facets.rows[free], part.facets.rows[~free])
    area, cell, faces = simplices.sizes(part.points[part.facets.rows[free]]).sum(), outline.density.cell, Faces(room)
    for turn in range(3 if len(nodes) else 0):
        if turn and volume is not None:
            offset += float(np.clip((part.volume - volume) / area, -0.1 * cell, 0.1 * cell))
        heights, normals = outline.with_normals(part.points[nodes])
        wanted = part.points[nodes] + np.clip(heights - offset, -0.3 * cell, 0.3 * cell)[:, None] * normals
        leaves = faces.would_pinch(wanted, cell)
        targets = part.points.copy()
        targets[nodes[~leaves]] = wanted[~leaves]
        part = as_far_as_is_safe(part, targets)
    return part


def midside_on_room(part: Labelled, room: Room) -> Midside:
    """For the edges on the room's faces. The design's own facets stay flat, as they are exported."""
    on_room = part.face_of != FREE
    facets, edges = part.facets.rows[on_room], edges_of(part.facets.rows[on_room])
    keys, order = fingerprints(edges), np.argsort(fingerprints(edges))
    own = simplices.facets_of(facets) if facets.shape[1] == 3 else facets
    edges_of_facets = order[np.searchsorted(keys[order], fingerprints(own))].reshape(len(facets), -1)
    return Midside(keys, onto_faces(room, part.points[edges].mean(axis=1), edges_of_facets, part.face_of[on_room]))
