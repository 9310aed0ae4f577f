"""The residuals of an inversion as a function of its variables, for whatever linearises it."""

from dataclasses import dataclass, field

from lgf_fem.core.domain import Domain
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.marching import Simulator
from lgf_fem.problems.inverse.misfit import SensorMisfit
from lgf_fem.problems.inverse.unknowns.joint import Unknowns


@dataclass
class Fitting:
    """Residuals are in units of noise, indexed by shot, time and sensor, and whole on every rank."""

    unknown: Unknowns
    domain: Domain
    march: Simulator
    misfit: SensorMisfit
    # If the residuals are linear in the variables, their Jacobian is found once.
    is_linear: bool
    jacobian: Array | None = field(default=None, init=False)
    solves: int = field(default=0, init=False)

    def residuals(self, x: Array, finer: Simulator | None = None) -> Array:
        misfit, fitted = self.misfit.for_march(finer.times) if finer else self.misfit, {}

        def respond(shot: int, record: Array) -> None:
            fitted[shot] = misfit(shot, record).fitted

        self.solves += 1
        march = finer or self.march
        march.run(self.unknown.named(self.unknown(x)[0]), respond, derive=False)
        return misfit.residuals(march.merged(fitted))

    def pull(self, x: Array, weights: Array) -> Array:
        """The gradient of  weights . residuals."""
        misfit, (values, pullback) = self.misfit, self.unknown(x)

        def respond(shot: int, record: Array) -> Array:
            return misfit.pull(shot, misfit.beyond_source(shot, record, weights[shot]), misfit(shot, record).factors)

        self.solves += 1
        return pullback(self.unknown.joined(self.march.run(self.unknown.named(values), respond, derive=True).gradient))
