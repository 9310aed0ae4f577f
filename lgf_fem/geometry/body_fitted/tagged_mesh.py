"""A part's simplices, with what each facet of its surface is."""

from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices

# In place of a face's number, for a facet that the design has made.
FREE = 0


@dataclass(frozen=True)
class TaggedEntities:
    """Facets, edges or nodes, and for each the index of its row in `TaggedMesh.meanings`."""

    rows: Indices
    tags: Indices


@dataclass(frozen=True)
class TaggedMesh:
    """Each entity has a row of `meanings`: the number of its face, then a 1 for each `BoundaryTag` that holds it."""

    points: Array
    cells: Indices
    # The whole surface, facing outwards; and only the edges and nodes that boundary tags hold by themselves.
    facets: TaggedEntities
    edges: TaggedEntities
    nodes: TaggedEntities
    meanings: Indices

    @property
    def face_of(self) -> Indices:
        return self.meanings[self.facets.tags, 0]

    @property
    def volume(self) -> float:
        return float(simplices.volumes(self.points[self.cells]).sum())

    def rows_of(self, index: int) -> Indices | None:
        """The rows that the boundary tag with this index holds, if any."""
        for some in (self.facets, self.edges, self.nodes):
            if (held := self.meanings[some.tags, 1 + index] > 0).any():
                return some.rows[held]
        return None

    def only(self, cells: Mask) -> "TaggedMesh":
        """With just these cells, which share no node with the others."""
        used = np.zeros(len(self.points), dtype=bool)
        used[self.cells[cells]] = True
        numbers = np.cumsum(used) - 1

        def remaining(some: TaggedEntities) -> TaggedEntities:
            kept = used[some.rows].all(axis=1)
            return TaggedEntities(numbers[some.rows[kept]], some.tags[kept])

        facets, edges, nodes = map(remaining, (self.facets, self.edges, self.nodes))
        return TaggedMesh(self.points[used], numbers[self.cells[cells]], facets, edges, nodes, self.meanings)

    def moved(self, points: Array) -> "TaggedMesh":
        return replace(self, points=points)
