"""A rank's share of the mesh: the DOLFINx mesh, and the arrays of its nodes and owned cells."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from math import factorial, prod
from typing import Any

import numpy as np
from scipy import sparse

import lgf_fem.backend  # noqa: F401

# isort: split
import basix.ufl
import dolfinx
import ufl

from lgf_fem.backends.assembled import quadrature
from lgf_fem.backends.forms import compile_form
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks, RootOnly
from lgf_fem.geometry import quadratic
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.point_selection import Sites
from lgf_fem.geometry.serial_mesh import SHAPES, Group, MeshSource, SerialMesh, partition
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.geometry.tolerances import Precision, extents
from lgf_fem.io import sources
from lgf_fem.runtime import memory


class DistributedMesh:
    """Nodes that this rank owns come first, then its ghosts. There are no ghost cells.

    `node_ids` and `cell_ids` are positions in the mesh as it was read, whatever the number of ranks.
    """

    lattice, is_shaped = None, False

    def __init__(
        self, serial: SerialMesh | None, ranks: Ranks, design_space: Callable[[], DesignSpace] | None = None
    ) -> None:
        """Distribute a mesh that rank 0 holds. There `design_space` gives its faces, should a region need them."""
        self.ranks = ranks
        facts = serial and (serial.shape, serial.order, serial.points.shape[1], serial.groups, serial.bodies)
        self.shape, self.order, self.dimension, groups, bodies = ranks.comm.bcast(facts)
        source = ranks.comm.bcast(serial and serial.source)
        self.groups: list[Group] = groups
        self.source: MeshSource = source
        self.notes = Notes(source.notes + (source.first_order_notes if self.order == 1 else []))
        self._load_design_space = design_space
        self.dolfinx_mesh = self._distribute(serial)
        self.space = dolfinx.fem.functionspace(self.dolfinx_mesh, ("Lagrange", self.order))
        self.node_map = self.space.dofmap.index_map
        self.owned: int = self.node_map.size_local
        self.cells: Indices = self.space.dofmap.list
        self.corners: Indices = self.cells[:, : SHAPES[self.shape][1]]
        self.simplices = self.corners.shape[1] == self.dimension + 1
        geometry = self.dolfinx_mesh.geometry
        self._from_geometry = np.zeros(len(geometry.x), dtype=np.int32)
        self._from_geometry[geometry.dofmaps[0]] = self.cells
        to_geometry = np.argsort(self._from_geometry)
        self.points: Array = geometry.x[to_geometry, : self.dimension]
        self.node_ids: Indices = geometry.input_global_indices[to_geometry]
        self.cell_ids: Indices = self.dolfinx_mesh.topology.original_cell_index
        self.bodies: Indices = np.zeros(len(self.cells), dtype=int) if bodies is None else bodies[self.cell_ids]
        self.cell_count = int(ranks.sum(len(self.cells)))
        # The edge of a brick with the volume of an average cell, or of as many simplices as fill one.
        cells_per_brick = factorial(self.dimension) if self.simplices else 1
        brick_volume = cells_per_brick * ranks.sum(self.volumes) / self.cell_count
        self.cell_size = float(brick_volume ** (1 / self.dimension))
        self.low = np.array([ranks.min(axis) for axis in self.points.T])
        self.high = np.array([ranks.max(axis) for axis in self.points.T])
        self.precision: Precision = ranks.comm.bcast(serial and Precision.of(serial.points))
        axes, origin = source.axes or tuple(range(self.dimension)), source.origin
        self.frame = Frame(axes, origin, self.precision.across(max(map(abs, origin))))
        self.notes += self.frame.notes()
        # One vector for each block size.
        self._buffers = cache(partial(dolfinx.la.vector, self.node_map))

    def whole(self, alone: Ranks) -> "DistributedMesh":
        """All of the mesh on each rank, with the same ids."""

        def everywhere(rows: Any, ids: Indices) -> Any:
            return np.concatenate(self.ranks.collect(rows))[np.argsort(np.concatenate(self.ranks.collect(ids)))]

        points = everywhere(self.points[: self.owned], self.node_ids[: self.owned])
        cells = everywhere(self.node_ids[self.cells], self.cell_ids)
        bodies = everywhere(self.bodies, self.cell_ids)
        serial = SerialMesh(self.shape, points, cells, self.groups, bodies, source=self.source)
        return DistributedMesh(serial, alone, lambda: self.design_space)

    def _distribute(self, serial: SerialMesh | None) -> Any:
        element = basix.ufl.element("Lagrange", self.shape, self.order, shape=(self.dimension,))
        if serial is None:
            nodes = quadratic.element(self.shape, self.order).dim
            serial = SerialMesh(self.shape, np.zeros((0, self.dimension)), np.zeros((0, nodes), int))
        owners = dolfinx.graph.adjacencylist(partition(serial, self.ranks.size)[:, None])
        partitioner = (lambda *_: owners._cpp_object) if self.ranks.size > 1 else None
        return dolfinx.mesh.create_mesh(self.ranks.comm, serial.cells, element, serial.points, partitioner)

    @cached_property
    def shape_integrals(self) -> Array:
        return quadrature.shape_integrals(self.points, self.cells, self.dimension)

    @cached_property
    def volumes(self) -> Array:
        return self.shape_integrals.sum(axis=1)

    def gradients(self, local: Array) -> Array:
        """The gradient of a vector field at each cell's centre, indexed by cell, axis and component."""
        return quadrature.centre_gradients(self.points, self.cells, local[self.cells])

    @cached_property
    def centres(self) -> Array:
        return np.mean([self.points[corner] for corner in self.corners.T], axis=0)

    @cached_property
    def cell_sites(self) -> Sites:
        return Sites(self.centres, extents(self.points, self.cells), self.precision, self.frame)

    @cached_property
    def node_sites(self) -> Sites:
        """Layers at a node are as close as in its thinnest cell. A high norm finds that by a sum, which ranks share."""
        size = self.precision.size
        thinness = size / extents(self.points, self.cells)
        sums = np.stack([self.add_at_nodes(self.cells, along**8) for along in thinness.T], axis=1)
        return Sites(self.points, size / self.with_ghosts(sums) ** (1 / 8), self.precision, self.frame)

    def compile(self, form: Any) -> Any:
        if self.order == 2:
            # UFL would guess a far higher degree on curved cells.
            degree = {"quadrature_degree": 4}
            form = ufl.Form([one.reconstruct(metadata=degree | one.metadata()) for one in form.integrals()])
        return compile_form(form)

    @cached_property
    def design_space(self) -> DesignSpace:
        load = self._load_design_space
        assert load is not None
        return self.ranks.on_root(lambda: load().without_cells())

    @property
    def lumps(self) -> Array:
        """Shares of each cell's volume for its nodes. Unlike the shape integrals, they are positive at any order."""
        if self.order == 1:
            return self.shape_integrals
        return np.broadcast_to(self.volumes[:, None] / self.cells.shape[1], self.cells.shape)

    def from_corners(self) -> tuple[Indices, sparse.csr_array]:
        """The nodes that are corners, and the first-order interpolation from them to all nodes of this rank."""
        table = quadrature.from_corners(quadratic.element(self.shape, self.order))
        cell, within = np.divmod(np.unique(self.cells, return_index=True)[1], self.cells.shape[1])
        corners, rows, weights = np.unique(self.corners), self.corners[cell], table[within]
        node, corner = np.nonzero(weights > 1e-9)
        columns = np.searchsorted(corners, rows[node, corner])
        return corners, sparse.csr_array((weights[node, corner], (node.astype(np.int32), columns.astype(np.int32))))

    def points_at(self, nodes: Any) -> Array:
        return self.points[nodes]

    def centres_at(self, cells: Any) -> Array:
        return self.centres[cells]

    def corner_ids(self, cells: Any) -> Indices:
        return self.node_ids[self.cells[cells]]

    def entities(self, dimension: int, *, ghosts: bool = False) -> Indices:
        """The corners of the owned entities of a dimension, or of all on this rank."""
        if dimension == self.dimension:
            return self.cells
        if dimension == 0 and self.order == 2:
            return np.arange(len(self.points) if ghosts else self.owned)[:, None]
        topology = self.dolfinx_mesh.topology
        topology.create_entities(dimension)
        topology.create_connectivity(dimension, self.dimension)
        known = topology.index_map(dimension)
        chosen = np.arange(known.size_local + ghosts * known.num_ghosts, dtype=np.int32)
        return self._from_geometry[dolfinx.mesh.entities_to_geometry(self.dolfinx_mesh, dimension, chosen)]

    @cached_property
    def boundary(self) -> tuple[Indices, Indices]:
        """The corners of each owned facet on the surface, and the cell behind it."""
        topology, facet = self.dolfinx_mesh.topology, self.dimension - 1
        topology.create_entities(facet)
        topology.create_connectivity(facet, self.dimension)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        links = topology.connectivity(facet, self.dimension)
        corners = self._from_geometry[dolfinx.mesh.entities_to_geometry(self.dolfinx_mesh, facet, facets)]
        return corners, links.array[links.offsets[facets]]

    def _buffer(self, values: Array) -> Any:
        buffer = self._buffers(prod(values.shape[1:]))
        buffer.array[: values.size] = values.ravel()
        return buffer

    def with_ghosts(self, owned: Array) -> Array:
        """Values on all of this rank's nodes, from those on the owned ones. The first axis is the node."""
        if self.ranks.size == 1:
            return owned
        buffer = self._buffer(owned)
        buffer.scatter_forward()
        return buffer.array.reshape(len(self.points), *owned.shape[1:]).copy()

    def sum_to_owners(self, local: Array) -> Array:
        """The transpose of `with_ghosts`: each owned node gets the sum of what the ranks hold for it."""
        if self.ranks.size == 1:
            return local
        buffer = self._buffer(local)
        buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        return buffer.array.reshape(local.shape)[: self.owned].copy()

    def add_at_nodes(self, corners: Indices, values: Array) -> Array:
        """Sum a value at each corner of some entities, or one for each entity, into the owned nodes."""
        spread = np.broadcast_to(values[:, None] if values.ndim == 1 else values, corners.shape)
        return self.sum_to_owners(np.bincount(corners.ravel(), spread.ravel(), len(self.points)).astype(float))

    def touched(self, corners: Indices) -> Mask:
        """Which of this rank's nodes are corners of some entities, on whichever rank."""
        return self.with_ghosts(self.add_at_nodes(corners, np.ones(len(corners)))) > 0

    def count(self, nodes: Mask) -> int:
        """How many nodes of the whole mesh are marked."""
        return int(self.ranks.sum(nodes[: self.owned]))


def load_distributed_mesh(
    settings: MeshSettings, ranks: Ranks, needs: Callable[[MeshCounts], float], max_order: int, review: sources.Review
) -> DistributedMesh:
    """`needs` gives the bytes of the problem that is to be solved on the mesh."""
    free = memory.available_to(ranks)

    def require_memory(mesh: MeshCounts) -> None:
        advice = "Use fewer cells, or more memory or machines; solver.method = 'auto' needs the least."
        advice += " mesh.order = 1 needs far less, but can be far too stiff in bending." * (mesh.order == 2)
        memory.require(needs(mesh), free, f"a mesh of {mesh.cells:,} cells", advice)
        if mesh.cells < ranks.size:
            raise InputError(f"{mesh.cells} cells cannot be shared by {ranks.size} ranks. Use fewer ranks.")

    load = partial(sources.cells_of, settings, max_order, require_memory, review)
    serial, design_space = RootOnly(ranks, load, slow=settings.is_solid).local or (None, None)
    return DistributedMesh(serial, ranks, design_space or partial(sources.design_space_of, settings))
