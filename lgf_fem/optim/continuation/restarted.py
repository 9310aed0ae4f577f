"""Continuation from outside: whoever runs the driver ends each stage, and restarts it for the next."""

from dataclasses import dataclass

from lgf_fem.optim.continuation import Continuation
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.state import ContinuationState, State, StoppingCriteria


@dataclass(frozen=True)
class Restarted(Continuation):
    """Any stage may be the last."""

    stages = 1

    def advance(self, state: State, criteria: StoppingCriteria, domain: Domain, step: float) -> ContinuationState:
        return state.continuation

    def is_final(self, state: State) -> bool:
        return True
