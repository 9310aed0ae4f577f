"""What the driver asks of a flow: when to forecast, and whether a forecast is kept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from lgf_fem.domain import Domain
from lgf_fem.state import Evaluation, Forecast, Iterate, Sample


class Rule(Protocol):
    """The optimizer, as the flow sees it."""

    @property
    def time_step(self) -> float: ...

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate: ...


@dataclass(frozen=True)
class Situation:
    """Where the optimizer stands when a forecast is asked for."""

    rule: Rule
    domain: Domain
    # The newest true sample, and the plain step from it: the point that a forecast would replace.
    kept: Sample
    following: Iterate
    epochs_left: int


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

    def trusts_best(self, memory: Memory) -> bool:
        """Whether the run should end on its lowest objective, and not where the path has got to."""
        return False
