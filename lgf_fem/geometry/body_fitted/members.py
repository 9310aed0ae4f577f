"""Struts that keep a design's thin members whole, where only a corner, an edge or a grey cell joins their cells."""

import numpy as np
from scipy import sparse

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices

# A projected design has no use for grey but to carry load. So cells of this density count as members.
MIN_MEMBER_DENSITY = 0.25
# Densities that differ by less than this rank alike.
DENSITY_STEP = 0.25


class Members:
    """Each pair of member cells that share a corner is a link."""

    def __init__(self, corners: Array, density: Array) -> None:
        is_member = density > MIN_MEMBER_DENSITY
        self.points, nodes = simplices.weld(corners[is_member])
        self.centres, self.density = corners[is_member].mean(axis=1), density[is_member]
        cells = np.repeat(np.arange(len(nodes)), nodes.shape[1])
        self.incidence = sparse.csr_array((np.ones(nodes.size), (cells, nodes.ravel())))
        shared = sparse.triu(self.incidence @ self.incidence.T, 1).tocoo()
        self.links: Indices = np.c_[shared.row, shared.col]
        self.shared_corners = shared.data

    @property
    def middles(self) -> Array:
        return np.asarray(self.centres[self.links].mean(axis=1))

    def struts(self, weak: Indices) -> Array:
        """Segments for the `weak` links, but not for those that a detour over two better links bypasses."""
        ranks, count = self._ranks(), len(self.centres)
        by_pair = sparse.csr_array((ranks, tuple(self.links.T)), shape=(count, count))
        by_pair = (by_pair + by_pair.T).tocsr()
        one, other = self.links[weak].T
        detours = by_pair[one].minimum(by_pair[other]).max(axis=1).toarray().ravel()
        needed = weak[detours <= ranks[weak]]
        segments = self.centres[self.links[needed]]
        if self.points.shape[1] == 2:
            return np.asarray(segments)
        # Cells that share an edge are of a slanted wall, which would have a pinhole between each two struts.
        one, other = self.links[needed[self.shared_corners[needed] == 2]].T
        edges = self.incidence[one].multiply(self.incidence[other]).tocsr().indices.reshape(-1, 2)
        return np.concatenate([segments, self.points[edges]])

    def _ranks(self) -> Indices:
        """From 1 up. A link is the better the denser its ends are, and then the more corners they share."""
        fainter, denser = np.sort(np.ceil(self.density[self.links] / DENSITY_STEP - 1e-3), axis=1).T
        keys = np.c_[fainter, denser, self.shared_corners]
        return np.asarray(np.unique(keys, axis=0, return_inverse=True)[1].ravel() + 1)
