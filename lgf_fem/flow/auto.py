"""A flow that chooses its own horizon, and checks every forecast with a true solve."""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.domain import Domain
from lgf_fem.flow import basis
from lgf_fem.flow.policy import Flow, Situation
from lgf_fem.state import Forecast, Iterate, Sample


@dataclass
class Secant:
    pass


@dataclass
class Memory:
    window: list[Sample] = field(default_factory=list)
    horizon: float = 4.0
    wait: int = 5


@dataclass(frozen=True)
class Auto(Flow[Memory]):
    """Learn a linear flow from a sliding window of true steps, and follow it as far as it keeps paying."""

    def start(self, domain: Domain, owned: int) -> Memory:
        return Memory()

    def observe(self, memory: Memory, situation: Situation) -> None:
        memory.window = [*memory.window[-5:], situation.kept]
        memory.wait -= 1

    def propose(self, memory: Memory, situation: Situation) -> Forecast | None:
        horizon = min(int(memory.horizon), situation.epochs_left)
        if memory.wait > 0 or horizon < 1:
            return None
        ranks, kept, start = situation.domain.ranks, situation.kept, situation.following
        moves = np.array([sample.x - kept.x for sample in memory.window[:-1]])
        changes = np.array([sample.update - kept.update for sample in memory.window[:-1]])
        lengths = np.sqrt(ranks.add(np.sum(moves**2, axis=1)))[:, None]
        if not lengths.any():
            return None
        lengths[lengths == 0] = 1.0
        space = basis.reduce(moves / lengths, ranks, cutoff=1e-4)
        jacobian = np.linalg.lstsq(space.coordinates, ranks.add(changes / lengths @ space.modes.T))[0].T
        rates, vectors = np.linalg.eig(np.eye(space.rank) + jacobian)
        rates = rates * np.minimum(1, 2 ** (1 / horizon) / np.maximum(np.abs(rates), 1e-300))
        sums = np.sum(rates[:, None] ** np.arange(1, horizon + 1), axis=1)
        change = (vectors @ (sums * np.linalg.solve(vectors, ranks.add(space.modes @ kept.update)))).real
        x = situation.domain.project(start.x + change @ space.modes)
        return Forecast(Iterate(x, start.epoch + horizon, start.moments), horizon, space.rank)

    def judge(self, memory: Memory, situation: Situation, forecast: Forecast, check: Sample | None) -> bool:
        kept = check is not None and check.objective <= situation.kept.objective
        memory.horizon = min(memory.horizon * 2, 1000) if kept else max(memory.horizon / 4, 2)
        memory.wait = 4 if kept else 3
        return kept

    def trusts_best(self, memory: Memory) -> bool:
        return True
