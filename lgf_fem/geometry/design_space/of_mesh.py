"""The design space that a mesh fills."""

from dataclasses import replace

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import edges_of, split
from lgf_fem.geometry.design_space import DesignSpace, numbered_bodies
from lgf_fem.geometry.design_space.patches import numbered_faces
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.serial_mesh import SHAPES, Group, Keys, Midside, SerialMesh, box, fingerprints, reorder
from lgf_fem.geometry.simplex_split import cut
from lgf_fem.geometry.tolerances import Precision, extents


def box_design_space(lengths: list[float]) -> DesignSpace:
    counts = np.clip(np.rint(np.divide(lengths, min(lengths))), 1, 50).astype(int).tolist()
    return design_space_of_mesh(box(lengths, counts, simplices=True))


def design_space_of_mesh(mesh: SerialMesh, *, curved: bool = False) -> DesignSpace:
    """Of a first-order mesh. With `curved`, its edges are split at the file's midside nodes."""
    dimension = SHAPES[mesh.shape][0]
    if dimension == 1:
        raise InputError("a 1D mesh has no faces or bodies. Select by coordinates or by a group.")
    pieces = cut(mesh.shape, reorder(mesh.shape, mesh.cells), mesh.points)
    points = np.r_[mesh.points, pieces.centres]
    cells, parents = simplices.oriented(points, pieces.simplices), pieces.parents
    every = simplices.facets_of(cells)
    exposed = simplices.unshared(every)
    facets, behind = every[exposed], parents[exposed // cells.shape[1]]
    face_of, faces = numbered_faces(points, facets)
    body_of = np.zeros(len(facets), dtype=int) if mesh.bodies is None else mesh.bodies[behind]
    keys = fingerprints(mesh.cells)[parents]
    groups = [_as_simplices(group, cells, keys) for group in mesh.groups]
    if curved and mesh.midside is not None:
        edges, middles = _bent_edges(mesh.midside, points, cells)
        bent, pieces_of_cells = np.r_[points, middles], split(cells, edges, len(points))[0]
        if simplices.volumes(bent[pieces_of_cells]).min(initial=1) > 0:
            facets, origins = split(facets, edges, len(points))
            groups = [_split_group(group, edges, len(points)) for group in groups]
            points, cells, face_of, body_of = bent, pieces_of_cells, face_of[origins], body_of[origins]
    bodies = numbered_bodies(facets, face_of, body_of)
    precision, source = Precision.of(mesh.points), mesh.source
    rounding = float(precision.slack(extents(mesh.points, mesh.cells).min(axis=0), typed=True).max())
    frame = Frame(source.axes or tuple(range(dimension)), source.origin, precision.across(max(map(abs, source.origin))))
    outer = np.ones(len(facets), dtype=bool)
    return DesignSpace(points, facets, face_of, outer, faces, bodies, frame, groups, cells, rounding)


def _as_simplices(group: Group, cells: Indices, keys_of_parents: Keys) -> Group:
    if group.dimension == cells.shape[1] - 1:
        return replace(group, corners=simplices.boundary(cells[np.isin(keys_of_parents, fingerprints(group.corners))]))
    return replace(group, corners=simplices.from_entities(group.corners, group.dimension or 0, around=True))


def _bent_edges(midside: Midside, points: Array, cells: Indices) -> tuple[Indices, Array]:
    edges = edges_of(cells)
    known, middles = midside.on(edges)
    edges = edges[known]
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    bent = np.linalg.norm(middles - points[edges].mean(axis=1), axis=1) > 1e-3 * lengths
    return edges[bent], middles[bent]


def _split_group(group: Group, edges: Indices, first_new: int) -> Group:
    """A node set gains the new nodes between its own."""
    if group.dimension is not None:
        return replace(group, corners=split(group.corners, edges, first_new)[0])
    between = first_new + np.flatnonzero(np.isin(edges, group.corners).all(axis=1))
    return replace(group, corners=np.r_[group.corners, between[:, None]])
