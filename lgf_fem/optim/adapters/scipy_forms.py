"""Functions and constraints as SciPy's `minimize` takes them, in the forms of ours."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.differences import Differences
from lgf_fem.optim.adapters.vectors import real_numbers


class Differentiable:
    """A function with its derivative, which is by finite differences if none is given."""

    def __init__(self, function: Callable[..., Any], derivative: Any, args: tuple[Any, ...], bounds: Array) -> None:
        """`bounds` has the rows lower and upper. Differences stay between them."""
        self.function, self.derivative, self.args = function, derivative, args
        self.differences = Differences(self._values, bounds)
        self.calls = 0

    def _values(self, x: Array) -> Array:
        self.calls += 1
        return real_numbers(self.function(x.copy(), *self.args), "A function's value").ravel()

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values, and for each a row of slopes."""
        values = self._values(x)
        if not callable(self.derivative):
            return values, self.differences.slopes(x, values)
        slopes = self.derivative(x.copy(), *self.args)
        slopes = real_numbers(slopes.toarray() if sparse.issparse(slopes) else slopes, "jac")
        if slopes.size != values.size * x.size:
            raise InputError(f"jac gives {slopes.size} numbers for {values.size} values of {x.size} variables.")
        return values, slopes.reshape(len(values), len(x))


def inequalities(constraints: Any, bounds: Array) -> Callable[[Array], list[tuple[float, Array]]] | None:
    """The `constraints` of our `minimize`."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints] * (constraints is not None)
    ranges = [_as_range(one, bounds) for one in given]

    def evaluate(x: Array) -> list[tuple[float, Array]]:
        found = []
        for function, lows, highs in ranges:
            values, rows = function(x)
            sides = np.broadcast_arrays(lows, highs, values)[:2]
            for value, slopes, low, high in zip(values, rows, *sides, strict=True):
                found += [(value - high, slopes)] * bool(high < np.inf) + [(low - value, -slopes)] * bool(low > -np.inf)
        return found

    return evaluate if ranges else None


def _as_range(constraint: Any, bounds: Array) -> tuple[Differentiable, Any, Any]:
    """A function, and the least and the greatest of its values."""
    low: Any
    high: Any
    if isinstance(constraint, LinearConstraint):
        function = Differentiable(lambda x: constraint.A @ x, lambda x: constraint.A, (), bounds)
        low, high = constraint.lb, constraint.ub
    elif isinstance(constraint, NonlinearConstraint):
        function, low, high = Differentiable(constraint.fun, constraint.jac, (), bounds), constraint.lb, constraint.ub
    elif isinstance(constraint, dict) and str(constraint.get("type")).lower() in ("eq", "ineq") and "fun" in constraint:
        function = Differentiable(constraint["fun"], constraint.get("jac"), tuple(constraint.get("args", ())), bounds)
        low, high = 0.0, 0.0 if constraint["type"].lower() == "eq" else np.inf
    else:
        raise InputError("A constraint must be a LinearConstraint, a NonlinearConstraint, or a dict with type and fun.")
    if np.any(np.equal(low, high)):
        raise InputError("scipy_method holds inequalities only. For a sum that is fixed, give the option volume.")
    return function, low, high
