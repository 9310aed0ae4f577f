"""A second, finer mesh of a design's part. The first can miss a tenth of the stress in a tight fillet."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.geometry.carving.growth import Growth
from lgf_fem.geometry.carving.labelled import FREE
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.topology.verification.analysis import Findings, analyse
from lgf_fem.problems.topology.verification.growing import Hot, Shape
from lgf_fem.problems.topology.verification.specimen import Carved, Specimen

# By dimension: its edges as a share of the first mesh's; and the most cells of a part that gets one.
SCALE, MOST_CELLS = {2: 0.5, 3: 0.6}, {2: 50_000, 3: 25_000}
# It judges no node within so many of the design's cells of a support or a load, where stress never settles.
CLEARANCE = 1.5
# The most steps of growth for its sake.
STEPS = 4


class Finer:
    """Its limits on stress hold only on the design's own surface, clear of supports and loads."""

    def __init__(self, ungrown: Carved | None, settings: Topology, ranks: Ranks) -> None:
        """The part is on rank 0, as each growth is."""
        self.ungrown, self.settings, self.ranks = ungrown, settings, ranks
        self._specimen: Specimen | None = None

    def analyse(self, growth: Growth | None) -> Findings:
        self.ranks.on_root(lambda: self._shape(growth), slow=True)
        return analyse(self._specimen, self.ranks, lambda _: None, with_modes=False)

    def _shape(self, growth: Growth | None) -> None:
        assert self.ungrown is not None
        carved = self.ungrown if growth is None else self.ungrown.grown(growth)
        specimen = carved.specimen(self.settings)
        judged = _on_clear_design(carved, specimen.grid.points)
        limited = {index: points & judged for index, points in specimen.limited_points.items()}
        self._specimen = replace(specimen, limited_points=limited)

    def grow(
        self, shape: Shape, found: Findings, allowance: float, say: Callable[[str], None]
    ) -> tuple[Growth | None, Findings]:
        """The first mesh's `shape` grows where this one has `found` too much stress, for as long as that helps."""
        growth, hot = shape.growth, Hot.of(found, self.settings)
        for done in range(STEPS):
            if hot.peak <= 1 + allowance:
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


def _on_clear_design(carved: Carved, points: Array) -> Mask:
    part = carved.part
    judged = Nearest(part.points[part.facets.rows[part.face_of == FREE]]).distances(points) < 1e-3 * carved.cell
    for number, use in enumerate(carved.uses):
        if use.table != "constraints" and (rows := part.marked(number)) is not None:
            near = Nearest(part.points[rows]).distances(points[judged]) < CLEARANCE * carved.cell
            judged[np.flatnonzero(judged)[near]] = False
    return judged
