"""Gradual continuation: the problem changes a little at each solve, where a sudden change would upset the design."""

from dataclasses import dataclass

from lgf_fem.optim.continuation import Continuation, progressed
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.state import ContinuationState, State, StoppingCriteria


@dataclass(frozen=True)
class Gradual(Continuation):
    """The progress goes from 0 to 1 in a first stage, and the design settles in a second."""

    # The first stage takes at most so many solves of any budget.
    max_solves: int = 400
    # However short the budget, since fewer solves leave islands that no solver can take.
    min_solves: int = 16
    stages = 2

    def start(self) -> ContinuationState:
        return ContinuationState(progress=0.0)

    def step(self, state: State, criteria: StoppingCriteria, domain: Domain) -> float:
        return 1 / self.max_solves

    def advance(self, state: State, criteria: StoppingCriteria, domain: Domain, step: float) -> ContinuationState:
        if self.is_final(state):
            return state.continuation
        return progressed(state, criteria, step, max(step, 1 / self.min_solves), self.stages)
