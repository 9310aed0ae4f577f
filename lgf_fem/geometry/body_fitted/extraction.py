"""Cuts the inside of a level set out of the design space's cells. `cell` is the size of the design's own cells."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import BrokenPart
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter, SignedDistance, edges_of
from lgf_fem.geometry.design_space import DesignSpace


@dataclass(frozen=True)
class CutSettings:
    """Lengths are in cells of the design."""

    # Hairs, pinholes and bubbles of a smaller radius are removed.
    min_radius: float
    # A cut keeps this share of an edge away from its ends.
    clearance: float
    # No edge near the surface is longer.
    max_edge: float = 3.5
    # An edge is halved, down to `min_edge`, while the level set departs from a straight line along it by `max_bend`.
    min_edge: float = 0.9
    max_bend: float = 0.2
    # An edge pierces the surface if its middle is this deep on the other side.
    pierce_depth: float = 0.12
    # To keep the volume, the surface moves by at most this.
    max_offset: float = 0.4


def cut_out(
    design_space: DesignSpace, level: SignedDistance, cell: float, volume: float | None, settings: CutSettings
) -> tuple[Cutter, float]:
    """The cells in which the level is above an offset, and that offset. It is 0, or whatever gives the `volume`."""
    assert design_space.cells is not None
    cutter = Cutter(*simplices.compact(design_space.points, design_space.cells))
    values = _refine_at_bends(cutter, level, cutter.refine(level, settings.max_edge * cell), cell, settings)
    offset = 0.0 if volume is None else _offset(cutter, values, volume, settings.max_offset * cell)

    def shifted(points: Array) -> Array:
        return level(points) - offset

    values = _without_specks(cutter.rows, values - offset, settings.min_radius * cell)
    values = _unpierced(cutter, shifted, values, settings.pierce_depth * cell)
    return _above(cutter, shifted, values, settings.clearance), offset


def _unpierced(cutter: Cutter, level: SignedDistance, values: Array, depth: float) -> Array:
    """An edge that crosses a wall or a gap between two nodes on one side would leave a needle through it."""
    looked_at = 0
    for _ in range(12):
        edges = edges_of(cutter.rows[cutter.rows.max(axis=1) >= looked_at])
        ends, is_new, looked_at = values[edges], edges[:, 1] >= looked_at, len(values)
        edges = edges[is_new & (ends.prod(axis=1) > 0) & (np.abs(ends).sum(axis=1) < cutter.lengths(edges))]
        middles = cutter.points[edges].mean(axis=1)
        heights = level(middles)
        pierced = heights * np.sign(values[edges[:, 0]]) < -depth
        if not pierced.any():
            break
        cutter.split(edges[pierced], middles[pierced])
        values = np.r_[values, heights[pierced]]
    return values


def _refine_at_bends(cutter: Cutter, level: SignedDistance, values: Array, cell: float, settings: CutSettings) -> Array:
    """Refine where a thin member or a tight curve could pass between the nodes."""
    looked_at = 0
    for _ in range(4):
        longest = np.ptp(cutter.points[cutter.rows], axis=1).max(axis=1)
        cutter.keep(values[cutter.rows].max(axis=1) > -0.7 * longest - settings.max_offset * cell)
        edges = edges_of(cutter.rows[cutter.rows.max(axis=1) >= looked_at])
        lengths = cutter.lengths(edges)
        near = np.abs(values[edges]).min(axis=1) < 0.5 * lengths
        fresh = near & (lengths > settings.min_edge * cell) & (edges[:, 1] >= looked_at)
        edges, lengths, looked_at = edges[fresh], lengths[fresh], len(values)
        middles, ends = level(cutter.points[edges].mean(axis=1)), values[edges]
        crossing = np.minimum(ends.min(axis=1), middles) * np.maximum(ends.max(axis=1), middles) < 0
        bent = np.abs(middles - ends.mean(axis=1)) > settings.max_bend * cell
        bent &= crossing | (np.abs(middles) < 0.25 * lengths)
        order = np.flatnonzero(bent)[np.argsort(-lengths[bent], kind="stable")]
        cutter.split(edges[order], cutter.points[edges[order]].mean(axis=1))
        values = np.r_[values, middles[order]]
    return values


def _without_specks(cells: Indices, values: Array, min_depth: float) -> Array:
    """A node changes sides unless it, or a neighbour, lies this deep on its own side. Mmg fails on such specks."""
    values = values.copy()
    for side in (-1, 1):
        backed = np.zeros(len(values), dtype=bool)
        backed[cells[(side * values > min_depth)[cells].any(axis=1)]] = True
        values[(side * values > 0) & ~backed] = -side * min_depth / 4
    return values


def _above(whole: Cutter, level: SignedDistance, values: Array, clearance: float) -> Cutter:
    values = np.where(values == 0, 1e-300, values)
    cutter = Cutter(whole.points, whole.rows[(values[whole.rows] > 0).any(axis=1)])
    if not len(cutter.rows):
        raise BrokenPart("no material is left of the design once it is cut and smoothed. Run longer, or lower --level.")
    cutter.cut(level, values, edges_of(cutter.rows[(values[cutter.rows] < 0).any(axis=1)]), clearance)
    cutter.keep((np.pad(values, (0, len(cutter.points) - len(values)))[cutter.rows] > 0).any(axis=1))
    return Cutter(*simplices.compact(cutter.points, cutter.rows))


def _offset(cutter: Cutter, values: Array, volume: float, reach: float) -> float:
    """The level that encloses the volume, within `reach` of 0. It is a Monte Carlo estimate, of 4 points a cell."""
    sizes, corners = simplices.volumes(cutter.points[cutter.rows]), values[cutter.rows]
    full, rim = corners.min(axis=1) > reach, (corners.min(axis=1) <= reach) & (corners.max(axis=1) > -reach)
    weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), (4, int(rim.sum())))
    samples = np.sum(weights * corners[rim], axis=2).ravel()
    order = np.argsort(-samples)
    above = sizes[full].sum() + np.cumsum(np.tile(sizes[rim] / 4, 4)[order])
    return float(np.clip(np.interp(volume, above, samples[order]), -reach, reach)) if rim.any() else 0.0
