"""What a verified part teaches the optimizer: how much worse than its cells a design is, so that it allows for that.

Most limits get one factor. A stress peaks in few places, so it gets a factor for each cell. Where the cells cannot
show the cause, such as a pinhole, a crevice or a thin neck, no factor helps. So the lightest part also grows
where its stress is high, as a bone does (Mattheck and Burkhardt, 1990), and from then on loses no material.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.state import Moments
from lgf_fem.problems.topology.design.layout import Layout
from lgf_fem.problems.topology.outcome import Solution

# The part is aimed this share within a limit, and no round changes a value by more than this factor.
MARGIN, MOST = 0.005, 2.0
# Round by round, stress is aimed at this share of its limit: each new mesh finds other peaks.
LEVELS = (0.96, 0.91, 0.85)
# A stress is put down to the cells within this many of it, and a round raises theirs by at most this factor.
NEIGHBOURHOOD, BOLDEST = 2.0, 1.25
# Their variables grow by this times the stress's excess, and at most by the second.
GROWTH, MOST_GROWTH = 0.5, 0.4
# A grey cell that is this far over the limit spans a crack. The variables around it grow by this much in each step.
CRACKED, BRIDGING = 1.08, 0.06

type Learned = Mapping[str, Array | float]


@dataclass(frozen=True)
class Miss:
    """A limit that the part has missed."""

    # That of its constraint.
    key: str
    # The part's value over the optimizer's.
    ratio: float
    lower: bool
    # For a stress: the part's nodes, in the mesh's coordinates, and their stress over the limit.
    points: Array | None = None
    utilisation: Array | None = None


def above_floor(x: Array, learned: Learned) -> Array:
    """The variables only say how much is added to what a part has been given for good."""
    return x if "floor" not in learned else learned["floor"] + (1 - learned["floor"]) * x


def tightened(
    misses: list[Miss], done: int, x: Array, solution: Solution, learned: Learned, layout: Layout
) -> tuple[Array, Moments]:
    """After `done` rounds: the start of the next, and what it has learned."""
    lessons: Moments = {}
    growths = []
    for miss in misses:
        if miss.points is None:
            factor = np.clip(miss.ratio * (1 - MARGIN if miss.lower else 1 + MARGIN), 1 / MOST, MOST)
            lessons[f"{miss.key}.factor"] = float(factor) * learned.get(f"{miss.key}.factor", 1.0)
            continue
        raised = learned.get(f"{miss.key}.raised", 1.0)
        factors, growth = _for_stress(
            miss, LEVELS[min(done, len(LEVELS) - 1)], raised * solution.further[miss.key], layout
        )
        lessons[f"{miss.key}.raised"] = raised * factors
        growths.append(growth)
    if growths and layout.settings.objective == "mass":
        lessons["floor"] = np.minimum(above_floor(x, learned) + np.max(growths, axis=0) * layout.free, 1.0)
        x = 1.0 * layout.solid
    return x, lessons


def _for_stress(miss: Miss, level: float, believed: Array, layout: Layout) -> tuple[Array, Array]:
    """For each owned cell: a factor on its stress, which is `believed` over its limit; and its variable's growth."""
    assert miss.points is not None and miss.utilisation is not None
    part, high = layout.site.engine.part, miss.utilisation > level
    stresses = miss.utilisation[high]
    near = KDTree(part.centres_at(slice(None))).query_ball_point(miss.points[high], NEIGHBOURHOOD * part.cell_size)
    node_of_pair = np.repeat(np.arange(len(near)), [len(cells) for cells in near])
    cell_of_pair = np.concatenate([*near, []]).astype(int)

    def largest_on_cells(of_nodes: Array, least: float) -> Array:
        found = np.full(len(believed), least)
        np.maximum.at(found, cell_of_pair, of_nodes[node_of_pair])
        return found

    here = np.full(len(near), 1e-9)
    np.maximum.at(here, node_of_pair, believed[cell_of_pair])
    expected = np.max(part.ranks.collect(here), axis=0)
    factors = largest_on_cells(np.minimum(stresses / level / expected, BOLDEST), 1.0)
    return factors, largest_on_cells(np.minimum(GROWTH * (stresses - level), MOST_GROWTH), 0.0)


def bridged(floor: Array, cracked: Mask, layout: Layout) -> Array:
    """Growth can leave grey in a crack. More grey there has more stress, so the gradient alone would never close it."""
    if not layout.ranks.any(cracked):
        return floor
    nearness = layout.filter.apply(1.0 * cracked)
    around = nearness > 0.2 * layout.ranks.min(nearness[cracked])
    return np.minimum(floor + BRIDGING * (around & layout.free), 1.0)
