"""The `[problem]` table of a Deep Ritz study."""

from typing import Annotated

from pydantic import Field

from lgf_fem.core.settings import Count, Positive, setting
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.inverse.settings import InSpace

LayerSize = Annotated[int, Field(ge=1, le=1000)]


class Ritz(ProblemSettings):
    needs_torch = True

    body_force: list[InSpace] = setting("Three numbers or formulas.", ..., min_length=3, max_length=3)
    young: Positive = setting("Young's modulus.", 1.0)
    poisson: float = setting("Poisson's ratio.", 0.25, gt=-1, lt=0.5)
    layers: list[LayerSize] = setting(
        "The widths of the tanh layers. Default: `[25, 25]`.", [25, 25], min_length=1, max_length=10
    )
    batch: Count | None = setting("The points that are drawn for each solve. Default: all.")
    seed: int = setting("The seed of the weights and the batches.", 0, ge=0)
