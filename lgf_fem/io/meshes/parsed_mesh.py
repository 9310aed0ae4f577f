"""What a parser finds in a mesh file, still in the file's own numbering and corner order."""

from dataclasses import dataclass, field, replace

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.omissions import Omitted
from lgf_fem.geometry.serial_mesh import SHAPES, Group, MeshSource
from lgf_fem.io.meshes.arrays import by_value, find, joined

# An integer array with more values than this numbers the cells; it does not group them.
MAX_LABELS = 1000


@dataclass(frozen=True)
class CellBlock:
    """Elements of one shape. Corners come first in each row of `nodes`."""

    shape: str
    nodes: Indices
    numbers: Indices | None = None

    def __post_init__(self) -> None:
        if len(self.nodes) and self.nodes.shape[1] < SHAPES[self.shape][1]:
            raise InputError(f"a {self.shape} is listed with only {self.nodes.shape[1]} nodes. Export the mesh again.")

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Indices:
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass
class ParsedMesh:
    points: Array
    node_numbers: Indices
    blocks: list[CellBlock] = field(default_factory=list)
    # A group may come in several pieces with the same name, tag and dimension.
    groups: list[Group] = field(default_factory=list)
    source: MeshSource = field(default_factory=MeshSource)
    # For a mesh that is stored in pieces, a number for each node. Nodes that coincide are merged if theirs are equal.
    merge_keys: Indices | None = None
    # Further grids of the file that only tag entities of this one, and have nodes of their own.
    tags: list["ParsedMesh"] = field(default_factory=list)
    # The edges and faces that those grids tag.
    tagged: list[CellBlock] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    @property
    def cells(self) -> list[CellBlock]:
        """The blocks of the highest dimension."""
        dimension = self.dimension
        return [block for block in self.blocks if block.dimension == dimension and len(block.nodes)]

    @property
    def rounding(self) -> float:
        """The relative precision of the coordinates."""
        return float(np.finfo(np.float32 if self.points.dtype.itemsize == 4 else np.float64).eps)

    @classmethod
    def of_points(cls, points: Array, first: int = 0) -> "ParsedMesh":
        """For formats that number their nodes by position."""
        return cls(points, first + np.arange(len(points)))

    def positions(self, wanted: Indices) -> Array:
        """The coordinates of the nodes with these numbers."""
        known, first, entry_of = np.unique(self.node_numbers, return_index=True, return_inverse=True)
        if not len(known):
            raise InputError("the file holds no nodes. If it holds only tags, give it as mesh.tags.")
        points = np.asarray(self.points, dtype=float)
        if points.shape[1] > 3:
            raise InputError(f"its nodes have {points.shape[1]} coordinates. Export the mesh again.")
        if len(known) < len(points) and (moved := (points != points[first[entry_of]]).any(axis=1)).any():
            raise InputError(f"node {self.node_numbers[moved.argmax()]} is defined more than once.")
        indices, found = find(known, wanted)
        if not found.all():
            raise InputError(f"a cell uses node {wanted[~found][0]}, which the file does not define.")
        points = points[first[indices]]
        if not (finite := (np.abs(points) < 1e100).all(axis=1)).all():
            raise InputError(f"node {wanted[~finite][0]} has a coordinate that is not finite.")
        return points

    def add_labels(self, name: str, block: CellBlock, labels: Array | Indices) -> None:
        """Groups from an array of whole numbers on the elements, as VTK and XDMF files carry them."""
        if labels.size != len(block.nodes) or "geometrical" in name or name.startswith("vtk"):
            return
        values = np.unique(labels)
        if len(values) <= MAX_LABELS and np.all(values % 1 == 0):
            for value, rows in by_value(labels.ravel()):
                self.groups.append(Group(f"{name}:{value}", value, block.dimension, block.corners[rows]))

    def add_nodes(self, name: str | None, tag: int | None, nodes: Indices) -> None:
        self.groups.append(Group(name, tag, None, nodes.reshape(-1, 1)))

    def add_node_references(self, references: Indices) -> None:
        """From a label on each node. These groups have no number, so that a number alone means the elements."""
        for reference, rows in by_value(references) if len(np.unique(references)) <= MAX_LABELS else ():
            if reference:
                self.add_nodes(f"vertices:{reference}", None, self.node_numbers[rows])


class FileNumbering:
    """Finds elements by the numbers that the file gives them."""

    def __init__(self, blocks: list[CellBlock]) -> None:
        self.blocks = blocks
        listed = [np.asarray(block.numbers) for block in blocks]
        numbers = joined(listed)
        # For each of the ascending `numbers`, its row when the blocks are laid end to end.
        self._order = np.argsort(numbers, kind="stable")
        self._starts = np.cumsum([0, *map(len, listed)])
        self.numbers: Indices = numbers[self._order]

    def groups(self, name: str | None, tag: int | None, wanted: Indices) -> list[Group]:
        """A piece of a group for each block that has some of these elements."""
        if not len(self.numbers):
            return []
        indices, found = find(self.numbers, wanted)
        indices = self._order[indices[found]]
        pieces = []
        for index, some in by_value(np.searchsorted(self._starts, indices, side="right") - 1):
            block = self.blocks[index]
            pieces.append(Group(name, tag, block.dimension, block.corners[indices[some] - self._starts[index]]))
        return pieces


def omit_structural(elements: list[tuple[str, CellBlock]], source: MeshSource) -> None:
    """Shells and beams beside the cells, each with the name of its type."""
    for kind, block in elements:
        name: Omitted = "shells" if block.dimension == 2 else "beams"
        source.omit(name, f"The file's {name} ({len(block.nodes):,} {kind}) serve only as groups; they carry nothing.")


def join(pieces: list[ParsedMesh]) -> ParsedMesh:
    """The pieces of one mesh, whose node numbers are positions. Their nodes are to be welded where they meet."""
    mesh = ParsedMesh.of_points(np.concatenate([piece.points for piece in pieces]))
    mesh.merge_keys = joined(
        np.zeros(len(one.points), dtype=int) if one.merge_keys is None else one.merge_keys for one in pieces
    )
    start = 0
    for piece in pieces:
        for block in piece.blocks:
            if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(piece.points):
                raise InputError("a cell uses a node which the file does not define.")
            mesh.blocks.append(replace(block, nodes=block.nodes + start))
        mesh.groups += [replace(group, corners=group.corners + start) for group in piece.groups]
        start += len(piece.points)
    return mesh
