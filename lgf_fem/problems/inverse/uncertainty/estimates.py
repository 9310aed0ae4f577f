"""Each unknown with its error bar, and the warnings that those raise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.base import Findings
from lgf_fem.problems.inverse.uncertainty.linearised import Posterior
from lgf_fem.problems.inverse.unknowns.base import UnknownBlock
from lgf_fem.problems.inverse.unknowns.joint import Unknowns, Values


@dataclass(frozen=True)
class EstimateThresholds:
    # A constant is not determined if its standard error exceeds this share of it; a history, of its largest value.
    max_relative_error: float = 0.25
    # Above this, two constants are said to be told apart poorly.
    max_correlation: float = 0.99
    # More knots are advised if their spacing rules the band at this share of them.
    max_coarse_share: float = 0.1
    # Correlations are given for at most so many constants.
    max_listed: int = 50


THRESHOLDS = EstimateThresholds()


class Estimates:
    """The few variables and what follows from them, to first order."""

    def __init__(
        self, unknown: Unknowns, x: Array, posterior: Posterior, derived: Callable[[Values], dict[str, float]]
    ) -> None:
        self.unknown, self.x, self.posterior, self.derived = unknown, x, posterior, derived
        self.point = unknown.of_few(x)
        self.deviations = posterior.deviations(np.eye(len(self.point)))
        self.undetermined: list[str] = []
        # Half the width of a 95% interval, in standard errors.
        self.quantile = float(stats.t.ppf(0.975, max(posterior.freedom, 1)))

    def fill(self, findings: Findings) -> None:
        for block, entries in self.unknown.among_few.items():
            values, errors = self._add_rows(block, entries, findings)
            if block.is_history:
                findings.notes += _undetermined_times(block, values, errors)
            else:
                findings.errors |= dict(zip(block.labels, errors.tolist(), strict=True))
                sizes = np.maximum(np.abs(values), 0 if block.is_positive else 0.05 * block.transform.scale)
                self.undetermined += np.array(block.labels)[errors > THRESHOLDS.max_relative_error * sizes].tolist()
        self._add_derived(findings)
        self._add_correlations(findings)
        findings.notes += _undetermined_constants(self.undetermined, findings)

    def _add_rows(self, block: UnknownBlock, entries: slice, findings: Findings) -> tuple[Array, Array]:
        point, deviations = self.point[entries], self.deviations[entries]
        values, slopes = block.transform(point)
        if block.is_history:
            missed = _between_knots(block, point)
            if np.mean(missed > 2 * deviations) > THRESHOLDS.max_coarse_share:
                findings.notes.info(f"More knots would narrow the band of {block.name}, which bends between them.")
            deviations = np.hypot(deviations, missed)
        errors = np.abs(slopes) * deviations
        if block.transform.kind == "log":
            spread = np.exp(np.minimum(self.quantile * deviations, 30))
            low, high = values / spread, values * spread
        else:
            low, high = values - self.quantile * errors, values + self.quantile * errors
        for k, numbers in enumerate(np.c_[values, errors, low, high].tolist()):
            knot = np.nan if block.knots is None else block.knots[k]
            time, temperature = (knot, np.nan) if block.is_history else (np.nan, knot)
            findings.estimates.append((block.name if block.axis else block.labels[k], time, temperature, *numbers))
        return values, errors

    def _add_derived(self, findings: Findings) -> None:
        unknown, step = self.unknown, 1e-6

        def at(shift: Array) -> dict[str, float]:
            return self.derived(unknown.named(unknown(self.x + unknown.from_few(shift))[0]))

        if not (figures := at(0 * self.point)):
            return
        shifts = step * np.diag(units := unknown.of_few(unknown.units(self.x)))
        slopes = np.array([np.subtract([*at(shift).values()], [*at(-shift).values()]) for shift in shifts])
        errors = self.posterior.deviations(slopes.T / (2 * step * units))
        for (name, value), error in zip(figures.items(), errors.tolist(), strict=True):
            findings.errors[name] = error
            spread = float(np.exp(np.minimum(self.quantile * error / value, 30)))
            findings.estimates.append((name, np.nan, np.nan, value, error, value / spread, value * spread))

    def _add_correlations(self, findings: Findings) -> None:
        named = {
            label: index
            for block, entries in self.unknown.among_few.items()
            for index, label in enumerate(block.labels, entries.start)
            if self.posterior.covariance[index, index] > 0
        }
        if 1 < len(named) <= THRESHOLDS.max_listed:
            deviations = np.sqrt(np.diag(covariance := self.posterior.covariance))
            for one, i in named.items():
                row = {other: covariance[i, j] / deviations[i] / deviations[j] for other, j in named.items()}
                findings.correlations[one] = {other: round(float(value), 6) for other, value in row.items()}


def _between_knots(block: UnknownBlock, point: Array) -> Array:
    """How far the knots of the best straight lines lie off a curve: a twelfth of the second difference."""
    assert block.knots is not None
    lengths = np.diff(block.knots)
    return np.r_[0, np.abs(np.diff(np.diff(point) / lengths)) * (lengths[1:] + lengths[:-1]) / 24, 0]


def _undetermined_times(block: UnknownBlock, values: Array, errors: Array) -> list[Note]:
    assert block.knots is not None
    undetermined = block.knots[errors > THRESHOLDS.max_relative_error * np.abs(values).max()]
    if not len(undetermined):
        return []
    between = f"between the times {undetermined[0]:g} and {undetermined[-1]:g}"
    where = f"at {len(undetermined)} of its {len(values)} knots, {between}"
    kind = Note.warning if len(undetermined) > 0.1 * len(values) else Note
    return [kind(f"The readings do not determine {block.name} {where}; see its band in estimates.png.")]


def _undetermined_constants(undetermined: list[str], findings: Findings) -> list[Note]:
    notes = Notes()
    alike = [
        (one, other, value)
        for one, row in findings.correlations.items()
        for other, value in row.items()
        if one < other and abs(value) > THRESHOLDS.max_correlation
    ]
    if undetermined:
        names = ", ".join(undetermined[:10]) + f" and {len(undetermined) - 10} more" * (len(undetermined) > 10)
        advice = "Fix it, or add a sensor that sees it."
        if any(one in undetermined and other in undetermined for one, other, _ in alike):
            advice = "They tell only a combination of these: fix one."
        limit = THRESHOLDS.max_relative_error
        notes.warn(f"The readings do not determine {names}: the standard error is over {limit:.0%}. {advice}")
    return notes + [
        Note(f"{one} and {other} have a correlation of {value:.4f}, so an error of the model moves them far.")
        for one, other, value in alike[:5]
        if one not in undetermined
    ]
