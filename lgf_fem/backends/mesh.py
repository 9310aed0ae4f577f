"""What a study and its results need to know of a mesh, whichever engine solves on it."""

from typing import Any, Protocol

from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.serial_mesh import Group, MeshSource


class Mesh(Protocol):
    """A rank's share. Ids are indices into the whole mesh, whatever the number of ranks."""

    ranks: Ranks
    shape: str
    order: int
    # Whether it is voxels that a design space of another shape fills.
    is_shaped: bool
    dimension: int
    frame: Frame
    source: MeshSource
    groups: list[Group]
    # What the user should know about the run.
    notes: Notes
    # The number of owned nodes; and of the whole mesh, its cells and the corners of its bounding box.
    owned: int
    cell_count: int
    low: Array
    high: Array

    @property
    def lattice(self) -> Lattice | None:
        """The grid that the cells are taken from, if they are voxels."""

    @property
    def design_space(self) -> DesignSpace:
        """Its surface, in faces. All ranks must ask together."""

    @property
    def cell_size(self) -> float: ...

    @property
    def volumes(self) -> Array: ...

    @property
    def cell_ids(self) -> Indices: ...

    @property
    def node_ids(self) -> Indices:
        """The owned nodes come first."""

    def points_at(self, nodes: Any) -> Array:
        """The positions of some owned nodes, given as an index."""

    def centres_at(self, cells: Any) -> Array: ...

    def corner_ids(self, cells: Any) -> Indices:
        """At second order, the further nodes follow the corners."""
