"""The outside of closed triangles that touch or cut each other, by CGAL."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices

MISFIT = (
    "the file's solids touch, but their triangles do not fit together there, as those of a pin and its bore seldom do. "
    "Unite them in the CAD program, or export them as STEP."
)


def meets_itself(points: Array, facets: Indices) -> bool:
    from igl.predicates import find_self_intersections

    return bool(find_self_intersections(np.ascontiguousarray(points), facets.astype(np.int64), first_only=True)[0])


def outside(points: Array, facets: Indices) -> tuple[Array, Indices, Indices]:
    """New points and facets, and the old facet that each lies on. This can crash, so it runs in a child process."""
    from igl.copyleft.cgal import mesh_boolean

    points, facets = np.ascontiguousarray(points), np.ascontiguousarray(facets, dtype=np.int64)
    try:
        new_points, rows, origins = mesh_boolean(points, facets, points[:0], facets[:0], "union")
    except RuntimeError:
        raise InputError(MISFIT) from None
    return np.array(new_points), np.array(rows), np.array(origins)
