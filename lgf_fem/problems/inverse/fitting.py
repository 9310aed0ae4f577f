"""The residuals of an inversion as a function of its variables, for whatever linearises it."""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.problems.inverse.misfit import SensorMisfit
from lgf_fem.problems.inverse.time_stepping import Simulator
from lgf_fem.problems.inverse.unknowns.joint import Unknowns, Values


@dataclass
class Fitting:
    """Residuals are in units of noise, indexed by shot, time and sensor, and whole on every rank."""

    unknown: Unknowns
    domain: Domain
    simulator: Simulator
    misfit: SensorMisfit
    # If the residuals are linear in the variables, their Jacobian is found once.
    is_linear: bool
    jacobian: Array | None = field(default=None, init=False)
    solves: int = field(default=0, init=False)

    @property
    def spread(self) -> float:
        """Of the readings about their mean, in units of noise."""
        return (self.misfit.scale / self.misfit.count) ** 0.5

    def share_of_spread(self, change: Array) -> float:
        """The root mean square of a change of the residuals."""
        return float(np.sqrt(np.sum(change**2) / self.misfit.scale))

    def values(self, x: Array) -> Values:
        return self.unknown.named(self.unknown(x)[0])

    def residuals(self, x: Array) -> Array:
        return self.residuals_of(self.simulator, self.values(x))

    def residuals_of(self, simulator: Simulator, values: Values) -> Array:
        """For any simulator that reads the study's sensors."""
        misfit = self.misfit if simulator is self.simulator else self.misfit.for_steps(simulator.times)
        fitted = {}

        def respond(shot: int, record: Array) -> None:
            fitted[shot] = misfit(shot, record).fitted

        self.solves += 1
        simulator.run(values, respond, derive=False)
        return misfit.residuals(simulator.merged(fitted))

    def pull(self, x: Array, weights: Array) -> Array:
        """The gradient of  weights . residuals."""
        misfit, (values, pullback) = self.misfit, self.unknown(x)

        def respond(shot: int, record: Array) -> Array:
            return misfit.pull(shot, misfit.beyond_source(shot, record, weights[shot]), misfit(shot, record).factors)

        self.solves += 1
        outcome = self.simulator.run(self.unknown.named(values), respond, derive=True)
        return pullback(self.unknown.joined(outcome.gradient))
