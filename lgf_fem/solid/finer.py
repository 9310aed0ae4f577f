"""A second mesh of a part, finer where the first shows a high stress. In a fillet the first can be a tenth low."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, RootOnly
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.analysis import analyse
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.body_fitted import SolidMesh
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


@dataclass(frozen=True)
class FinerMesh:
    """`first` is the first mesh, before any `growth`."""

    first: RootOnly[SolidMesh]
    growth: RootOnly[Growth | None]
    settings: Requirements

    def check(self, found: Analysis, say: Callable[[str], None]) -> Analysis | str:
        """What a finer mesh shows, where the first has `found` a high stress; or why there is none."""
        say("Checking the stress on a finer mesh.")
        try:
            return self._settled(found)
        except (InputError, SolveError) as error:
            return f"The stress could not be checked on a finer mesh: {error}"

    def _settled(self, found: Analysis) -> Analysis:
        solid = self.first
        for _ in range(MAX_REFINEMENTS):
            before = _peak(found)
            points = np.concatenate([one.points for one in found.high_stresses])
            values = np.concatenate([one.utilisation for one in found.high_stresses])
            is_high = values > MIN_REFINED_SHARE * before
            solid = solid.map(partial(self._refined, points[is_high], values[is_high]), slow=True)
            model = solid.map(lambda one: AnalysisModel.of(one.grown(self.growth.local), self.settings), slow=True)
            peak = _peak(found := analyse(model, lambda _: None, with_modes=False))
            if peak > 1 or peak <= (1 + MAX_SETTLED_RISE) * before or peak**3 <= before**2:
                return found
        raise SolveError(f"it still rose by {peak / before - 1:.0%} at the last of {MAX_REFINEMENTS} refinements.")

    def _refined(self, points: Array, utilisation: Array, coarser: SolidMesh) -> SolidMesh:
        part, dimension = coarser.grown(self.growth.local).part, coarser.design_space.dimension
        at_nodes = np.zeros(len(part.points))
        np.maximum.at(at_nodes, KDTree(part.points).query(points)[1], utilisation)
        in_cells = at_nodes[part.cells].max(axis=1)
        highest = np.argsort(-in_cells, kind="stable")[: MAX_REFINED_CELLS[dimension]]
        nodes = np.bincount(part.cells[highest[in_cells[highest] > 0]].ravel(), minlength=len(part.points)) > 0
        return coarser.refined(nodes, EDGE_RATIO[dimension])


def add_finer(found: Analysis, on_finer: Analysis | str) -> None:
    """Adds the outcome of `FinerMesh.check` to what was `found` on the first mesh."""
    if isinstance(on_finer, str):
        found.mesh.notes.fail(on_finer)
        return
    found.checks = [one.with_finer(other) for one, other in zip(found.checks, on_finer.checks, strict=True)]
    found.high_stresses += on_finer.high_stresses
    found.figures["finer_cells"] = on_finer.mesh.cell_count


def _peak(found: Analysis) -> float:
    return max(float(one.utilisation.max(initial=0)) for one in found.high_stresses)
