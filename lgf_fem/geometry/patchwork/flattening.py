"""Lays a patch of triangles flat, by the least squares conformal map (Lévy, Petitjean, Ray and Maillot, 2002)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices

# The flat patch may stretch lengths by so many times more in one place than in another.
MAX_STRETCH = 3.0
# No more than this share of its area may be turned over.
MAX_FLIPPED = 1e-4
# Stretches of its rim that do not belong together stay so many cells apart.
MIN_CLEARANCE = 1.5


@dataclass(frozen=True)
class Flat:
    """The patch keeps its area, and is turned so that the rectangle around it is smallest."""

    # The nodes in ascending order, and their positions.
    nodes: Indices
    uv: Array

    def at(self, nodes: Indices) -> Array:
        return self.uv[np.searchsorted(self.nodes, nodes)]


def flattened(points: Array, facets: Indices) -> Flat:
    """Of facets that have a rim."""
    nodes, rows = np.unique(facets, return_inverse=True)
    points, rows = points[nodes] - points[nodes].mean(axis=0), rows.reshape(facets.shape)
    on_rim = np.unique(simplices.boundary(rows))
    first = on_rim[np.linalg.norm(points[on_rim], axis=1).argmax()]
    last = on_rim[np.linalg.norm(points[on_rim] - points[first], axis=1).argmax()]
    uv = _conformal(points, rows, first, last)
    area = float(simplices.volumes(uv[rows]).sum())
    uv = uv * [1, np.sign(area)] * np.sqrt(simplices.sizes(points[rows]).sum() / max(abs(area), 1e-300))
    turns = np.radians(np.arange(0, 90, 3))
    rotations = np.array([[np.cos(turns), np.sin(turns)], [-np.sin(turns), np.cos(turns)]]).transpose(2, 0, 1)
    return Flat(nodes, uv @ rotations[np.ptp(uv[on_rim] @ rotations, axis=1).prod(axis=1).argmin()])


def _conformal(points: Array, facets: Indices, first: int, last: int) -> Array:
    """Two nodes are pinned at 0 and 1. Unlike libigl's, it takes triangles that have no area."""
    corners = points[facets]
    sides, along = (
        np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1),
        simplices.unit(corners[:, 1] - corners[:, 0]),
    )
    in_plane = np.matvec(sides, along) + 1j * np.matvec(sides, np.cross(simplices.normals(corners), along))
    areas = np.maximum(simplices.sizes(corners), 1e-3 * simplices.longest_edges(corners) ** 2 + 1e-300)
    # A row is zero if its triangle keeps its shape.
    entries = (in_plane / np.sqrt(areas)[:, None]).ravel(), facets.ravel(), 3 * np.arange(len(facets) + 1)
    distortion = sparse.csr_array(entries, (len(facets), len(points))).tocsc()
    is_free, flat = ~np.isin(np.arange(len(points)), (first, last)), (np.arange(len(points)) == last) + 0j
    free = distortion[:, is_free]
    normal = free.conj().T @ free + 1e-12 * sparse.eye_array(free.shape[1])
    factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    flat[is_free] = factors.solve(-(free.conj().T @ (distortion @ flat)))
    return np.c_[flat.real, flat.imag]


def is_sound(flat: Flat, points: Array, facets: Indices, cell: float) -> bool:
    """Whether the patch is not too curved to be laid flat, and does not overlap itself."""
    areas, rim = simplices.sizes(points[facets]), simplices.boundary(facets)
    if not np.isfinite(scales := simplices.volumes(flat.at(facets)) / np.maximum(areas, 1e-300)).all():
        return False
    least, most = np.quantile(scales, (0.01, 0.99), weights=areas, method="inverted_cdf")
    if areas[scales <= 0].sum() > MAX_FLIPPED * areas.sum() or most > MAX_STRETCH**2 * least:
        return False
    on_rim = np.unique(rim)
    return not (_crosses(flat.at(rim), rim) or _meets_itself(points[on_rim], flat.at(on_rim), cell))


def _meets_itself(points: Array, uv: Array, cell: float) -> bool:
    """One surface cannot serve places that are far apart, if they lie side by side once flat."""
    pairs = KDTree(uv).query_pairs(MIN_CLEARANCE * cell, output_type="ndarray")
    apart, flat_apart = (np.linalg.norm(one[pairs[:, 0]] - one[pairs[:, 1]], axis=1) for one in (points, uv))
    return bool(np.any(apart > 2 * flat_apart + 0.1 * cell))


def _crosses(ends: Array, segments: Indices) -> bool:
    pairs = KDTree(ends.mean(axis=1)).query_pairs(simplices.sizes(ends).max(), output_type="ndarray")
    one, other = ends[pairs].transpose(1, 0, 2, 3)

    def straddles(segment: Array, tips: Array) -> Mask:
        sides = [simplices.volumes(np.concatenate([segment, tips[:, [k]]], axis=1)) for k in (0, 1)]
        return sides[0] * sides[1] < 0

    is_apart = (segments[pairs[:, 0], :, None] != segments[pairs[:, 1], None, :]).all(axis=(1, 2))
    return bool(np.any(is_apart & straddles(one, other) & straddles(other, one)))
