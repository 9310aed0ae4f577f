"""Carries a file's groups over to the grid's nodes and cells."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.cell_faces import FACETS, Entities, repeats_a_node
from lgf_fem.geometry.omissions import Omitted
from lgf_fem.geometry.serial_mesh import SHAPES, Group, Keys, Midside, fingerprints
from lgf_fem.geometry.simplex_split import halves
from lgf_fem.io.meshes.content import ParsedMesh, find
from lgf_fem.io.meshes.validity import Cells


class GroupTransfer:
    """From rows of the file's node numbers to rows of the grid's nodes."""

    def __init__(
        self,
        content: ParsedMesh,
        used: Indices,
        cells: Cells,
        origins: NDArray[np.uint64] | None,
        centred: list[Indices],
    ) -> None:
        """`used` is the file's number of each node. If cells were cut, `origins` is the fingerprint of each one's
        parent, and `centred` holds the corners round each node that was added."""
        self.content, self.used, self.cells, self.centred = content, used, cells, centred
        self.dimension = SHAPES[cells.shape][0]
        self.origins = origins
        if origins is not None:
            self.by_origin = np.argsort(origins, kind="stable")
            self.origins = origins[self.by_origin]
        self.lower = [block for block in content.blocks + content.tagged if 0 < block.dimension < self.dimension]
        parts = [block.corners for block in self.lower]
        parts += [group.corners for group in content.groups if group.dimension == 2 < self.dimension]
        among = [self._on_grid(rows).ravel() for rows in parts]
        self.entities = Entities(cells.shape, cells.corners, np.concatenate([np.zeros(0, dtype=int), *among]))

    def groups(self, midside: Midside | None, midside_numbers: Indices) -> list[Group]:
        """`midside_numbers` is the file's number of each midside node."""
        joined: dict[tuple[Any, ...], list[Indices]] = defaultdict(list)
        # For each group, the file's numbers of its nodes that are no corners of cells.
        others: dict[tuple[Any, ...], list[Indices]] = defaultdict(list)
        for piece in self.content.groups:
            rows = self._carry(self._on_grid(piece.corners), piece.dimension)
            key = piece.name, piece.tag, piece.dimension, rows.shape[1]
            joined[key].append(rows)
            others[key].append(piece.corners[~find(self.used, piece.corners)[1]])
        attached = np.unique(np.concatenate([block.nodes.ravel() for block in self.content.cells]))
        groups = []
        for key, pieces in joined.items():
            name, tag, dimension, _ = key
            rows = np.concatenate(pieces)
            strays = np.count_nonzero(~find(attached, np.unique(np.concatenate(others[key])))[1])
            group = Group(name, tag, dimension, self._with_centres(rows) if dimension is None else rows, int(strays))
            if dimension is None and midside is not None:
                group = replace(group, midside=midside.keys[np.isin(midside_numbers, np.concatenate(others[key]))])
                group = self._with_loaded_faces(group)
            if dimension == 0 and strays and len(rows):
                text = f"{strays:,} points of the group {group} are not embedded in the mesh, and are left out."
                self.content.source.omit("points", text)
            groups.append(group)
        return groups

    def _with_loaded_faces(self, group: Group) -> Group:
        """An even load on a six-node face is all on its midside nodes. So a set of only those means the face."""
        if len(group.corners) or not len(group.midside) or self.cells.shape != "tetrahedron":
            return group
        faces = self.cells.corners[:, FACETS["tetrahedron"]].reshape(-1, 3)
        for edge in FACETS["triangle"]:
            faces = faces[np.isin(fingerprints(faces[:, edge]), group.midside)]
        return replace(group, corners=np.unique(faces)[:, None])

    def omit_loose(self) -> None:
        """Lines and faces that are no edges or faces of the cells, such as beams, fins or a stray surface."""
        loose: dict[str, list[Keys]] = defaultdict(list)
        for block in self.lower:
            rows, found = find(self.used, block.corners)
            attached = self.entities.holds(rows)
            if block.shape == "quadrilateral" and self.cells.shape == "tetrahedron":
                attached = self._are_faces(halves(rows)) | self._are_faces(halves(rows, other_way=True))
            if not (attached := attached & found.all(axis=1)).all():
                loose["line" if block.dimension == 1 else "surface"].append(fingerprints(block.corners[~attached]))
        lower = [group for group in self.content.groups if 0 < (group.dimension or 0) < self.dimension]
        for kind, pieces in loose.items():
            keys = np.unique(np.concatenate(pieces))
            named = list(dict.fromkeys(str(one) for one in lower if np.isin(fingerprints(one.corners), keys).any()))
            where = f" They are in the groups {', '.join(named[:5])}{', ...' * (len(named) > 5)}." if named else ""
            name: Omitted = "beams" if kind == "line" else "shells"
            self.content.source.omit(
                name,
                f"{len(keys):,} {kind} elements are not edges or faces of the cells, so they carry nothing and are "
                f"left out.{where} Mesh them as part of the body, or delete them.",
            )

    def _on_grid(self, rows: Indices) -> Indices:
        places, found = find(self.used, rows)
        return places[found.all(axis=1)]

    def _carry(self, rows: Indices, dimension: int | None) -> Indices:
        if dimension == self.dimension:
            return rows if self.origins is None else self._children(rows)
        if dimension == 2 and rows.shape[1] == 4 and self.cells.shape == "tetrahedron":
            usual, other = halves(rows), halves(rows, other_way=True)
            turned = self._are_faces(other) & ~self._are_faces(usual)
            rows = np.where(turned[:, None, None], other, usual).reshape(-1, 3)
        return rows[~repeats_a_node(rows)] if dimension else rows

    def _are_faces(self, pairs: Indices) -> Any:
        """For each pair of triangles: whether both are faces of cells, or collapsed."""
        triangles = pairs.reshape(-1, 3)
        return (self.entities.holds(triangles) | repeats_a_node(triangles)).reshape(-1, 2).all(axis=1)

    def _children(self, rows: Indices) -> Indices:
        assert self.origins is not None
        keys = fingerprints(rows)
        starts, ends = np.searchsorted(self.origins, keys), np.searchsorted(self.origins, keys, side="right")
        counts = ends - starts
        # 0, 1, 2, ... among the children of each row.
        ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.cells.corners[self.by_origin[np.repeat(starts, counts) + ranks]]

    def _with_centres(self, rows: Indices) -> Indices:
        """A node set that holds all corners of a cell holds the node that was added inside it too."""
        if not self.centred:
            return rows
        surrounded = np.concatenate([np.isin(corners, rows).all(axis=1) for corners in self.centred])
        return np.concatenate([rows, len(self.used) + np.flatnonzero(surrounded)[:, None]])
