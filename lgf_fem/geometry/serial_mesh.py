"""A whole mesh as plain arrays, before it is spread over the ranks."""

from dataclasses import dataclass, field, replace
from itertools import permutations
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.omissions import Omission, Omitted

# Of sets of nodes: see `fingerprints`.
type Keys = NDArray[np.uint64]

# Dimension and number of corners. Corners are in DOLFINx's order, which counts along x, then y, then z.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}
# Gmsh, Abaqus and VTK go round a face. This permutation leads from their order to DOLFINx's, and back.
AROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def reorder(shape: str, corners: Indices) -> Indices:
    return corners[:, AROUND[shape]] if shape in AROUND else corners


def fingerprints(corners: Indices) -> Keys:
    """A 64-bit number for each row that is the same for rows with the same nodes, in any order (SplitMix64)."""
    mixed = corners.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed ^ (mixed >> np.uint64(31))).sum(axis=1, dtype=np.uint64)


def lookup(keys: Keys, wanted: Keys) -> Indices:
    """The index of each wanted key among the unsorted `keys`. One that is missing gets that of another."""
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]


@dataclass(frozen=True)
class Group:
    """A physical group or a set. Each row of `corners` is one entity; a node set has no dimension."""

    name: str | None
    tag: int | None
    dimension: int | None
    corners: Indices
    # How many of its nodes belong to no cell, and are left out.
    strays: int = 0
    # For a node set, the keys of the midside nodes that the file lists in it.
    midside: Keys = field(default_factory=lambda: np.zeros(0, dtype=np.uint64))

    def __str__(self) -> str:
        kind = "nodes" if self.dimension is None else f"dimension {self.dimension}"
        if self.name is None:
            return f"{self.tag} ({kind})"
        return f"'{self.name}' ({kind})" if self.tag is None else f"'{self.name}' = {self.tag} ({kind})"


@dataclass
class MeshSource:
    """What a mesh file says beside its cells and groups."""

    # The further files that were read with it, such as an XDMF's data or a deck's includes.
    files: list[Path] = field(default_factory=list)
    # What the user should know about how it was read; and what it has that is not modelled.
    notes: Notes = field(default_factory=Notes)
    omissions: list[Omission] = field(default_factory=list)
    # The order of elements that its cells call for; and what to say if they are solved at first order even so.
    order: int = 1
    first_order_notes: Notes = field(default_factory=Notes)
    first_order_elastic_notes: Notes = field(default_factory=Notes)
    # The keys of `[mesh]` that the study left open, and what was chosen for them.
    chosen: dict[str, float] = field(default_factory=dict)
    # Whether the study's groups are names of the design space's bodies and faces, as in a CAD file.
    names_on_design_space: bool = False
    # What its plane elements are meant for.
    plane: Literal["stress", "strain"] | None = None
    thickness: float | None = None
    # Which of the file's axes the mesh's coordinates are: (0, 2) for a mesh in an xz plane. Empty: x, y, z in order.
    axes: tuple[int, ...] = ()
    # The file's constant coordinates along the other axes, such as (0, 0, 5) for a plate at z = 5; zero along `axes`.
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def omit(self, name: Omitted, text: str, *, only_in_elasticity: bool = False) -> None:
        self.omissions.append(Omission(name, text, only_in_elasticity))


@dataclass(frozen=True)
class Midside:
    """The further nodes of a second-order file. A key is the fingerprint of the corners that a node lies between."""

    keys: Keys
    points: Array

    def on(self, edges: Indices) -> tuple[Mask, Array]:
        """Which of the edges have a node, and the positions of those nodes."""
        keys = fingerprints(edges)
        known = np.isin(keys, self.keys)
        return known, self.points[lookup(self.keys, keys[known])]


@dataclass(frozen=True)
class SerialMesh:
    """Rows of `cells` hold the corners, and after `quadratic.elevate` the further nodes too."""

    shape: str
    points: Array
    cells: Indices
    groups: list[Group] = field(default_factory=list)
    # For each cell, the number of the face-connected body that it belongs to. None: there is one body.
    bodies: Indices | None = None
    source: MeshSource = field(default_factory=MeshSource)
    midside: Midside | None = None

    @property
    def order(self) -> int:
        return 1 if self.cells.shape[1] == SHAPES[self.shape][1] else 2

    def scaled(self, factor: float) -> "SerialMesh":
        x, y, z = (factor * value for value in self.source.origin)
        thickness = self.source.thickness and factor * self.source.thickness
        source = replace(self.source, origin=(x, y, z), thickness=thickness)
        midside = self.midside and Midside(self.midside.keys, factor * self.midside.points)
        return replace(self, points=factor * self.points, source=source, midside=midside)


def box(lengths: list[float], counts: list[int], simplices: bool) -> SerialMesh:
    """A box from the origin. Simplices split each brick along its main diagonal (Kuhn)."""
    dimension = len(lengths)
    axes = [np.linspace(0, length, count + 1) for length, count in zip(lengths, counts, strict=True)]
    points = np.stack([axis.ravel(order="F") for axis in np.meshgrid(*axes, indexing="ij")], axis=1)
    strides = np.cumprod([1, *(count + 1 for count in counts[:-1])])
    origins = strides @ np.indices(counts[::-1]).reshape(dimension, -1)[::-1]
    if not simplices or dimension == 1:
        offsets = strides @ np.indices([2] * dimension).reshape(dimension, -1)[::-1]
        shape = ("interval", "quadrilateral", "hexahedron")[dimension - 1]
        return SerialMesh(shape, points, origins[:, None] + offsets)
    paths = []
    for order in permutations(range(dimension)):
        path = np.cumsum([0, *strides[list(order)]])
        if np.linalg.det(np.eye(dimension)[list(order)]) < 0:
            path[[0, 1]] = path[[1, 0]]
        paths.append(path)
    cells = (origins[:, None, None] + np.array(paths)).reshape(-1, dimension + 1)
    return SerialMesh(("triangle", "tetrahedron")[dimension - 2], points, cells)


def partition(mesh: SerialMesh, parts: int) -> NDArray[np.int32]:
    """A rank for each cell, by recursive bisection across the longest side: quick, and always the same."""
    centres = sum(mesh.points[corner] for corner in mesh.cells.T)
    assert isinstance(centres, np.ndarray)
    owners = np.zeros(len(centres), dtype=np.int32)
    pending = [(np.arange(len(centres)), 0, parts)]
    while pending:
        cells, first, count = pending.pop()
        owners[cells] = first
        if count > 1 and len(cells):
            along = centres[cells, np.ptp(centres[cells], axis=0).argmax()]
            cells, half = cells[np.argsort(along, kind="stable")], count // 2
            cut = len(cells) * half // count
            pending += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return owners
