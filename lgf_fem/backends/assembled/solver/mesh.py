"""What the solvers need to know of a distributed mesh."""

from typing import Protocol

from scipy import sparse

from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Ranks


class NodalMesh(Protocol):
    """A rank's nodes, the owned ones first, and its cells as rows of those nodes."""

    ranks: Ranks
    dimension: int
    points: Array
    owned: int
    cells: Indices
    simplices: bool
    order: int
    # Of the whole mesh: the number of cells, and the corners of its bounding box.
    cell_count: int
    low: Array
    high: Array
    # What the user should know about the run.
    notes: Notes

    def with_ghosts(self, owned: Array) -> Array: ...

    def from_corners(self) -> tuple[Indices, sparse.csr_array]:
        """The nodes that are corners, and the first-order interpolation from them to all nodes."""

    def add_at_nodes(self, corners: Indices, values: Array) -> Array: ...
