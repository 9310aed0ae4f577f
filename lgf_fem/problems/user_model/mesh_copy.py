"""A copy of the user's mesh as a `DistributedMesh`, on which filters, rules and results work as on any other.

The two are partitioned differently, and values cross between them by ids. These follow the coordinates, and so do not
depend on how the user's mesh was made or on the number of ranks.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.serial_mesh import SHAPES, Group, MeshSource, SerialMesh

CELL_SHAPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


class Redistribution:
    """Gives each rank the rows with the ids that it wants, from whichever ranks have them."""

    def __init__(self, have: Indices, want: Indices, ranks: Ranks) -> None:
        self.ranks, offers = ranks, ranks.collect(have)
        # By id: a rank that has it, and its row there.
        holder, row = np.zeros((2, int(ranks.max(have)) + 1), dtype=np.int32)
        for rank, ids in enumerate(offers):
            holder[ids], row[ids] = rank, np.arange(len(ids))
        wanted_from = [np.flatnonzero(holder[want] == rank) for rank in range(ranks.size)]
        self._to_send = ranks.exchange([row[want[rows]] for rows in wanted_from])
        self._order = np.argsort(np.concatenate(wanted_from))

    def __call__(self, rows: Array) -> Array:
        return np.concatenate(self.ranks.exchange([rows[some] for some in self._to_send]))[self._order]


class MeshCopy:
    """Arrays of the user's mesh have its owned cells and then its ghosts, as in DOLFINx."""

    def __init__(self, mesh: Any) -> None:
        self.mesh, self.ranks, self.shape = mesh, Ranks(mesh.comm), mesh.topology.cell_type.name
        if self.shape not in CELL_SHAPES:
            raise InputError(f"the density's mesh has cells of the shape '{self.shape}'. Use {', '.join(CELL_SHAPES)}.")
        self.dimension, corner_count = SHAPES[self.shape]
        geometry, cell_map = mesh.geometry, mesh.topology.index_map(self.dimension)
        self.owned_cells: int = cell_map.size_local
        self.is_curved = geometry.dofmaps[0].shape[1] > corner_count
        corners = geometry.dofmaps[0][:, :corner_count]
        # Points and labels have the axes cell and corner. Labels are DOLFINx's numbers of the nodes.
        self.points: Array = geometry.x[corners].astype(float)
        labels = geometry.input_global_indices[corners]
        all_points, all_labels = (self.ranks.gather(one[: self.owned_cells]) for one in (self.points, labels))
        self._nodes, self._cells, cell_ids = self.ranks.on_root(lambda: _numbered(all_points, all_labels))
        self.cell_ids: Indices = cell_ids[cell_map.local_to_global(np.arange(len(corners), dtype=np.int32))]
        self.corner_ids: Indices = self._cells[self.cell_ids]

    def whole(self, mask: Mask) -> Mask:
        """From a mask of this rank's cells of the user's mesh: the mask of all cells, by id."""
        whole = np.zeros(len(self._cells), dtype=bool)
        whole[np.concatenate(self.ranks.collect(self.cell_ids[mask]))] = True
        return whole

    def checksum(self, regions: Mapping[str, Mask]) -> str:
        digest = hashlib.sha256(self._nodes.tobytes() + np.sort(self._cells, axis=1).tobytes())
        for name, whole in regions.items():
            digest.update(name.encode() + whole.tobytes())
        return digest.hexdigest()[:16]

    def distributed(self, regions: Mapping[str, Mask]) -> DistributedMesh:
        """`regions`, which are whole, become its groups."""
        frame = Frame.around(self._nodes, self.dimension)
        extents = np.ptp(self._nodes, axis=0)
        if np.any(extents[frame.across] > 1e-9 * extents.max()):
            raise InputError("the density's mesh is a surface in no coordinate plane. Shells are not covered.")
        if len(self._cells) < self.ranks.size:
            raise InputError(f"{len(self._cells)} cells cannot be shared by {self.ranks.size} ranks. Use fewer ranks.")
        x, y, z = frame.origin
        groups = [Group(name, None, self.dimension, self._cells[whole]) for name, whole in regions.items()]
        source = MeshSource(axes=frame.axes, origin=(x, y, z))
        serial = SerialMesh(self.shape, self._nodes[:, frame.axes], self._cells, groups, source=source)
        mesh = DistributedMesh(
            serial if self.ranks.rank == 0 else None, self.ranks, lambda: design_space_of_mesh(serial)
        )
        if self.is_curved:
            mesh.notes.info("The model's cells are curved. Volumes, filters and results take them as straight.")
        return mesh


def _numbered(points: Array, labels: Indices) -> tuple[Array, Indices, Indices]:
    """From all cells' corners: the nodes by id, the cells by id, and the id of each cell as it was given."""
    _, first_seen, node_of_corner = np.unique(labels, return_index=True, return_inverse=True)
    nodes = points.reshape(-1, 3)[first_seen]
    node_order = np.lexsort(nodes.T)
    cells = np.argsort(node_order)[node_of_corner].reshape(labels.shape)
    cell_order = np.lexsort(np.sort(cells, axis=1).T[::-1])
    return nodes[node_order], cells[cell_order], np.argsort(cell_order)
