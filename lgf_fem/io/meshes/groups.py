"""Carries a file's groups over to the mesh's nodes and cells."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from lgf_fem.core.ranks import Indices, Mask
from lgf_fem.geometry.cell_faces import FACETS, Entities, repeats_a_node
from lgf_fem.geometry.omissions import Omitted
from lgf_fem.geometry.serial_mesh import SHAPES, Group, Keys, Midside, fingerprints
from lgf_fem.geometry.simplex_split import halves
from lgf_fem.io.meshes.arrays import find, find_all, joined
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh
from lgf_fem.io.meshes.validity import Cells


class GroupTransfer:
    """From rows of the file's node numbers to rows of the mesh's nodes."""

    def __init__(
        self, parsed: ParsedMesh, used: Indices, cells: Cells, origins: Keys | None, centred: list[Indices]
    ) -> None:
        """`used` is the file's number of each node. If cells were cut, `origins` is the fingerprint of each one's
        parent, and `centred` holds the corners round each node that was added."""
        self.parsed, self.used, self.cells, self.centred = parsed, used, cells, centred
        self.dimension = SHAPES[cells.shape][0]
        self.origins = origins
        if origins is not None:
            self.by_origin = np.argsort(origins, kind="stable")
            self.origins = origins[self.by_origin]
        self.lower = [block for block in parsed.blocks + parsed.tagged if 0 < block.dimension < self.dimension]
        corners = [block.corners for block in self.lower]
        corners += [group.corners for group in parsed.groups if group.dimension == 2 < self.dimension]
        self.entities = Entities(cells.shape, cells.corners, joined(map(self._renumber, corners)))

    def groups(self, midside: Midside | None, midside_numbers: Indices) -> list[Group]:
        """`midside_numbers` is the file's number of each midside node."""
        merged: dict[tuple[Any, ...], list[Indices]] = defaultdict(list)
        # For each group, the file's numbers of its nodes that are no corners of cells.
        others: dict[tuple[Any, ...], list[Indices]] = defaultdict(list)
        for piece in self.parsed.groups:
            rows = self._after_cutting(self._renumber(piece.corners), piece.dimension)
            key = piece.name, piece.tag, piece.dimension, rows.shape[1]
            merged[key].append(rows)
            others[key].append(piece.corners[~find(self.used, piece.corners)[1]])
        attached = np.unique(joined(block.nodes for block in self.parsed.cells))
        groups = []
        for key, pieces in merged.items():
            name, tag, dimension, _ = key
            rows = np.concatenate(pieces)
            strays = np.count_nonzero(~find(attached, np.unique(np.concatenate(others[key])))[1])
            group = Group(name, tag, dimension, self._with_centres(rows) if dimension is None else rows, int(strays))
            if dimension is None and midside is not None:
                group = replace(group, midside=midside.keys[np.isin(midside_numbers, np.concatenate(others[key]))])
                group = self._with_loaded_faces(group)
            if dimension == 0 and strays and len(rows):
                text = f"{strays:,} points of the group {group} are not embedded in the mesh, and are left out."
                self.parsed.source.omit("points", text)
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
        lower = [group for group in self.parsed.groups if 0 < (group.dimension or 0) < self.dimension]
        for kind, pieces in loose.items():
            keys = np.unique(np.concatenate(pieces))
            named = list(dict.fromkeys(str(one) for one in lower if np.isin(fingerprints(one.corners), keys).any()))
            where = f" They are in the groups {', '.join(named[:5])}{', ...' * (len(named) > 5)}." if named else ""
            name: Omitted = "beams" if kind == "line" else "shells"
            self.parsed.source.omit(
                name,
                f"{len(keys):,} {kind} elements are not edges or faces of the cells, so they carry nothing and are "
                f"left out.{where} Mesh them as part of the body, or delete them.",
            )

    def _renumber(self, rows: Indices) -> Indices:
        indices, found = find(self.used, rows)
        return indices[found.all(axis=1)]

    def _after_cutting(self, rows: Indices, dimension: int | None) -> Indices:
        """The entities that stand for these, once cells have been cut into simplices."""
        if dimension == self.dimension:
            if self.origins is None:
                return rows
            # A cell that was cut is replaced by its simplices.
            return self.cells.corners[self.by_origin[find_all(self.origins, fingerprints(rows))]]
        if dimension == 2 and rows.shape[1] == 4 and self.cells.shape == "tetrahedron":
            usual, other = halves(rows), halves(rows, other_way=True)
            turned = self._are_faces(other) & ~self._are_faces(usual)
            rows = np.where(turned[:, None, None], other, usual).reshape(-1, 3)
        return rows[~repeats_a_node(rows)] if dimension else rows

    def _are_faces(self, pairs: Indices) -> Mask:
        """For each pair of triangles: whether both are faces of cells, or collapsed."""
        triangles = pairs.reshape(-1, 3)
        return (self.entities.holds(triangles) | repeats_a_node(triangles)).reshape(-1, 2).all(axis=1)

    def _with_centres(self, rows: Indices) -> Indices:
        """A node set that holds all corners of a cell holds the node that was added inside it too."""
        if not self.centred:
            return rows
        surrounded = np.concatenate([np.isin(corners, rows).all(axis=1) for corners in self.centred])
        return np.concatenate([rows, len(self.used) + np.flatnonzero(surrounded)[:, None]])
