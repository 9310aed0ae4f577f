"""The value of a response, with its sensitivity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array


@dataclass(frozen=True)
class ResponseValue:
    value: float
    # The derivative with respect to each owned value of the density.
    sensitivity: Array
    # If the value is a smooth aggregate, as of a peak: what it stands for.
    true_value: float | None = None
    # If not 0, the value is a penalty with this fixed multiplier, and is not held to a limit.
    multiplier: float = 0.0

    @property
    def exact(self) -> float:
        """The number that is recorded and judged."""
        return self.value if self.true_value is None else self.true_value

    def times(self, factor: float, plus: float = 0.0) -> "ResponseValue":
        true_value = None if self.true_value is None else factor * self.true_value + plus
        return ResponseValue(factor * self.value + plus, factor * self.sensitivity, true_value, self.multiplier)


@dataclass(frozen=True)
class Partials:
    """The derivatives of a function by the state of a load case, and by its rise of temperature on each cell."""

    by_state: Array
    by_rise: Array | float = 0.0

    def __add__(self, other: "Partials") -> "Partials":
        return Partials(self.by_state + other.by_state, self.by_rise + other.by_rise)


def weighted_sum(weights: Sequence[float] | Array, responses: Sequence[ResponseValue]) -> ResponseValue:
    terms = list(zip(weights, responses, strict=True))
    value = sum(weight * response.value for weight, response in terms)
    return ResponseValue(value, np.sum([weight * response.sensitivity for weight, response in terms], axis=0))
