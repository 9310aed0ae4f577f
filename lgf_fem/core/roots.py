"""The root of a function of one number."""

from collections.abc import Callable


def root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Brent's method. SciPy ties its function into a reference cycle, which must not hold a closure's arrays."""
    from scipy.optimize import brentq

    return brentq(lambda t, f: f(t), low, high, args=(function,), xtol=tolerance, maxiter=400, disp=False)
