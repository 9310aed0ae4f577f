"""What a verified part teaches the optimizer: how much worse than its cells a design is, so that it allows for that."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array
from lgf_fem.engine.mesh import Mesh

# The part is aimed this share within a limit. A stress gets more, since the next mesh will find other peaks.
MARGIN, STRESS_MARGIN = 0.005, 0.04
# No round tightens by more than this factor.
MOST = 2.0
# A peak is put down to the cells within this many of it.
NEIGHBOURHOOD = 2.0
# Only stress above this share of its limit tells anything.
TELLING = 0.7
# All cells are raised by as much as this share of the highly stressed places needs. The rest get more of their own.
COMMON = 0.9


@dataclass(frozen=True)
class Miss:
    """A limit that the part has missed."""

    # That of its constraint.
    key: str
    # The part's value over the optimizer's.
    ratio: float
    lower: bool
    # For a stress: the part's nodes of high stress, in the mesh's coordinates, and their stress over the limit.
    points: Array | None = None
    utilisation: Array | None = None

    @property
    def factor(self) -> float:
        """On the optimizer's value."""
        return float(np.clip(self.ratio * (1 - MARGIN if self.lower else 1 + MARGIN), 1 / MOST, MOST))


def stress_factors(miss: Miss, part: Mesh, believed: Array) -> Array:
    """For each owned cell, a factor on its stress. `believed` is that over its limit."""
    assert miss.points is not None and miss.utilisation is not None
    ranks, radius, centres = part.ranks, NEIGHBOURHOOD * part.cell_size, part.centres_at(slice(None))
    cells = KDTree(centres).query_ball_point(miss.points, radius)
    node_of_pair = np.repeat(np.arange(len(cells)), [len(some) for some in cells])
    cell_of_pair = np.concatenate([*cells, []]).astype(int)
    here = np.zeros(len(cells))
    np.maximum.at(here, node_of_pair, believed[cell_of_pair])
    expected = np.max(ranks.collect(here), axis=0)
    needed = np.clip((1 + STRESS_MARGIN) * miss.utilisation / np.maximum(expected, 1e-9), 1.0, MOST)
    factors = np.ones(len(centres))
    np.maximum.at(factors, cell_of_pair, needed[node_of_pair])
    stressed = np.concatenate(ranks.collect(factors[believed > TELLING]))
    return np.maximum(factors, np.quantile(stressed, COMMON) if len(stressed) else 1.0)
