"""Values at points anywhere in the mesh, as a sparse matrix on the owned nodes."""

import numpy as np
from scipy import sparse

from lgf_fem.backends.assembled import quadrature
from lgf_fem.backends.assembled.mesh import DistributedMesh, dolfinx
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices

# A point this share of a cell outside the mesh is on its surface, which facets only approximate.
MAX_OUTSIDE = 0.05


def interpolation(mesh: DistributedMesh, points: list[list[float]], labels: list[str]) -> sparse.csr_array:
    """A row for each point; the products of all ranks add up to the values. `labels` start the messages.

    One cell is chosen for each point among all ranks, so a point between two ranks counts once.
    """
    padded = np.zeros((len(points), 3))
    for row, point, label in zip(padded, points, labels, strict=True):
        row[: mesh.dimension] = mesh.frame.point(point, label)
    reach = MAX_OUTSIDE * mesh.cell_size
    tree = dolfinx.geometry.bb_tree(mesh.dolfinx_mesh, mesh.dimension, padding=reach)
    candidates = dolfinx.geometry.compute_collisions_points(tree, padded)
    mine = [_nearest(mesh, point, candidates.links(k)) for k, point in enumerate(padded)]
    found = [min(offers, key=lambda offer: offer[0]) for offers in zip(*mesh.ranks.collect(mine), strict=True)]
    for ((distance, _), _, _), point, label in zip(found, points, labels, strict=True):
        if distance > reach:
            low, high = (mesh.frame.spell(end, 1e-3 * reach) for end in (mesh.low, mesh.high))
            raise InputError(f"{label}: {point} is outside the mesh, which lies between [{low}] and [{high}].")
    ids, weights = (np.array([offer[k] for offer in found]) for k in (1, 2))
    owned = mesh.node_ids[: mesh.owned]
    rows, corners = np.nonzero(np.isin(ids, owned))
    order = np.argsort(owned)
    columns = order[np.searchsorted(owned[order], ids[rows, corners])]
    return sparse.csr_array((weights[rows, corners], (rows, columns)), shape=(len(points), mesh.owned))


def _nearest(mesh: DistributedMesh, point: Array, cells: Indices) -> tuple[tuple[float, int], Indices, Array]:
    """The distance and id of the nearest of some cells, the ids of its corners, and their weights."""
    if not len(cells):
        return (np.inf, 0), cells, point
    # Corners as seen from the point and in cells, so that neither the origin nor the unit matters.
    around = (mesh.dolfinx_mesh.geometry.x[mesh.dolfinx_mesh.geometry.dofmaps[0][cells]] - point) / mesh.cell_size
    gaps = np.linalg.norm([dolfinx.geometry.compute_distance_gjk(np.zeros((1, 3)), cell) for cell in around], axis=1)
    distances = mesh.cell_size * gaps * (gaps > 1e-12)
    best = np.lexsort((mesh.cell_ids[cells], distances))[0]
    corners = mesh.cells[cells[best]]
    offsets = mesh.points[corners] - point[: mesh.dimension]
    # Newton's method finds the point's coordinates in the reference cell.
    shapes, local = quadrature.element(mesh.dimension, len(corners)), np.full((1, mesh.dimension), 0.3)
    for _ in range(20):
        table = shapes.tabulate(1, local)[:, 0, :, 0]
        local -= np.linalg.solve((table[1:] @ offsets).T, table[0] @ offsets)
    return (float(distances[best]), int(mesh.cell_ids[cells[best]])), mesh.node_ids[corners], table[0]
