"""One unknown of a study, and how its variables stand for its values."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.optim.stages import Pullback

# Without bounds, a positive value stays within this factor of its start.
MAX_FACTOR = 1e6


@dataclass(frozen=True)
class Transform:
    """value = exp(x), scale x, scale sinh(x), or the root of |x| + floor."""

    kind: Literal["log", "linear", "sinh", "squared"]
    scale: float = 1.0
    floor: float = 0.0

    def variable(self, value: Array | float) -> Array:
        value = np.asarray(value, dtype=float) / self.scale
        if self.kind == "squared":
            return value**2 - self.floor
        return np.log(value) if self.kind == "log" else np.arcsinh(value) if self.kind == "sinh" else value

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values, and their slopes."""
        if self.kind == "squared":
            value = np.sqrt(np.abs(x) + self.floor)
            return value, np.sign(x) / np.maximum(2 * value, 1e-300)
        if self.kind == "linear":
            return self.scale * x, np.full_like(x, self.scale)
        value, slope = (np.exp(x),) * 2 if self.kind == "log" else (np.sinh(x), np.cosh(x))
        return self.scale * value, self.scale * slope


class UnknownBlock:
    """A stage of the tape, from the variables to the values that a simulator takes.

    A field has a variable for each cell. Any other unknown has few, which rank 0 owns.
    """

    ranks: Ranks
    name: str
    transform: Transform
    # For each owned variable.
    ids: Indices
    start: Array
    # Of the variables: their bounds, relative sizes, and a tenth of the value.
    lower: float
    upper: float
    mass: Array | float = 1.0
    step: float
    # The values at the start, and the true ones if they are given.
    first: Array
    true: Array | None = None
    # The name of each variable in the metrics; none for a field or a history.
    labels: list[str]
    # For a curve: "time" or "temperature", and where its knots lie.
    axis = ""
    knots: Array | None = None
    is_field = False
    # Whether the value is judged by its ratio to others, and so cannot be zero.
    is_positive = True

    @property
    def is_history(self) -> bool:
        return self.axis == "time"

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        raise NotImplementedError

    def units(self, x: Array) -> Array:
        """How far each variable moves for a change of the value by its own size."""
        value, slope = self.transform(x)
        return np.abs(value / np.where(slope == 0, 1, slope)) if self.is_positive else np.ones_like(x)

    def metrics(self, values: Array) -> dict[str, float]:
        raise NotImplementedError
