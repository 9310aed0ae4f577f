"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from lgf_fem.core.errors import InputError, require_count
from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.bounds import bounded_domain
from lgf_fem.optim.adapters.differences import Differences
from lgf_fem.optim.adapters.scipy_forms import Differentiable, inequalities
from lgf_fem.optim.adapters.vectors import ArrayLayout, real_numbers
from lgf_fem.optim.minimize import Result, minimize
from lgf_fem.optim.optimizers.mma import MMA
from lgf_fem.optim.optimizers.newton import Newton
from lgf_fem.optim.state import Status

# Our arguments, by the options that give them.
_OPTIONS = {"maxiter": "max_solves", "maxfun": "max_solves", "tol": "tolerance"} | {
    name: name for name in ("optimizer", "flow", "max_solves", "max_epochs", "tolerance", "volume", "noisy")
}
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_SOLVES: 1,
    Status.MAX_EPOCHS: 1,
    Status.DIVERGED: 2,
    Status.INFEASIBLE: 3,
    Status.STRAYED: 4,
    Status.STOPPED: 99,
}
# For a run that has only converged because finite differences could not resolve the slope.
_UNRESOLVED_CODE = 5


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Give this as the `method` of `scipy.optimize.minimize`.

    Its options are `maxiter` or `maxfun` for the solves, `disp`, and these arguments of our `minimize`: `optimizer`,
    `flow`, `max_solves`, `max_epochs`, `tolerance`, `volume` and `noisy`. With constraints, the default is MMA.
    """
    start, settings = real_numbers(x0, "x0").ravel(), _settings(options)
    sides = _bound_rows(bounds, start)
    objective = Differentiable(fun, jac, args, sides)
    inequality = inequalities(constraints, sides)
    if (inequality or "volume" in settings) and "optimizer" not in settings:
        settings["optimizer"] = MMA()
    is_newton = isinstance(settings.get("optimizer"), Newton)
    if is_newton and not callable(hess):
        raise InputError("Newton needs hess, a function that returns the Hessian.")
    if hessp is not None or (hess is not None and not is_newton):
        warnings.warn("scipy_method uses hess only with Newton as its optimizer, and never hessp.", RuntimeWarning, 3)
    # A point and its gradient: the last one, and the one that the run would end on.
    last = ending = (np.full_like(start, np.nan), start)
    should_stop = _adapted_callback(callback)

    def f(x: Array) -> tuple[Any, ...]:
        nonlocal last
        values, slopes = objective(x)
        last = x, slopes[0]
        return (values, slopes[0], hess(x, *args)) if is_newton else (values, slopes[0])

    def after_solve(result: Result) -> bool:
        nonlocal ending
        if np.array_equal(result.x, last[0]):
            ending = last
        return should_stop(result)

    result = minimize(f, start, bounds=Bounds(*sides), constraints=inequality, callback=after_solve, **settings)
    assert result.status is not None
    is_known = np.array_equal(result.x, ending[0])
    gradient = ending[1] if is_known else objective(result.x)[1][0]
    code, message = _CODES[result.status], result.status.advice
    if result.success and not callable(jac) and _is_false_minimum(objective.differences, result, gradient):
        code = _UNRESOLVED_CODE
        message = "Finite differences cannot resolve the objective's slope. Give jac, or rescale."
    elif not (result.success or inequality) and result.solves > 1 and result.fun >= result.history[0].objective:
        message += " No solve improved on the start: check jac."
    if disp:
        print(f"{message}\nobjective {result.fun:.7g} after {result.solves} solves")
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        jac=gradient,
        success=code == 0,
        status=code,
        message=message,
        nit=result.solves,
        nfev=objective.calls,
        njev=result.solves + (not is_known),
        maxcv=result.violation,
        epochs=result.epochs,
    )


def _is_false_minimum(differences: Differences, result: Result, gradient: Array) -> bool:
    if differences.seems_constant:
        # A flat 0 is the minimum of a penalty, and is how SciPy's users ask for any feasible point.
        return result.fun != 0
    gain = abs(result.history[0].objective - result.fun)
    if result.fun != 0 and differences.oversteps(result.x, result.fun, gain):
        return True
    return differences.overlooks_descent(result.x, result.fun, gradient)


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in options if name not in _OPTIONS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    settings: dict[str, Any] = {}
    for name, value in options.items():
        if name in _OPTIONS and (value is not None or name == "flow"):
            key = _OPTIONS[name]
            if key == "max_solves":
                value = int(value) if isinstance(value, float) and value.is_integer() else value
                require_count(name, value, 1)
            settings[key] = min(settings[key], value) if key in settings else value
    return settings


def _bound_rows(bounds: Any, start: Array) -> Array:
    """The rows lower and upper. Here two rows of two are always SciPy's pairs."""
    if bounds is not None and not isinstance(bounds, Bounds):
        try:
            pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
            bounds = Bounds(*np.array(pairs, dtype=float).reshape(len(pairs), 2).T)
        except (TypeError, ValueError):
            raise InputError("bounds must be a Bounds, or a (low, high) pair for each variable.") from None
    domain = bounded_domain(ArrayLayout(start), start, bounds)
    return np.array(np.broadcast_arrays(domain.lower, domain.upper, start)[:2])


def _adapted_callback(callback: Callable[..., Any] | None) -> Callable[[Result], bool]:
    """SciPy tells the two kinds of callback apart by their parameter's name. Either stops a run by StopIteration."""
    try:
        takes_result = callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        takes_result = False

    def should_stop(result: Result) -> bool:
        try:
            if callback is not None and takes_result:
                callback(intermediate_result=OptimizeResult(x=result.x, fun=result.fun))
            elif callback is not None:
                callback(result.x)
        except StopIteration:
            return True
        return False

    return should_stop
