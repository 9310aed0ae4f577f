"""Means of a signal over consecutive windows of time, so that a pulse keeps its energy between two steps."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lgf_fem.core.ranks import Array, Indices

# A formula is sampled about this often over the run; a pulse that is shorter than that can go unseen.
SAMPLES = 2**18
# Where it jumps or bends, a piece is halved up to so many times.
MAX_HALVINGS = 24


def table_means(knots: Array, edges: Array) -> sparse.csr_array:
    """From the values of a table, which is constant beyond its ends, to its exact mean between each two edges."""
    cuts = np.union1d(edges, knots[(knots > edges[0]) & (knots < edges[-1])])
    middles = (cuts[1:] + cuts[:-1]) / 2
    window = np.searchsorted(edges, cuts[:-1], side="right") - 1
    shares = np.diff(cuts) / np.diff(edges)[window]
    adding = sparse.csr_array((shares, (window, np.arange(len(middles)))), shape=(len(edges) - 1, len(middles)))
    return adding @ table_values(knots, middles)


def interval_means(knots: Array, starts: Array, ends: Array) -> sparse.csr_array:
    """As `table_means`, for intervals that may overlap or lie apart."""
    edges = np.union1d(starts, ends)
    first, last = np.searchsorted(edges, starts), np.searchsorted(edges, ends)
    interval = np.repeat(np.arange(len(ends)), last - first)
    piece = np.arange(len(interval)) + (last - np.cumsum(last - first))[interval]
    shares = np.diff(edges)[piece] / (ends - starts)[interval]
    return sparse.csr_array((shares, (interval, piece)), shape=(len(ends), len(edges) - 1)) @ table_means(knots, edges)


def table_values(knots: Array, points: Array) -> sparse.csr_array:
    """From the values of a table to those at some points."""
    position = np.interp(points, knots, np.arange(len(knots)))
    before, rows = np.floor(position).astype(int), np.arange(len(points))
    entries = (np.r_[rows, rows], np.r_[before, np.minimum(before + 1, len(knots) - 1)])
    return sparse.csr_array((np.r_[1 - (position - before), position - before], entries), shape=(len(rows), len(knots)))


def adapted_rule(
    signal: Callable[[Array], Array], edges: Array, samples: int = SAMPLES
) -> tuple[Indices, Array, Array]:
    """A midpoint rule for each window's mean: the window, the time and the weight of each of its samples.

    `signal` gives a row of values for each time.
    """
    count = max(samples // (len(edges) - 1), 4)
    window = np.repeat(np.arange(len(edges) - 1), count)
    widths = np.diff(edges)[window] / count
    middles = edges[window] + widths * (np.arange(len(window)) % count + 0.5)
    size, done = np.abs(signal(middles)).max(), []
    for _ in range(MAX_HALVINGS):
        left, middle, right = (signal(middles + side * widths) for side in (-0.5, 0, 0.5))
        with np.errstate(invalid="ignore"):
            rough = np.any(np.abs(left - 2 * middle + right) > 1e-4 * size, axis=1)
        if not 0 < rough.sum() <= samples // 8:
            break
        done.append((window[~rough], middles[~rough], widths[~rough]))
        window, widths = np.repeat(window[rough], 2), np.repeat(widths[rough], 2) / 2
        middles = np.repeat(middles[rough], 2) + widths * np.tile([-0.5, 0.5], len(widths) // 2)
    window, middles, widths = map(np.concatenate, zip(*done, (window, middles, widths), strict=True))
    return window, middles, widths / np.diff(edges)[window]


def gauss_rule(count: int, first: float, last: float) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return first + (last - first) * (points + 1) / 2, weights / 2
