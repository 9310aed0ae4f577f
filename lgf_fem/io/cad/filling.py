"""Fills an STL's design space with tetrahedra whose outer facets lie on its own triangles."""

from dataclasses import replace

import numpy as np

from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.io.cad import gmsh_meshing, union
from lgf_fem.io.cad.stl import facing_out
from lgf_fem.runtime.child import KernelFailure, KernelMissing

# Gmsh can lose its way among long, thin triangles, and which attempt gets through is down to rounding. Each has the
# longest edge as a share of the design space, and whether Gmsh perturbs the points. None changes the shape.
ATTEMPTS = ((np.inf, True), (np.inf, False), (1 / 4, True), (1 / 8, False), (1 / 8, True), (1 / 16, False))
# The cells' volume is the design space's to within this share, unless some of them overlap.
VOLUME_TOLERANCE = 1e-8


def filled(design_space: DesignSpace, size: float) -> DesignSpace:
    """The cells' edges are up to `size` long."""
    doing = "filling it with tetrahedra"
    for span, shaken in ATTEMPTS:
        try:
            return union.in_child(attempt, design_space, size, span, shaken, facets=design_space.facets, doing=doing)
        except KernelMissing:
            raise
        except KernelFailure as error:
            cause = error
    raise KernelFailure(
        f"{cause} If its triangles are very thin or all but touch each other, export the part as STEP, or as an STL "
        "of more even triangles."
    )


def attempt(design_space: DesignSpace, size: float, span: float, shaken: bool) -> DesignSpace:
    design_space = union.united(design_space)
    cutter = Cutter(design_space.points, design_space.outer_facets)
    cutter.refine(lambda points: np.zeros(len(points)), span * design_space.size)
    design_space = design_space.with_surface(cutter.points, cutter.rows, cutter.origins)
    solid_of = facing_out(design_space.points, cutter.rows, trusted=True)[1]
    hulls = [cutter.rows[solid_of == solid] for solid in np.unique(solid_of)]
    points, cells = gmsh_meshing.fill(design_space, hulls, size, shaken=shaken)
    volumes = np.abs(simplices.volumes(points[cells]))
    if not np.isclose(volumes.sum(), design_space.volume, rtol=VOLUME_TOLERANCE, atol=0) or not volumes.all():
        raise KernelFailure("Gmsh left cells that overlap or are flat.")
    return replace(design_space, points=points, cells=simplices.oriented(points, cells))
