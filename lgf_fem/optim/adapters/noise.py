"""Whether a user's objective is noisy, which only a second solve of the same point can show."""

import numpy as np

from lgf_fem.optim.driver import Driver
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Sample
from lgf_fem.optim.state import Status

# Noise explains an objective that exceeds the lowest by so many times what a repeat changed. One repeat is a rough
# measure, so this is wide; but a solver's tolerance must not excuse a run that has gone astray.
NOISE_MARGIN = 30.0


class NoiseTest:
    """The lowest value of a noisy objective is only its luckiest, and the last point is the better result."""

    def __init__(self, driver: Driver, problem: Problem, *, is_declared: bool, is_constrained: bool) -> None:
        self.driver, self.problem, self.is_constrained = driver, problem, is_constrained
        self.is_undecided = not is_declared
        self.repeated: Sample | None = None

    @property
    def is_due(self) -> bool:
        """Only where the answer changes the result: at the end of a run, or once its path looks noisy."""
        driver, state = self.driver, self.driver.state
        if not self.is_undecided or state.current is None or state.best is self.repeated:
            return False
        if driver.result is state.current or not driver.feasible(state.current):
            return False
        solves_left, status = driver.budget[0] - len(state.history), driver.status
        if solves_left < 1 or status is Status.DIVERGED:
            return False
        if status is None:
            return solves_left == 1 or (driver.flow is not None and driver.flow.suspects_noise(state.memory))
        # Under a volume or constraints, a run converges only on an objective that stands still.
        return not (self.is_constrained and status in (Status.CONVERGED, Status.STRAYED))

    def measure(self) -> None:
        driver = self.driver
        self.repeated = best = driver.state.best
        assert best is not None
        change = abs(driver.repeat_best(self.problem) - best.objective)
        if np.isfinite(change):
            driver.noise = max(driver.noise, NOISE_MARGIN * change)
        # A function that gives the same number twice is not asked again.
        self.is_undecided = driver.noise > 0
