"""What the driver asks of a flow: when to forecast, and whether a forecast is kept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.problem import Split
from lgf_fem.optim.records import Forecast, Iterate, Kind, Sample, rounding


@dataclass(frozen=True)
class Situation:
    """Where the optimizer stands when a forecast is asked for."""

    optimizer: Optimizer
    domain: Domain
    # The newest true sample, the one before it, and the plain step: the point that a forecast would replace.
    current: Sample
    previous: Sample | None
    next_iterate: Iterate
    epochs_left: int
    # What the last solve was.
    last: Kind
    # That of the next solve; and the problem's two stages, if it has such.
    context: Context = field(default_factory=Context)
    split: Split | None = None

    def with_decay(self, check: Sample | None = None) -> tuple["Situation", Sample | None]:
        """With the optimizer's weight decay in the objectives and gradients, so that they are of what it minimizes."""
        if (stiffness := self.optimizer.decay_stiffness(self.next_iterate)) is None:
            return self, check

        def penalized(sample: Sample) -> Sample:
            force = stiffness * sample.x
            objective = sample.objective + self.domain.ranks.dot(force, sample.x) / 2
            return replace(sample, objective=objective, gradient=sample.gradient + force)

        previous = self.previous and penalized(self.previous)
        return replace(self, current=penalized(self.current), previous=previous), check and penalized(check)

    def decay_penalty(self, x: Array) -> float:
        """What `with_decay` adds to the objective at this point."""
        stiffness = self.optimizer.decay_stiffness(self.next_iterate)
        return 0.0 if stiffness is None else self.domain.ranks.dot(stiffness * x, x) / 2

    def forecast(self, x: Array, epochs: float, rank: int, expected: float | None = None) -> Forecast:
        """One that stands for so many epochs from the current point. The plain step is the first of them."""
        start = self.next_iterate
        horizon = int(min(max(epochs - 0.5, 0), self.epochs_left, 1e9))
        return Forecast(Iterate(x, start.epoch + horizon, start.moments), horizon, rank, expected)


def gain(current: Sample, check: Sample, ranks: Ranks) -> float:
    """How far the objective fell. Where rounding hides that, the gradients still tell."""
    fall = current.objective - check.objective
    if abs(fall) > 50 * rounding(current.objective):
        return fall
    return gain_by_slopes(current, check, ranks)


def gain_by_slopes(current: Sample, check: Sample, ranks: Ranks) -> float:
    """The fall of the objective by the trapezoidal rule."""
    return ranks.dot(current.gradient + check.gradient, current.x - check.x) / 2


class Flow[Memory](ABC):
    """A policy. It holds settings only: what it learns is in a dataclass that the driver keeps."""

    @abstractmethod
    def start(self, domain: Domain, owned: int) -> Memory:
        """An empty memory, for `owned` variables on this rank."""

    @abstractmethod
    def propose(self, memory: Memory, situation: Situation) -> Forecast | None:
        """A forecast to check next, or None for a true step."""

    @abstractmethod
    def judge(self, memory: Memory, situation: Situation, forecast: Forecast, check: Sample | None) -> bool:
        """Whether to keep a forecast. `check` is the true sample there, or None if the solve failed."""

    @abstractmethod
    def observe(self, memory: Memory, situation: Situation) -> None:
        """Learn from the sample that has just been kept."""

    def carried(self, memory: Memory) -> Memory | None:
        """What still holds at the next stage of continuation."""
        return None

    def suspects_noise(self, memory: Memory) -> bool:
        """Whether the path looks noisy. So does that of a smooth function under steps that are too long."""
        return False
