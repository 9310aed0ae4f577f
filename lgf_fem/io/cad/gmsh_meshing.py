"""All that is asked of Gmsh. These functions run in a child process."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import Body, DesignSpace, Face, size_for
from lgf_fem.geometry.design_space.stitching import open_edges
from lgf_fem.geometry.serial_mesh import Midside, fingerprints
from lgf_fem.io.cad import GAPS, Drawing, Look
from lgf_fem.io.cad.stl import facing_out, require_closed
from lgf_fem.runtime.child import KernelFailure

_KINDS = {"Plane": "plane", "Cylinder": "cylinder", "Cone": "cone", "Sphere": "sphere", "Torus": "torus"}
# Gmsh's second-order triangle and tetrahedron: the corners of each further node.
_EDGES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1], [1, 2], [2, 0], [3, 0], [3, 2], [3, 1]]}


@dataclass(frozen=True)
class Fineness:
    """In the file's millimetres. Without a `size`, it is the side of a cube that is the volume over `cells`."""

    size: float | None
    cells: float
    # The longest and the shortest edges, in sizes; and the edges round a full circle.
    longest: float
    shortest: float
    per_circle: int
    # A size that would give more cells than this is refused.
    max_cells: float = field(default=np.inf, compare=False)
    # Whether small edges make the cells beside them small too.
    graded: bool = False


@dataclass(frozen=True)
class Meshed:
    """A flat drawing has cells, but no design space."""

    size: float
    design_space: DesignSpace | None
    points: Array
    cells: Indices
    midside: Midside | None


@contextmanager
def _session() -> Iterator[Any]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"CAD files need Gmsh, which cannot be loaded ({error}). Install it with pip, and its libraries; on "
            "Debian: libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.option.setNumber("General.Verbosity", 2)
    try:
        yield gmsh
    except InputError:
        raise
    except Exception as error:  # Gmsh raises nothing more specific
        raise KernelFailure(
            f"Gmsh cannot mesh this geometry ({str(error).strip().rstrip('.')[:200]}). Repair it in the CAD program, "
            "or try another size of cells."
        ) from None
    finally:
        gmsh.finalize()


