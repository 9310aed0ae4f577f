"""A second mesh of a part, finer wherever the first shows a high stress. That can miss a tenth of it in a fillet."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, RootOnly
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.geometry.body_fitted.tagged_mesh import TaggedMesh
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.analysis import Analysis, analyse
from lgf_fem.solid.analysis_model import SolidMesh
from lgf_fem.solid.growth.steps import Hot, Shape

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
    def __init__(self, first: RootOnly[SolidMesh], settings: Requirements) -> None:
        """`first` is the first mesh, without any growth."""
        self.ungrown, self.settings = first, settings

    def settle(self, found: Analysis, growth: RootOnly[Growth | None]) -> Analysis:
        """From what was `found` on the first mesh, with that growth, to the findings on a mesh that is fine enough."""
        for _ in range(MAX_REFINEMENTS):
            before = Hot.of(found, self.settings).peak
            hot = Hot.of(found, self.settings, above=HOT_SHARE * before)
            self.ungrown = self.ungrown.map(partial(_refined, hot=hot, growth=growth.local), slow=True)
            found = self.analyse(growth)
            peak = Hot.of(found, self.settings).peak
            if peak > 1 or peak <= (1 + SETTLED_RISE) * before or peak**3 <= before**2:
                return found
        raise SolveError(f"it still rose by {peak / before - 1:.0%} at the last of {MAX_REFINEMENTS} refinements.")

    def analyse(self, growth: RootOnly[Growth | None]) -> Analysis:
        model = self.ungrown.map(lambda solid: solid.grown(growth.local).analysis_model(self.settings), slow=True)
        return analyse(model, lambda _: None, with_modes=False)

    def grow(
        self, first: RootOnly[SolidMesh], growth: RootOnly[Growth | None], found: Analysis, say: Callable[[str], None]
    ) -> tuple[RootOnly[Growth | None], Analysis]:
        """The `first` mesh grows further where this one has `found` too much stress, for as long as that helps."""
        if (hot := Hot.of(found, self.settings)).peak <= 1:
            return growth, found
        shape = first.map(lambda solid: Shape(solid, self.settings, growth.local), slow=True)
        for done in range(STEPS):
            say(f"There the stress is {hot.peak - 1:.1%} over its limit; growing the part.")
            try:
                shape.map(partial(Shape.step, hot=hot, done=done), slow=True)
                tried = self.analyse(further := shape.map(lambda one: one.growth))
            except (InputError, SolveError) as error:
                say(f"The grown part cannot be analysed: {error}")
                break
            if (next_hot := Hot.of(tried, self.settings)).peak >= hot.peak:
                break
            growth, found, hot = further, tried, next_hot
            if hot.peak <= 1:
                break
        return growth, found


def _refined(coarser: SolidMesh, hot: Hot, growth: Growth | None) -> SolidMesh:
    return coarser.refined(hot_nodes(coarser.grown(growth).part, hot), SCALE[coarser.design_space.dimension])
