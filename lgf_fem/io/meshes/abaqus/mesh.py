"""The nodes and elements of all instances, in place and in one numbering."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.abaqus.budget import ExpansionBudget
from lgf_fem.io.meshes.abaqus.elements import ElementType
from lgf_fem.io.meshes.abaqus.faces import uncollapse
from lgf_fem.io.meshes.abaqus.scope import Instance
from lgf_fem.io.meshes.abaqus.tables import MAX_LABEL
from lgf_fem.io.meshes.arrays import among, find_all, joined
from lgf_fem.io.meshes.parsed_mesh import CellBlock

# The families that never are cells, unless the type is nominal; and those that are only if nothing else is.
_NO_CELLS = ("axisymmetric", "beam")
_LAST_RESORT = ("rigid", "rigid line", "surface")


def _runs(rows: Indices, values: Indices) -> list[Indices]:
    """The rows, cut wherever their value changes."""
    return np.split(rows, np.flatnonzero(values[1:] != values[:-1]) + 1) if len(rows) else []


class AssembledInstances:
    """A node or an element has a key: its number in the deck, plus MAX_LABEL times the index of its instance.

    Nodes are sorted by key. Elements are rows, in the deck's order.
    """

    def __init__(self, instances: list[Instance]) -> None:
        self.instances = instances
        self._join_nodes()
        self._join_elements()

    def _join_nodes(self) -> None:
        listed = [instance.scope.listed_nodes() for instance in self.instances]
        keys = joined([index * MAX_LABEL + nodes.labels for index, nodes in enumerate(listed)])
        points = np.concatenate([one.motion(nodes.points) for one, nodes in zip(self.instances, listed, strict=True)])
        order = np.argsort(keys, kind="stable")
        keys, points = keys[order], points[order]
        # The last definition of a node holds.
        last = np.diff(keys, append=-1) != 0
        self.node_keys: Indices = keys[last]
        self.points: Array = points[last]
        earlier = np.flatnonzero(~last)
        shifts = np.abs(points[earlier] - points[earlier + 1]).max(axis=1, initial=0)
        self.moved_nodes: Indices = keys[earlier[shifts > 1e-9 * np.abs(points).max(initial=0)]]

    def _join_elements(self) -> None:
        blocks = [(i * MAX_LABEL, block) for i, one in enumerate(self.instances) for block in one.scope.elements]
        index_of_type = {kind: index for index, kind in enumerate(dict.fromkeys(block.type for _, block in blocks))}
        self.types: list[ElementType] = list(index_of_type)
        self.keys = joined([offset + block.labels for offset, block in blocks])
        self.type_of_row = joined([np.full(len(block.labels), index_of_type[block.type]) for _, block in blocks])
        # The keys of each row's nodes. Columns past the width of its type are not used.
        self.nodes = np.zeros((len(self.keys), max((kind.width for kind in self.types), default=0)), dtype=np.int64)
        start = 0
        for offset, block in blocks:
            self.nodes[start : start + len(block.labels), : block.type.width] = offset + block.nodes
            start += len(block.labels)
        self._row_by_key = np.argsort(self.keys, kind="stable")
        self.sorted_keys: Indices = self.keys[self._row_by_key]

    def describe(self, noun: str, key: int) -> str:
        """A node or an element as the deck knows it."""
        instance, label = divmod(int(key), MAX_LABEL)
        return f"{noun} {label} of {self.instances[instance].name}" if instance else f"{noun} {label}"

    def rows(self, keys: Indices) -> Indices:
        """The rows of the elements with these keys, in order. Several rows may have one key."""
        return np.sort(self._row_by_key[find_all(self.sorted_keys, keys)])

    def by_type(self, rows: Indices) -> Iterator[tuple[ElementType, Indices]]:
        rows = rows[np.argsort(self.type_of_row[rows], kind="stable")]
        for run in _runs(rows, self.type_of_row[rows]):
            yield self.types[self.type_of_row[run[0]]], run

    def positions(self, keys: Indices) -> Array:
        return self.points[np.searchsorted(self.node_keys, keys)]

    @cached_property
    def cell_types(self) -> set[ElementType]:
        """The types of the highest dimension that can be solved on."""
        usable = [kind for kind in self.types if kind.shape and (kind.nominal or kind.family not in _NO_CELLS)]
        usable = [kind for kind in usable if kind.nominal or kind.family not in _LAST_RESORT] or usable
        highest = max((kind.dimension for kind in usable), default=0)
        return {kind for kind in usable if kind.dimension == highest}

    @cached_property
    def dimension(self) -> int:
        return max((kind.dimension for kind in self.cell_types), default=0)

    @cached_property
    def is_cell(self) -> Mask:
        return np.array([kind in self.cell_types for kind in self.types], dtype=bool)[self.type_of_row]

    def blocks(self) -> list[CellBlock]:
        """The cells in the deck's order, with the deck's numbers: instances may repeat those."""
        rows = np.flatnonzero(self.is_cell)
        layouts = [(kind.shape, kind.width) for kind in self.types]
        layout_of_row = np.array([layouts.index(layout) for layout in layouts], dtype=int)[self.type_of_row[rows]]
        blocks = []
        for run in _runs(rows, layout_of_row):
            kind = self.types[self.type_of_row[run[0]]]
            for shape, chosen, corners in uncollapse(str(kind.shape), self.nodes[run, : kind.corners]):
                nodes = self.nodes[run[chosen], : kind.width] if shape == kind.shape else corners
                blocks.append(CellBlock(shape, nodes, self.keys[run[chosen]] % MAX_LABEL))
        return blocks


def assemble(instances: list[Instance], budget: ExpansionBudget, source: MeshSource) -> AssembledInstances:
    nodes, elements = map(sum, zip(*(instance.scope.counts() for instance in instances), strict=True))
    budget.hold_mesh(nodes, elements, f"the {len(instances) - 1:,} instances" if len(instances) > 2 else "the mesh")
    mesh = AssembledInstances(instances)
    for kind, rows in mesh.by_type(np.flatnonzero(mesh.is_cell)):
        corners = mesh.nodes[rows, : kind.corners]
        if (missing := np.argwhere(~among(mesh.node_keys, corners))).size:
            row, corner = missing[0]
            raise InputError(
                f"{mesh.describe('element', mesh.keys[rows[row]])} uses node {corners[row, corner] % MAX_LABEL}, "
                "which the file does not define."
            )
    if len(mesh.moved_nodes):
        node = mesh.describe("node", mesh.moved_nodes[0])
        source.omit("numbering", f"The deck defines {node} more than once, in different places. The last one is used.")
    if (repeated := mesh.sorted_keys[1:][np.diff(mesh.sorted_keys) == 0]).size:
        element = mesh.describe("element", repeated[0])
        source.omit("numbering", f"The deck defines {element} more than once. All are kept, under that number.")
    return mesh
