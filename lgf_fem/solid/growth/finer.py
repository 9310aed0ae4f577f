"""A second mesh of a part, finer where the first shows a high stress. In a fillet the first can be a tenth low."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, RootOnly
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.geometry.body_fitted.tagged_mesh import TaggedMesh
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.analysis import analyse
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.body_fitted import SolidMesh
from lgf_fem.solid.growth.steps import GrowingPart, HighStress
from lgf_fem.solid.records import Analysis

# The length of its edges over that of the first mesh's, by dimension.
EDGE_RATIO = {2: 0.5, 3: 0.6}
# Cells are refined where the stress is above this share of its peak.
MIN_REFINED_SHARE = 0.5
# By dimension. The most stressed go first.
MAX_REFINED_CELLS = {2: 50_000, 3: 15_000}
# A peak that has risen by more than this share has not settled.
MAX_SETTLED_RISE = 0.05
# Such a mesh is refined again while two more such rises would take the peak over its limit.
MAX_REFINEMENTS = 3
# For a stress that only the finer mesh shows.
MAX_GROWTH_STEPS = 4


def nodes_to_refine(part: TaggedMesh, high: HighStress) -> Mask:
    at_nodes = np.zeros(len(part.points))
    np.maximum.at(at_nodes, KDTree(part.points).query(high.points)[1], high.values)
    in_cells: Array = at_nodes[part.cells].max(axis=1)
    highest = np.argsort(-in_cells, kind="stable")[: MAX_REFINED_CELLS[part.points.shape[1]]]
    return np.bincount(part.cells[highest[in_cells[highest] > 0]].ravel(), minlength=len(part.points)) > 0


class Finer:
    def __init__(self, first: RootOnly[SolidMesh], settings: Requirements) -> None:
        """`first` is the first mesh, without any growth."""
        self.ungrown, self.settings = first, settings

    def settle(self, found: Analysis, growth: RootOnly[Growth | None]) -> Analysis:
        """From what was `found` on the first mesh, with that growth, to the findings on a mesh that is fine enough."""
        for _ in range(MAX_REFINEMENTS):
            before = HighStress.of(found, self.settings).peak
            high = HighStress.of(found, self.settings, above=MIN_REFINED_SHARE * before)
            self.ungrown = self.ungrown.map(partial(_refined, high=high, growth=growth.local), slow=True)
            found = self.analyse(growth)
            peak = HighStress.of(found, self.settings).peak
            if peak > 1 or peak <= (1 + MAX_SETTLED_RISE) * before or peak**3 <= before**2:
                return found
        raise SolveError(f"it still rose by {peak / before - 1:.0%} at the last of {MAX_REFINEMENTS} refinements.")

    def analyse(self, growth: RootOnly[Growth | None]) -> Analysis:
        model = self.ungrown.map(lambda one: AnalysisModel.of(one.grown(growth.local), self.settings), slow=True)
        return analyse(model, lambda _: None, with_modes=False)

    def grow(
        self, first: RootOnly[SolidMesh], growth: RootOnly[Growth | None], found: Analysis, say: Callable[[str], None]
    ) -> tuple[RootOnly[Growth | None], Analysis]:
        """The `first` mesh grows further where this one has `found` too much stress, for as long as that helps."""
        if (high := HighStress.of(found, self.settings)).peak <= 1:
            return growth, found
        growing = first.map(lambda solid: GrowingPart(solid, self.settings, growth.local), slow=True)
        for done in range(MAX_GROWTH_STEPS):
            say(f"There the stress is {high.peak - 1:.1%} over its limit; growing the part.")
            try:
                growing.map(partial(GrowingPart.step, high=high, done=done), slow=True)
                tried = self.analyse(further := growing.map(lambda one: one.growth))
            except (InputError, SolveError) as error:
                say(f"The grown part cannot be analysed: {error}")
                break
            if (next_high := HighStress.of(tried, self.settings)).peak >= high.peak:
                break
            growth, found, high = further, tried, next_high
            if high.peak <= 1:
                break
        return growth, found


def _refined(coarser: SolidMesh, high: HighStress, growth: Growth | None) -> SolidMesh:
    nodes = nodes_to_refine(coarser.grown(growth).part, high)
    return coarser.refined(nodes, EDGE_RATIO[coarser.design_space.dimension])
