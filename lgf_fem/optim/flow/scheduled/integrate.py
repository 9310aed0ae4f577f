"""Integrates a learned equation with torchdiffeq, under a cap on work."""

from collections.abc import Callable

import numpy as np

from lgf_fem.core.ranks import Array, Ranks

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "adaptive_heun")
FIXED = ("rk4", "midpoint", "euler")
TOLERANCE = 1e-7
# An adaptive method may evaluate the equation this often: to begin, for each epoch that it has covered, and in all.
FIRST_CALLS = 600
CALLS_PER_EPOCH = 60
MAX_CALLS = 3000
MAX_SHOWN_EPOCHS = 257
MAX_SHOWN_ENTRIES = 4_000_000


class Dropped(Exception):
    """A forecast could not be finished. The message completes "The forecast ..."."""


def shown_epochs(horizon: int, size: float) -> Array:
    """Those that a trajectory is kept at, for a state of this size: all, unless that would take too much memory."""
    count = int(np.clip(MAX_SHOWN_ENTRIES / size, 2, MAX_SHOWN_EPOCHS))
    return np.unique(np.linspace(0, horizon, min(horizon + 1, count)).round().astype(int))


def integrate(
    rate: Callable[[float, Array], Array], start: Array, scale: Array, epochs: Array, method: str, ranks: Ranks
) -> Array:
    """The state at each of `epochs`, of which the first is 0, where `rate(epoch, state)` is its change in one epoch.

    `scale` is the size against which each entry's error is measured. If the state is spread over `ranks`,
    they all take the same steps.
    """
    import torch
    from torchdiffeq import odeint

    calls = 0
    size = ranks.sum(len(start))

    # The unknown is the change of the state: near convergence it is far below the state's own tolerance.
    def scaled_rate(time: torch.Tensor, change: torch.Tensor) -> torch.Tensor:
        nonlocal calls
        calls += 1
        if method in ADAPTIVE and calls > min(FIRST_CALLS + CALLS_PER_EPOCH * float(time), MAX_CALLS):
            raise Dropped("stalled the integrator")
        with np.errstate(all="ignore"):
            value = rate(float(time), start + scale * change.numpy()) / scale
        if ranks.any(~(np.abs(value) < 1e100)):
            raise Dropped("overflowed")
        return torch.from_numpy(value)

    def norm(error: torch.Tensor) -> torch.Tensor:
        return torch.tensor(ranks.norm(error.numpy()) / size**0.5, dtype=torch.float64)

    no_change, times = torch.zeros(len(start), dtype=torch.float64), torch.tensor(epochs, dtype=torch.float64)
    options = {"norm": norm, "first_step": 0.5} if method in ADAPTIVE else {"step_size": 1.0}
    try:
        path = odeint(scaled_rate, no_change, times, method=method, rtol=TOLERANCE, atol=TOLERANCE, options=options)
    except AssertionError:  # how torchdiffeq reports "underflow in dt"
        raise Dropped("stalled the integrator") from None
    return start + scale * path.numpy()


def warm_up() -> None:
    """Pay now for loading torch, which takes seconds, so that no forecast is charged with it."""
    integrate(lambda _, y: -y, np.ones(1), np.ones(1), np.arange(2.0), "dopri5", Ranks())
