"""Two established ways to need fewer solves, on the same models as the flow."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.common import evaluate
from lgf_fem.core.errors import SolveError
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.policy import Flow, Situation, gain
from lgf_fem.optim.records import Evaluation, Forecast, Sample
from lgf_fem.problems.base import Model


@dataclass(frozen=True)
class Anderson(Flow[list[Sample]]):
    """Type II acceleration of the optimizer's update. A step that raises the objective gives way to the plain one."""

    window: int

    def start(self, domain: Domain, owned: int) -> list[Sample]:
        return []

    def observe(self, memory: list[Sample], situation: Situation) -> None:
        # More differences than variables would only mix in stale ones.
        window = min(self.window, int(situation.domain.ranks.sum(len(situation.current.x))))
        memory[:] = [*memory[-window:], situation.current]

    def propose(self, memory: list[Sample], situation: Situation) -> Forecast | None:
        if len(memory) < 2 or situation.last == "rejected":
            return None
        domain = situation.domain
        moves, changes = (np.diff([getattr(sample, name) for sample in memory], axis=0) for name in ("x", "update"))
        gram, load = domain.ranks.add(changes @ changes.T), domain.ranks.add(changes @ situation.current.update)
        scale = np.sqrt(np.diag(gram)) + 1e-150
        weights = np.linalg.solve(gram / np.outer(scale, scale) + 1e-10 * np.eye(len(gram)), load / scale) / scale
        x = domain.project(situation.next_iterate.x - weights @ (moves + changes))
        return situation.forecast(x, 1, len(gram))

    def judge(self, memory: list[Sample], situation: Situation, forecast: Forecast, check: Sample | None) -> bool:
        return check is not None and gain(situation.current, check, situation.domain.ranks) >= 0


def lbfgsb(
    model: Model, reached: Callable[[Evaluation, int], bool], budget: int, pairs: int = 30
) -> tuple[float, float]:
    """Solves and seconds until `reached`. Every rank runs SciPy on the whole vector; no tolerance stops it."""
    domain, ranks, began = model.domain, model.domain.ranks, time.perf_counter()
    first = sum(ranks.collect(len(model.start))[: ranks.rank])
    solves, done = 0, False

    def whole(owned: np.ndarray | float) -> np.ndarray:
        return np.concatenate(ranks.collect(owned + np.zeros(len(model.start))))

    def f(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal done, solves
        solves += 1
        try:
            evaluation = evaluate(model, x[first : first + len(model.start)].copy(), Context(solve_index=solves))
        except SolveError:
            return 1e30, np.zeros_like(x)
        if (done := reached(evaluation, solves)) or solves >= budget:
            raise InterruptedError
        return evaluation.objective, whole(evaluation.gradient)

    options = {"maxcor": pairs, "ftol": 0, "gtol": 0, "maxiter": budget}
    try:
        minimize(
            f,
            whole(model.start),
            jac=True,
            bounds=Bounds(whole(domain.lower), whole(domain.upper)),
            method="L-BFGS-B",
            options=options,
        )
    except InterruptedError:
        if done:
            return solves, time.perf_counter() - began
    return np.inf, np.inf
