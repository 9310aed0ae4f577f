"""The truncated SVD of a few distributed vectors, by tall-skinny QR (Demmel et al., 2012).

A Gram matrix would square the condition number, and lose every mode below 1e-8 of the largest.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Ranks


@dataclass(frozen=True)
class Basis:
    """`snapshots = coordinates @ modes`, up to the truncation. Modes are orthonormal rows."""

    modes: Array
    singular_values: Array
    coordinates: Array

    @property
    def rank(self) -> int:
        return len(self.modes)


def reduce(snapshots: Array, ranks: Ranks, *, rank: int | None = None, cutoff: float = 1e-13) -> Basis:
    """The leading modes of the rows of `snapshots`: at most `rank`, none below `cutoff` of the largest."""
    local, triangle = np.linalg.qr(snapshots.T)
    triangles = ranks.collect(triangle)
    left, values, right = np.linalg.svd(np.vstack(triangles), full_matrices=False)
    count = int(np.sum(values[:rank] > cutoff * values[0]))
    # Signs that depend on the snapshots alone make the basis the same on any number of ranks.
    right = right[:count]
    signs = np.sign(right[np.arange(count), np.abs(right).argmax(axis=1)])
    first = sum(len(block) for block in triangles[: ranks.rank])
    modes = (left[first : first + len(triangle), :count] * signs).T @ local.T
    return Basis(modes, values[:count], right.T * (signs * values[:count]))
