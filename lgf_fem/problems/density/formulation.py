"""What the physics tells the design side, and what that makes of it."""

from dataclasses import dataclass

from lgf_fem.core.ranks import Array
from lgf_fem.optim.records import Moments


@dataclass(frozen=True)
class Formulation:
    """What the design side keeps of a solve."""

    density: Array
    penalty: float
    # The objective and each constraint, exactly. The first `limits` constraints are the study's.
    responses: list[float]
    limits: int
    # As in an `Evaluation`.
    trust: float | None
    prices: tuple[float, ...]
    lessons: Moments

    @property
    def limited(self) -> list[float]:
        return self.responses[1 : 1 + self.limits]
