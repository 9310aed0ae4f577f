"""A design's solve as the flow's surrogate sees it: filter and projection, and then the physics."""

from dataclasses import dataclass

from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Context
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.density.formulations import FixedVolume


@dataclass
class DensitySplit:
    formulation: FixedVolume
    field: Array
    sensitivity: Array
    volumes: Array
    is_dear: bool

    def through(self, x: Array, context: Context) -> tuple[Array, Pullback]:
        smoothing = self.formulation.density_map.filter
        density, pullback = self.formulation.shape(smoothing.apply(x), context)
        return density, lambda seed: smoothing.transpose(pullback(seed))

    def move_limit(self, context: Context) -> float:
        formulation = self.formulation
        return formulation.move_limit.undamped(formulation.settings, formulation.parameters(context).beta)

    def on_variables(self, field: Array) -> Array:
        return self.formulation.carrier.on_cells(field)

    def from_variables(self, values: Array) -> Array:
        return self.formulation.carrier.apply(values)
