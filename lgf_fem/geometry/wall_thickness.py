"""How thick the walls of a mesh of quadrilaterals or hexahedra are, by the stacks of cells that cross them."""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.serial_mesh import SerialMesh, fingerprints
from lgf_fem.geometry.simplices import components


def spans_and_stacks(mesh: SerialMesh) -> tuple[Array, Array]:
    """For each cell and each of its own axes: its length, and that of the stack of cells which goes on both ways."""
    dimension, corners = mesh.points.shape[1], np.arange(mesh.cells.shape[1])
    # The two opposite facets across each axis. A corner's number has one bit for each axis.
    facets = [mesh.cells[:, (corners >> axis) % 2 == side] for axis in range(dimension) for side in (0, 1)]
    middles = np.stack([mesh.points[facet].mean(axis=1) for facet in facets], axis=1)
    spans = np.linalg.norm(middles[:, 1::2] - middles[:, ::2], axis=2)

    # Entry i of the keys belongs to entry i // 2 of the spans.
    keys = np.stack([fingerprints(facet) for facet in facets], axis=1).ravel()
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    stack_of = components(spans.size, order[shared] // 2, order[shared + 1] // 2)
    return spans, np.bincount(stack_of, spans.ravel())[stack_of].reshape(spans.shape)
