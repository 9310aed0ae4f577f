"""The same cross-section all along an axis, as far as the design space goes."""

from math import prod

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.problems.density.rules.base import Manufacturing, RuleKind, RuleSite
from lgf_fem.problems.density.rules.directions import Axis
from lgf_fem.problems.density.rules.linking import Linking


class Extrusion(Linking):
    name = "extrude"
    breach = "are in line with void"

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        assert settings.extrude is not None
        self.layers = site.whole.layers(settings.extrude, self.key)
        self.columns = self.layers.indices % prod(self.layers.shape[1:])
        self.lengths = np.bincount(self.columns)[self.columns]
        super().__init__(site)

    def means(self, whole: Array) -> Array:
        return np.bincount(self.columns, whole)[self.columns] / self.lengths

    def broken(self, solid: Mask) -> Mask:
        layers = self.layers
        return self.whole.apply(lambda whole: layers.cells(layers.grid(whole) & layers.grid(~whole).any(axis=0)), solid)


KINDS = [
    RuleKind(
        key="extrude",
        type=Axis | None,
        description="One cross-section along this axis, as far as the design space goes.",
        directions=lambda rules: [rules.extrude],
        on_cells=Extrusion,
        on_surface=lambda rules, samples: samples.not_extruded(samples.axis_of(rules.extrude)),
    )
]
