"""A run's forecasts as users see them: which model made each, what it expected, and what the check found."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from lgf_fem.core.ranks import Array
from lgf_fem.optim.equations import FittedEquation
from lgf_fem.optim.flow.library import Polynomials
from lgf_fem.optim.records import Record


@dataclass(frozen=True)
class CheckedForecast:
    model: str
    # The solve that checked it, the epoch that it stands for, and the epochs that it skipped.
    solve: int
    epoch: int
    horizon: int
    rank: int
    # The objective: at the last true solve before it, as its model expected it, and as the check found it.
    before: float
    expected: float | None
    found: float
    accepted: bool


@dataclass(frozen=True)
class ScheduledForecast(CheckedForecast):
    """In the coordinates  a = basis @ x,  its model is  da/dt = coefficients @ terms;  for Adam, that is the gradient.

    `fitted` has the true states that it was fitted to, and `trajectory` where it leads at each of `epochs`. `ends` has
    its first and last point in all `variables`.
    """

    basis: Array | None = field(repr=False)
    ends: Array | None = field(repr=False)
    variables: int
    coefficients: Array = field(repr=False)
    fitted: Array = field(repr=False)
    epochs: Array = field(repr=False)
    trajectory: Array = field(repr=False)
    order: int
    is_of_gradient: bool
    time_step: float

    @property
    def terms(self) -> list[str]:
        """The names of the columns of `coefficients`."""
        return Polynomials(len(self.coefficients), self.order).names()

    def equations(self, digits: int = 4) -> list[str]:
        """One for each mode, without the terms that the regression has dropped."""
        left, terms = "df/da{}" if self.is_of_gradient else "da{}/dt", self.terms
        return [f"{left.format(mode)} = {_sum(row, terms, digits)}" for mode, row in enumerate(self.coefficients, 1)]


def _sum(coefficients: Array, terms: list[str], digits: int) -> str:
    pairs = ((value, f" {term}" * (term != "1")) for value, term in zip(coefficients, terms, strict=True) if value)
    return " + ".join(f"{value:.{digits}g}{term}" for value, term in pairs).replace("+ -", "- ") or "0"


def checked_forecasts(history: Sequence[Record], equations: Iterable[FittedEquation]) -> list[CheckedForecast]:
    by_solve, forecasts, before = {one.solve: one for one in equations}, list[CheckedForecast](), float("nan")
    for row in history:
        if row.is_forecast:
            facts = row.model, row.solve, row.epoch, row.horizon, row.rank
            outcome = before, row.expected, row.objective, row.kind == "accepted"
            if (one := by_solve.get(row.solve)) is None:
                forecasts.append(CheckedForecast(*facts, *outcome))
            else:
                own: dict[str, Any] = {key: value for key, value in vars(one).items() if key != "solve"}
                forecasts.append(ScheduledForecast(*facts, *outcome, **own))
        before = row.objective if row.kind in ("step", "accepted") else before
    return forecasts