def _set_options(gmsh: Any, **options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


class _Model:
    """The file's solids, glued where they touch. Gluing renumbers them, so this keeps the file's own numbers."""

    def __init__(self, gmsh: Any, drawing: Drawing) -> None:
        self.gmsh, self.model, self.occ, self.notes = gmsh, gmsh.model, gmsh.model.occ, Notes(drawing.notes)
        self.flat = not drawing.solids
        self._load(drawing)
        self.faces, self.solids = self.model.getEntities(2), self.model.getEntities(3)
        self.looks = self._looks(drawing)
        self.kinds = {face: _KINDS.get(self.model.getType(*face), "curved") for face in self.faces}
        self.pieces = {entity: [entity[1]] for entity in self.faces + self.solids}
        if self.solids:
            self._drop_loose_faces()
        if len(self.solids) > 1 or (self.flat and len(self.faces) > 1):
            self._glue()

    def _load(self, drawing: Drawing) -> None:
        """Gmsh's own import wherever it gets every solid, since studies and checkpoints hold its numbers and cells.

        Its sewing makes one solid at most, and breaks a face that runs to a point.
        """
        if not drawing.has_sewn_pole:
            with suppress(Exception):  # Gmsh raises nothing more specific
                self._import_and_sew(drawing)
                counts = [len(self._faces_of(solid)) for _, solid in self.model.getEntities(3)]
                if counts == [len(solid.faces) for solid in drawing.solids]:
                    return
            self.gmsh.clear()
        with tempfile.NamedTemporaryFile() as file:
            file.write(drawing.brep)
            file.flush()
            self._import(file.name, "brep")

    def _import_and_sew(self, drawing: Drawing) -> None:
        # OpenCASCADE converts to millimetres unasked. Asking for them fails for IGES.
        self._import(drawing.path, drawing.kind)
        extent = self._extent()
        for gap in GAPS:
            if drawing.is_sewn and not self.model.getEntities(3):
                self.occ.healShapes([], gap * extent, False, False, False, sewFaces=True, makeSolids=True)
                self.occ.synchronize()

    def _import(self, path: str, kind: str) -> None:
        self.occ.importShapes(path, highestDimOnly=False, format=kind)
        self.occ.synchronize()

    def _extent(self) -> float:
        return float(np.ptp(np.reshape(self.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max())

    def _faces_of(self, solid: int) -> list[int]:
        return list(dict.fromkeys(int(tag) for tag in self.model.getAdjacencies(3, solid)[1]))

    def _looks(self, drawing: Drawing) -> dict[tuple[int, int], Look]:
        """Two versions of OpenCASCADE may order a solid's faces differently, so each is known by where it is."""
        looks = {}
        for entity, solid in zip(self.solids, drawing.solids, strict=True):
            looks[entity] = solid.look
            for tag in self._faces_of(entity[1]):
                nearest = 0
                if solid.landmarks is not None:
                    landmark = [*self.occ.getCenterOfMass(2, tag), abs(self.occ.getMass(2, tag)) ** 0.5]
                    nearest = int(np.linalg.norm(solid.landmarks - landmark, axis=1).argmin())
                looks[2, tag] = solid.faces[nearest]
        return looks

    def _drop_loose_faces(self) -> None:
        if loose := [face for face in self.faces if face not in self.looks]:
            self.occ.remove(loose, recursive=True)
            self.occ.synchronize()
            self.faces = [face for face in self.faces if face not in loose]

    def _glue(self) -> None:
        entities = self.solids + self.faces
        # Gmsh tells truly what became of a face only while the original is still there.
        pieces = self.occ.fragment(entities, [], removeObject=False)[1]
        kept = {piece for some in pieces for piece in some}
        self.occ.remove([entity for entity in self.solids or self.faces if entity not in kept], recursive=True)
        self.occ.synchronize()
        self.pieces = {entity: [tag for _, tag in some] for entity, some in zip(entities, pieces, strict=True)}
        tags = [tag for solid in self.solids for tag in self.pieces[solid]]
        if len(set(tags)) < len(tags):
            self.notes.info("Some of the file's solids overlap. The design space is their union.")

    def mesh(self, fineness: Fineness, *, fill: bool, curved: bool) -> Meshed:
        gmsh, dimension = self.gmsh, 2 if self.flat else 3
        volume = sum(abs(self.occ.getMass(*entity)) for entity in self.model.getEntities(dimension))
        extent = self._extent()
        if volume <= 1e-12 * extent**dimension:
            raise InputError("the file's faces enclose no solid. Export the part as a solid.")
        size = fineness.size or size_for(volume, fineness.cells, dimension)
        if volume > fineness.max_cells * size**dimension:
            raise InputError(
                f"this size would make about {volume / size**dimension:.2g} cells, too many for the memory. The part "
                f"is {extent:.4g} long; CAD lengths arrive in millimetres, and mesh.scale changes them."
            )
        _set_options(gmsh, MeshSizeMax=fineness.longest * size, MeshSizeMin=fineness.shortest * size)
        _set_options(gmsh, MeshSizeFromCurvature=fineness.per_circle, MeshSizeFromPoints=0)
        _set_options(gmsh, MeshSizeExtendFromBoundary=int(fineness.graded))
        self.model.mesh.generate(2)
        design_space = None if self.flat else self._design_space()
        if fill and design_space is not None:
            self.model.mesh.generate(3)
        points, cells = self._points(), self._elements(dimension, -1)
        if fill and design_space is not None:
            design_space = _filled(self._design_space(), points, cells)
        return Meshed(size, design_space, points, cells, self._midside(dimension, cells) if curved else None)

    def _points(self) -> Array:
        """Row k is the node with the tag k."""
        tags, coordinates, _ = self.model.mesh.getNodes()
        points = np.tile(coordinates[:3], (int(tags.max()) + 1, 1))
        points[tags] = coordinates.reshape(-1, 3)
        return points

    def _elements(self, dimension: int, tag: int, order: int = 1) -> Indices:
        kind = self.model.mesh.getElementType("Triangle" if dimension == 2 else "Tetrahedron", order)
        node_count = dimension + 1 + (order - 1) * len(_EDGES[dimension])
        return np.asarray(self.model.mesh.getElementsByType(kind, tag)[1], dtype=np.int64).reshape(-1, node_count)

    def _midside(self, dimension: int, cells: Indices) -> Midside:
        self.model.mesh.setOrder(2)
        points, nodes = self._points(), self._elements(dimension, -1, order=2)
        keys, once = np.unique(fingerprints(cells[:, _EDGES[dimension]].reshape(-1, 2)), return_index=True)
        return Midside(keys, points[nodes[:, dimension + 1 :].ravel()[once]])

    def _design_space(self) -> DesignSpace:
        points = self._points()
        triangles = {tag: self._elements(2, tag) for _, tag in self.model.getEntities(2)}
        hulls = {tag: self._hull(tag, points, triangles) for _, tag in self.model.getEntities(3)}
        solids_at: dict[int, list[int]] = defaultdict(list)
        for solid, hull in hulls.items():
            for tag in hull:
                solids_at[tag].append(solid)
        listed = [(face[1], tag) for face in self.faces for tag in self.pieces[face] if tag in solids_at]
        # Coincident outer faces of overlapping solids count once.
        first_number = {tag: number for number, tag in reversed(listed)}
        listed = [(number, tag) for number, tag in listed if len(solids_at[tag]) > 1 or first_number[tag] == number]
        counts = [len(triangles[tag]) for _, tag in listed]
        facets = np.concatenate([hulls[solids_at[tag][0]][tag] for _, tag in listed])
        face_of = np.repeat([number for number, _ in listed], counts)
        outer = np.repeat([len(solids_at[tag]) == 1 for _, tag in listed], counts)
        faces = [Face(face[1], self.kinds[face], self.looks[face].color, self.looks[face].name) for face in self.faces]
        bodies = []
        for solid in self.solids:
            own = [hulls[piece] for piece in self.pieces[solid]]
            rows = np.concatenate([rows for hull in own for rows in hull.values()])
            numbers = sorted({number for number, tag in listed if any(tag in hull for hull in own)})
            look, skin = self.looks[solid], rows[simplices.unshared(rows)]
            bodies.append(Body(solid[1], skin, tuple(numbers), look.color, look.name, look.names[1:]))
        require_closed(points, open_edges(facets[outer]))
        return DesignSpace(points, facets, face_of, outer, faces, bodies, notes=self.notes)

    def _hull(self, solid: int, points: Array, triangles: dict[int, Indices]) -> dict[int, Indices]:
        """The triangles of each of a solid's faces, facing outwards."""
        tags = [int(tag) for tag in self.model.getAdjacencies(3, solid)[1]]
        rows = np.concatenate([triangles[tag] for tag in tags])
        require_closed(points, open_edges(rows))
        if not len(rows):
            raise InputError(f"solid {solid} has no faces that can be meshed. Export the part again.")
        ends = np.cumsum([len(triangles[tag]) for tag in tags])
        return dict(zip(tags, np.split(facing_out(points, rows, trusted=True)[0], ends[:-1]), strict=True))


def read(drawing: Drawing, fineness: Fineness, fill: bool, curved: bool) -> Meshed:
    """With `fill` the inside is meshed too, and with `curved` its edges get midside nodes on the true faces."""
    with _session() as gmsh:
        return _Model(gmsh, drawing).mesh(fineness, fill=fill, curved=curved)


def _filled(design_space: DesignSpace, points: Array, cells: Indices) -> DesignSpace:
    """`points` begin with the design space's own."""
    if not np.isclose(simplices.sizes(points[cells]).sum(), design_space.volume, rtol=1e-3):
        raise KernelFailure("Gmsh cannot fill this solid with tetrahedra. Its surface may cut through itself.")
    return replace(design_space, points=points, cells=simplices.oriented(points, cells))


def fill(design_space: DesignSpace, hulls: list[Indices], size: float, *, shaken: bool) -> tuple[Array, Indices]:
    """Points, which begin with the design space's own, and the tetrahedra within hulls that do not touch."""
    with _session() as gmsh:
        model, count = gmsh.model, len(design_space.points)
        # Gmsh's tolerances suit a part of about unit size at the origin.
        scaled = (design_space.points - design_space.low) / design_space.size
        for hull in hulls:
            shell_of, loops = simplices.connected_sets(hull), []
            shells = [hull[shell_of == shell] for shell in range(shell_of.max() + 1)]
            for rows in sorted(shells, key=lambda rows: -simplices.enclosed(design_space.points[rows])):
                surface, nodes = model.addDiscreteEntity(2), np.unique(rows)
                model.mesh.addNodes(2, surface, nodes + 1, scaled[nodes].ravel())
                model.mesh.addElementsByType(surface, 2, [], rows.ravel() + 1)
                loops.append(model.geo.addSurfaceLoop([surface]))
            model.geo.addVolume(loops)
        model.geo.synchronize()
        _set_options(gmsh, MeshSizeMax=size / design_space.size, MeshSizeExtendFromBoundary=0, Renumber=0)
        if not shaken:
            _set_options(gmsh, RandomFactor3D=0)
        model.mesh.generate(3)
        tags, coordinates, _ = model.mesh.getNodes()
        points = np.tile(design_space.low, (max(int(tags.max()), count), 1))
        points[tags - 1] += design_space.size * coordinates.reshape(-1, 3)
        points[:count] = design_space.points
        return points, np.asarray(model.mesh.getElementsByType(4)[1], dtype=np.int64).reshape(-1, 4) - 1
