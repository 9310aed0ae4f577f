"""A response with its sensitivity."""

from dataclasses import dataclass

from lgf_fem.core.ranks import Array


@dataclass(frozen=True)
class ResponseValue:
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

    def times(self, factor: float, plus: float = 0.0) -> "ResponseValue":
        peak = None if self.peak is None else factor * self.peak + plus
        return ResponseValue(factor * self.value + plus, factor * self.gradient, peak, self.price)
