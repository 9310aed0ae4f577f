"""Looks at a finished fit from every side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import Doubt, InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.base import Findings
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.marching import Simulator
from lgf_fem.problems.inverse.regularisation import Penalties
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.inverse.unknowns.field import UnknownField
from lgf_fem.problems.inverse.unknowns.joint import Values
from lgf_fem.problems.inverse.verdict.estimates import Estimates, on_bounds
from lgf_fem.problems.inverse.verdict.linearised import Linearised, Posterior, dense_posterior
from lgf_fem.problems.inverse.verdict.lowrank import RANK, lowrank_posterior
from lgf_fem.problems.inverse.verdict.residuals import NEGLIGIBLE, Residuals

# Up to so many variables get a Jacobian.
DENSE = 600
# A value's move is warned of above so many standard errors; or above one, if it is also over this share.
FAR, SLIGHT = 1.5, 5e-3


@dataclass
class Judge:
    """`finer` makes the march with half the time step. The advice is for a poor fit, and for long steps."""

    settings: Inversion
    fitting: Fitting
    penalties: Penalties
    finer: Callable[[], Simulator]
    derived: Callable[[Values], dict[str, float]]
    fit_advice: str
    step_advice: str

    def __call__(self, x: Array, fitted: list[Array], *, ended_at_noise: bool) -> Findings:
        misfit, self.x = self.fitting.misfit, x
        self.residuals = Residuals(misfit, misfit.residuals(fitted), self.settings.columns)
        self.prior = misfit.scale * self.penalties.curvature(self.penalties.weights)
        doubts = self.residuals.doubts(self.fit_advice, ended_at_noise=ended_at_noise)
        self.findings = findings = Findings(on_bounds(self.fitting.unknown, x) + doubts)
        findings.metrics["explained"] = self.residuals.explained
        self.linear: Linearised | None = None
        try:
            if (posterior := self._posterior()) is not None:
                self._add_errors(posterior)
            if self.settings.measurements is not None and len(self.fitting.march.times) > 1:
                self._halve_the_step()
        except (SolveError, InputError, np.linalg.LinAlgError) as error:
            findings.notes.append(Doubt(f"The fit could not be checked to the end: {error}"))
        return findings

    def _posterior(self) -> Posterior | None:
        fitting, rank, values = self.fitting, self.settings.uncertainty_rank, self.residuals.values
        if not fitting.unknown.fields and len(self.prior) <= DENSE:
            self.linear = Linearised(fitting, self.x, values)
            return dense_posterior(self.linear, self.prior)
        # Synthetic readings without noise give nothing to measure an error by.
        if rank == 0 or (rank is None and self.settings.measurements is None):
            return None
        return lowrank_posterior(fitting, self.x, values, self.prior, rank or RANK)

    def _add_errors(self, posterior: Posterior) -> None:
        unknown, findings = self.fitting.unknown, self.findings
        findings.notes += posterior.notes
        Estimates(unknown, self.x, posterior, self.derived).fill(findings)
        values = unknown.named(unknown(self.x)[0])
        for block in unknown.fields if posterior.fields else ():
            assert isinstance(block, UnknownField)
            findings.cells[f"{block.name}_error"] = values[block.name] * block.on_cells(posterior.fields[block.name])
        if self.linear is not None:
            self._look_for_descent(self.linear)

    def _moves(self, linear: Linearised, change: Array, pull: Array | float = 0.0) -> tuple[str, float] | None:
        """The constant that a change of the residuals moves the most, if that matters; and the share that it moves."""
        inverse, _ = linear.inverse(linear.in_units(self.prior))
        unknown, errors, found = self.fitting.unknown, self.findings.errors, []
        moves = -linear.units * (inverse @ (linear.jacobian.T @ change + pull))
        # Readings without noise have error bars that any rounding would pass.
        has_noise = self.fitting.misfit.noise.is_stated or not (
            self.residuals.is_negligible and self.residuals.is_smooth
        )
        for block, place in unknown.among_few.items():
            values, slopes = block.transform(linear.point[place])
            for label, value, move in zip(block.labels, values, slopes * moves[place], strict=False):
                times_error = abs(move) / (errors[label] or 1e-300)
                if value and ((has_noise and times_error > FAR) or (times_error > 1 and abs(move / value) > SLIGHT)):
                    found.append((times_error, label, float(move / abs(value))))
        return max(found)[1:] if found else None

    def _look_for_descent(self, linear: Linearised) -> None:
        """Whether the run has ended short of the minimum. On a bound it has, and that is said already."""
        domain = self.fitting.domain
        if domain.ranks.any((self.x <= domain.lower) | (self.x >= domain.upper)):
            return
        if moved := self._moves(linear, linear.residuals, linear.units * (self.prior @ linear.point)):
            text = f"The fit is not at its best: one more step would move {moved[0]} by {100 * moved[1]:+.2g}%."
            self.findings.notes.append(Doubt(f"{text} Allow more solves, or lower optimizer.tolerance."))

    def _halve_the_step(self) -> None:
        misfit, residuals = self.fitting.misfit, self.residuals
        change = (self.fitting.residuals(self.x, self.finer()) - residuals.values)[misfit.present]
        size, spread = float(np.sqrt(np.mean(change**2))), (misfit.scale / misfit.count) ** 0.5
        noise = 1.0 if misfit.noise.is_stated else max(residuals.scatter, NEGLIGIBLE * spread)
        self.findings.metrics["time_step_effect"] = size / noise
        moved = self.linear and self._moves(self.linear, change)
        effects = []
        if size > noise and (misfit.noise.is_stated or noise == residuals.scatter):
            effects.append(f"the fit by {size / noise:.2g} times the noise")
        elif size > noise:
            effects.append(f"the fit by {size / spread:.1%} of the readings' spread, which is more than their noise")
        if moved:
            effects.append(f"{moved[0]} by {100 * moved[1]:+.2g}%, which is more than its standard error")
        if effects:
            self.findings.notes.append(
                Doubt(f"Halving the time step moves {', and '.join(effects)}. {self.step_advice}")
            )
