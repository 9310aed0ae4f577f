"""The `[problem]` table of a Deep Ritz study."""

from typing import Annotated

from pydantic import Field

from lgf_fem.core.settings import Count, Positive
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.inverse.settings import InSpace


class Ritz(ProblemSettings):
    needs_torch = True

    body_force: Annotated[list[InSpace], Field(min_length=3, max_length=3)]
    young: Positive = 1.0
    poisson: Annotated[float, Field(gt=-1, lt=0.5)] = 0.25
    layers: Annotated[list[Annotated[int, Field(ge=1, le=1000)]], Field(min_length=1, max_length=10)] = Field(
        default_factory=lambda: [25, 25]
    )
    batch: Count | None = None
    seed: Annotated[int, Field(ge=0)] = 0
