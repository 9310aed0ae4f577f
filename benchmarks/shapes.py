"""Solids of our own making, for the benchmarks and the tests of CAD files."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np


@contextmanager
def quietly() -> Iterator[None]:
    """OpenCASCADE prints its statistics whatever Gmsh is told."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


@contextmanager
def drawing(path: Path, facet: float = 2.0) -> Iterator[Any]:
    """What is drawn with OpenCASCADE is written to `path`; to an STL with triangles of about this size."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 0)
        yield gmsh.model.occ
        gmsh.model.occ.synchronize()
        if path.suffix == ".stl":
            for option, value in (("MeshSizeMax", facet), ("MeshSizeFromCurvature", 40), ("Binary", 1)):
                gmsh.option.setNumber(f"Mesh.{option}", value)
            gmsh.model.mesh.generate(2)
        with quietly():
            gmsh.write(str(path))
    finally:
        gmsh.finalize()


def quarter_ring(occ: Any) -> list[tuple[int, int]]:
    """The plan of NAFEMS LE1 and LE10."""
    ring = occ.cut([(2, occ.addDisk(0, 0, 0, 3250, 2750))], [(2, occ.addDisk(0, 0, 0, 2000, 1000))])[0]
    return occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4000, 4000))])[0]


def _solids(*tags: int) -> list[tuple[int, int]]:
    return [(3, tag) for tag in tags]


# Each shape takes some factors near 1, and returns points on the faces that are held and on the one that is loaded.
type Faces = tuple[list[list[float]], list[float]]


def link(occ: Any, a: float, b: float) -> Faces:
    length, thick = 90 * a, 18 * b
    ends = _solids(occ.addCylinder(0, 0, 0, 0, 0, thick, 22), occ.addCylinder(length, 0, 0, 0, 0, thick, 16))
    body = occ.fuse(_solids(occ.addBox(0, -15, 0, length, 30, thick)), ends)[0]
    occ.cut(body, _solids(occ.addCylinder(0, 0, 0, 0, 0, thick, 10), occ.addCylinder(length, 0, 0, 0, 0, thick, 7)))
    return [[0, 10, thick / 2]], [length, 7, thick / 2]


def angle(occ: Any, a: float, b: float) -> Faces:
    reach, wide = 80 * a, 30 * b
    body = occ.fuse(_solids(occ.addBox(0, 0, 0, 28, wide, 80)), _solids(occ.addBox(0, 0, 0, reach, wide, 30)))[0]
    occ.cut(body, _solids(occ.addCylinder(reach - 14, 0, 15, 0, wide, 0, 6)))
    return [[14, wide / 2, 80]], [reach - 14, wide / 2, 21]


def tube(occ: Any, a: float, b: float) -> Faces:
    length = 70 * a
    occ.cut(_solids(occ.addCone(0, 0, 0, length, 0, 0, 30 * b, 20)), _solids(occ.addCylinder(0, 0, 0, length, 0, 0, 9)))
    return [[0, 15, 0]], [length, 14, 0]


def elbow(occ: Any, a: float, b: float) -> Faces:
    occ.addTorus(0, 0, 0, 50 * a, 17 * b, angle=np.pi / 2)
    return [[50 * a, 0, 0]], [0, 50 * a, 0]


def stand(occ: Any, a: float, b: float) -> Faces:
    """Three bolts, and a boss that is a solid of its own."""
    high, bolts = 30 * b, [(30 * a * np.cos(turn), 30 * a * np.sin(turn)) for turn in (0.3, 2.4, 4.5)]
    holes = _solids(*(occ.addCylinder(x, y, 0, 0, 0, high, 4.5) for x, y in bolts))
    occ.cut(_solids(occ.addCylinder(0, 0, 0, 0, 0, high, 30 * a + 11)), holes)
    occ.addCylinder(0, 0, high, 0, 0, 14, 11)
    return [[x + 4.5, y, high / 2] for x, y in bolts], [0, 0, high + 14]


def housing(occ: Any, a: float, b: float) -> Faces:
    """A wedge with rounded edges, a pocket and a bore."""
    length, wide = 100 * a, 36 * b
    wedge = occ.addWedge(0, 0, 0, 60, length, wide, ltx=26)
    occ.synchronize()
    upright = [tag for _, tag in occ.getEntitiesInBoundingBox(-1, length - 1, -1, 61, length + 1, wide + 1, 1)]
    upright = [tag for tag in upright if abs(occ.getMass(1, tag) - wide) < 1e-6]
    cutters = _solids(occ.addSphere(22, 0.4 * length, wide, 13), occ.addCylinder(14, length - 15, 0, 0, 0, wide, 6))
    occ.cut(occ.fillet([wedge], upright, [6.0]), cutters)
    return [[30, 0, wide / 2]], [20, length - 15, wide / 2]


SHAPES = (link, angle, tube, elbow, stand, housing)
