"""A second mesh of a part, finer wherever the first shows a high stress. That can miss a tenth of it in a fillet."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.geometry.body_fitted.tagged_mesh import TaggedMesh
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid.analysis import Analysis, analyse
from lgf_fem.solid.analysis_model import AnalysisModel, SolidMesh
from lgf_fem.solid.growth.steps import Hot, Shape
from lgf_fem.solid.growth.surface import Growth

# By dimension: its edges, as a share of the first mesh's.
SCALE = {2: 0.5, 3: 0.6}
# Cells are refined where the stress is above this share of its peak. The hottest go first, up to so many by dimension.
HOT_SHARE = 0.5
MAX_REFINED_CELLS = {2: 50_000, 3: 15_000}
# A peak that has risen by more than this share has not settled. While two more such rises would take it over its limit,
# the mesh is refined again, up to so many times in all.
SETTLED_RISE = 0.05
MAX_REFINEMENTS = 3
# The most steps of growth for its sake.
STEPS = 4


def hot_nodes(part: TaggedMesh, hot: Hot) -> Mask:
    """Those of the cells to refine."""
    at_nodes = np.zeros(len(part.points))
    np.maximum.at(at_nodes, KDTree(part.points).query(hot.points)[1], hot.values)
    in_cells: Array = at_nodes[part.cells].max(axis=1)
    hottest = np.argsort(-in_cells, kind="stable")[: MAX_REFINED_CELLS[part.points.shape[1]]]
    return np.bincount(part.cells[hottest[in_cells[hottest] > 0]].ravel(), minlength=len(part.points)) > 0


class Finer:
    """Its parts are on rank 0, as each growth is."""

    def __init__(self, first: Callable[[], SolidMesh], settings: Topology, ranks: Ranks) -> None:
        """`first` gives the first mesh, without any growth."""
        self.first, self.settings, self.ranks = first, settings, ranks
        self._ungrown: SolidMesh | None = None
        self._analysis_model: AnalysisModel | None = None

    def settle(self, found: Analysis, growth: Growth | None) -> Analysis:
        """From what was `found` on the first mesh, with that growth, to the findings on a mesh that is fine enough."""
        for _ in range(MAX_REFINEMENTS):
            before = Hot.of(found, self.settings).peak
            hot = Hot.of(found, self.settings, above=HOT_SHARE * before)
            self.ranks.on_root(partial(self._refine, hot, growth), slow=True)
            found = self.analyse(growth)
            peak = Hot.of(found, self.settings).peak
            if peak > 1 or peak <= (1 + SETTLED_RISE) * before or peak**3 <= before**2:
                return found
        raise SolveError(f"it still rose by {peak / before - 1:.0%} at the last of {MAX_REFINEMENTS} refinements.")

    def _refine(self, hot: Hot, growth: Growth | None) -> None:
        coarser = self._ungrown or self.first()
        chosen = hot_nodes((coarser if growth is None else coarser.grown(growth)).part, hot)
        self._ungrown = coarser.refined(chosen, SCALE[coarser.design_space.dimension])

    def analyse(self, growth: Growth | None) -> Analysis:
        self.ranks.on_root(lambda: self._shape(growth), slow=True)
        return analyse(self._analysis_model, self.ranks, lambda _: None, with_modes=False)

    def _shape(self, growth: Growth | None) -> None:
        assert self._ungrown is not None
        self._analysis_model = (self._ungrown if growth is None else self._ungrown.grown(growth)).analysis_model(
            self.settings
        )

    def grow(self, shape: Shape, found: Analysis, say: Callable[[str], None]) -> tuple[Growth | None, Analysis]:
        """The first mesh's `shape` grows where this one has `found` too much stress, for as long as that helps."""
        growth, hot = shape.growth, Hot.of(found, self.settings)
        for done in range(STEPS):
            if hot.peak <= 1:
                break
            say(f"There the stress is {hot.peak - 1:.1%} over its limit; growing the part.")
            try:
                self.ranks.on_root(partial(shape.step, hot, done), slow=True)
                tried = self.analyse(shape.growth)
            except (InputError, SolveError) as error:
                say(f"The grown part cannot be analysed: {error}")
                break
            if (next_hot := Hot.of(tried, self.settings)).peak >= hot.peak:
                break
            growth, found, hot = shape.growth, tried, next_hot
        return growth, found
