"""A user's problem with a volume constraint, or with others, added to it."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain, VolumeConstraint
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Evaluation


class Constrained(Problem):
    def __init__(self, problem: Any, volume: Any, constraints: Callable[[Any], Any] | None) -> None:
        if not (constraints is None or callable(constraints)):
            raise InputError("constraints must be one function that returns a list of (value, gradient).")
        self.problem, self.layout, self.constraints = problem, problem.layout, constraints
        self.domain, self.start = problem.domain, problem.start
        self.scales: list[float] | None = None
        if volume is not None:
            self.domain = _with_volume(self.domain, self._volume(volume))
            self.start = self.domain.project(self.start)

    def _volume(self, volume: Any) -> VolumeConstraint:
        domain, ranks = self.domain, self.domain.ranks
        if not isinstance(volume, tuple | list) or len(volume) != 2 or not isinstance(volume[1], Real):
            raise InputError("volume must be a pair (weights, total).")
        weights = self.layout.bound(volume[0], "The weights") + np.zeros(len(self.start))
        if ranks.any(~(np.isfinite(weights * domain.upper - weights * domain.lower) & (weights > 0))):
            raise InputError("A volume needs positive weights, and finite bounds on every variable.")
        least, most = ranks.sum(weights * domain.lower), ranks.sum(weights * domain.upper)
        if not max(least, 0) < float(volume[1]) < most:
            raise InputError(f"Within these bounds the volume must lie between {max(least, 0):g} and {most:g}.")
        return VolumeConstraint(weights, float(volume[1]))

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        evaluation = self.problem.evaluate(x, context)
        if self.constraints is None:
            return evaluation
        pairs = self.constraints(self.layout.write(x))
        if not isinstance(pairs, tuple | list) or not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
            raise InputError("constraints must return a list of (value, gradient).")
        rows = tuple((float(value), self.layout.read(slope, "A constraint's gradient")) for value, slope in pairs)
        if self.scales is None:
            self.scales = [self._scale(*row) for row in rows]
        if len(rows) != len(self.scales):
            raise InputError(f"constraints returned {len(self.scales)} pairs at the start, and {len(rows)} later.")
        scaled = tuple((value / scale, slope / scale) for (value, slope), scale in zip(rows, self.scales, strict=True))
        return replace(evaluation, constraints=scaled)

    def _scale(self, value: float, slope: Array) -> float:
        """A constraint in tiny units would always seem to be met. It is measured by its range over the bounds."""
        span = np.subtract(self.domain.upper, self.domain.lower)
        size = abs(value) + self.domain.ranks.sum(np.abs(slope) * np.where(np.isfinite(span), span, 1.0))
        return size if 0 < size < 1 else 1.0

    def snapshot(self) -> Any:
        return self.problem.snapshot()

    def restore(self, snapshot: Any) -> None:
        self.problem.restore(snapshot)


def _with_volume(domain: Domain, volume: VolumeConstraint) -> Domain:
    """Steps are shares of the range between the bounds, so a bound that the volume keeps out of reach is tightened."""
    weights, total = volume.weights, volume.total
    spare = total - domain.ranks.sum(weights * domain.lower)
    upper = np.minimum(domain.upper, domain.lower + 2 * spare / weights)
    lacking = domain.ranks.sum(weights * upper) - total
    return replace(domain, lower=np.maximum(domain.lower, upper - 2 * lacking / weights), upper=upper, volume=volume)
