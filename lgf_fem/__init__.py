"""Topology optimization and inverse problems on FEniCSx, accelerated by a learned gradient flow."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lgf_fem.core.version import __version__ as __version__

if TYPE_CHECKING:
    from lgf_fem.core.errors import ForecastWarning, InputError, SolveError
    from lgf_fem.optim.flow.auto import Auto
    from lgf_fem.optim.flow.scheduled import Scheduled
    from lgf_fem.optim.minimize import Result, minimize
    from lgf_fem.optim.optimizers.adam import Adam
    from lgf_fem.optim.optimizers.descent import GradientDescent
    from lgf_fem.optim.optimizers.mma import MMA
    from lgf_fem.optim.optimizers.newton import Newton
    from lgf_fem.optim.optimizers.oc import OC
    from lgf_fem.scipy import scipy_method
    from lgf_fem.scripting.designs import design
    from lgf_fem.scripting.studies import run
    from lgf_fem.view.forecasts import plot_forecasts
    from lgf_fem.view.run import load

__all__ = [
    "MMA",
    "OC",
    "Adam",
    "Auto",
    "ForecastWarning",
    "GradientDescent",
    "InputError",
    "Newton",
    "Result",
    "Scheduled",
    "SolveError",
    "design",
    "load",
    "minimize",
    "plot_forecasts",
    "run",
    "scipy_method",
]

# Loaded on first use: the command line must set thread counts before NumPy is imported.
_HOMES = {
    "MMA": "optim.optimizers.mma",
    "OC": "optim.optimizers.oc",
    "Adam": "optim.optimizers.adam",
    "Auto": "optim.flow.auto",
    "ForecastWarning": "core.errors",
    "GradientDescent": "optim.optimizers.descent",
    "InputError": "core.errors",
    "Newton": "optim.optimizers.newton",
    "Result": "optim.minimize",
    "Scheduled": "optim.flow.scheduled",
    "SolveError": "core.errors",
    "design": "scripting.designs",
    "load": "view.run",
    "minimize": "optim.minimize",
    "plot_forecasts": "view.forecasts",
    "run": "scripting.studies",
    "scipy_method": "scipy",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lgf_fem' has no attribute {name!r}")
    return getattr(import_module(f"lgf_fem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
