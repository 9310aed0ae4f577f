"""What the physics tells the design side, and what that makes of it."""

from dataclasses import dataclass

from lgf_fem.core.ranks import Array
from lgf_fem.core.state import Moments


@dataclass(frozen=True)
class Reading:
    """A number, and its derivative with respect to each owned value of the density."""

    value: float
    gradient: Array
    # If the number is a smooth stand-in, what it stands for.
    peak: float | None = None
    # If not 0, the number is a penalty, and is not held to a limit: this is its multiplier.
    price: float = 0.0

    @property
    def exact(self) -> float:
        return self.value if self.peak is None else self.peak

    def times(self, factor: float, plus: float = 0.0) -> "Reading":
        peak = None if self.peak is None else factor * self.peak + plus
        return Reading(factor * self.value + plus, factor * self.gradient, peak, self.price)


@dataclass(frozen=True)
class Posed:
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
