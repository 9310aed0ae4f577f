"""Small PDE-constrained problems in finite differences, whose gradients torch derives.

Each function gives the objective, the start, and perhaps bounds. Data come from a smooth random truth, with 1% noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

type Posed = tuple[Callable[[Tensor], Tensor], Tensor, Any]

# Points on a line, and along each side of a square.
LINE, SIDE = 40, 14


def _smooth(random: np.random.Generator, *counts: int) -> Tensor:
    """A few sines, at most 1 in size."""
    places = np.stack(np.meshgrid(*(np.linspace(0, 1, count) for count in counts), indexing="ij"), -1)
    field = np.sin(places @ random.normal(size=(len(counts), 5)) * 5 + random.uniform(0, 7, 5)).sum(-1)
    return torch.tensor(field.ravel() / np.abs(field).max())


def _differences(count: int) -> Tensor:
    """From inner points to edges, with zeros beyond both ends."""
    return torch.tensor(np.diff(np.eye(count + 2), axis=0)[:, 1:-1] * (count + 1))


D, EYE = _differences(LINE), torch.eye(LINE, dtype=torch.float64)
LAPLACE, CENTRAL = D.T @ D, (D[1:] + D[:-1]) / 2
_D, _EYE = _differences(SIDE), torch.eye(SIDE, dtype=torch.float64)
GRAD = torch.cat([torch.kron(_D, _EYE), torch.kron(_EYE, _D)])
TO_EDGES, SQUARE = GRAD.abs() / GRAD.abs().sum(1, keepdim=True), GRAD.T @ GRAD


def _fit(random: np.random.Generator, model: Callable[[Tensor], Tensor], truth: Tensor, bounds: Any = None) -> Posed:
    data = model(truth)
    size = data.square().mean()
    data = data + 0.01 * size.sqrt() * torch.tensor(random.normal(size=data.shape))
    weight = 10 ** random.uniform(-4, -3)
    return lambda x: (model(x) - data).square().mean() / size + weight * x.square().mean(), 0 * truth, bounds


def _march(state: Tensor, steps: int, step: Callable[[Tensor, int], Tensor]) -> Tensor:
    return torch.stack([state := step(state, index) for index in range(steps)])


def _implicit(time_step: float) -> Tensor:
    return torch.linalg.inv(EYE + time_step * LAPLACE)


def _wells(random: np.random.Generator, count: int) -> Tensor:
    return torch.eye(SIDE**2, dtype=torch.float64)[:, random.choice(SIDE**2, count, replace=False)]


def _string(stiffness: Tensor | float, forces: Tensor) -> Tensor:
    def step(pair: Tensor, index: int) -> Tensor:
        pull = forces[index] - stiffness * (LAPLACE @ pair[1])
        return torch.stack([pair[1], 2 * pair[1] - pair[0] + 0.015**2 * pull])

    return _march(0 * EYE[:2], len(forces), step)[:, 1]


def heating(random: np.random.Generator) -> Posed:
    inverse = _implicit(0.005)
    return _fit(
        random, lambda x: _march(0 * EYE[0], 60, lambda u, k: inverse @ (u + x[k] * EYE[2])), _smooth(random, 60)
    )


def speed(random: np.random.Generator) -> Posed:
    forces = torch.outer(torch.exp(-(((torch.arange(120.0).double() - 15) / 6) ** 2)), EYE[5])
    return _fit(random, lambda x: _string(x.exp(), forces)[:, ::9], 0.25 * _smooth(random, LINE), (-0.7, 0.7))


def conductivity(random: np.random.Generator) -> Posed:
    def model(x: Tensor) -> Tensor:
        return torch.linalg.solve(GRAD.T * (TO_EDGES @ x.exp()) @ GRAD, 1 + 0 * x)

    return _fit(random, model, _smooth(random, SIDE, SIDE))


def bounded_source(random: np.random.Generator) -> Posed:
    inverse = torch.linalg.inv(SQUARE)
    return _fit(random, lambda x: inverse @ x, _smooth(random, SIDE, SIDE), (-0.5, 0.5))


def burgers(random: np.random.Generator) -> Posed:
    inverse = _implicit(2e-4)
    return _fit(
        random,
        lambda x: _march(x, 40, lambda u, _: inverse @ (u - 0.004 * CENTRAL @ u**2))[9::10, ::3],
        _smooth(random, LINE),
    )


def plume(random: np.random.Generator) -> Posed:
    seen = _wells(random, 40).T @ torch.linalg.inv(SQUARE + 12 * TO_EDGES.T @ GRAD)
    return _fit(random, lambda x: seen @ x, _smooth(random, SIDE, SIDE))


def backward_heat(random: np.random.Generator) -> Posed:
    inverse = _implicit(3e-4)
    return _fit(random, lambda x: _march(x, 10, lambda u, _: inverse @ u)[-1], _smooth(random, LINE))


def film(random: np.random.Generator) -> Posed:
    """The coefficient of a plate's losses, from a few heaters."""
    heaters = _wells(random, 6)
    return _fit(
        random, lambda x: torch.linalg.solve(SQUARE + torch.diag(40 * x.exp()), heaters), _smooth(random, SIDE, SIDE)
    )


def semilinear(random: np.random.Generator) -> Posed:
    def model(x: Tensor) -> Tensor:
        def newton(u: Tensor, _: int) -> Tensor:
            return u - torch.linalg.solve(LAPLACE + torch.diag(30 * u**2), LAPLACE @ u + 10 * u**3 - 50 * x)

        return _march(0 * x, 12, newton)[-1]

    return _fit(random, model, _smooth(random, LINE), (-0.8, 0.8))


def scattering(random: np.random.Generator) -> Posed:
    sources, receivers = _wells(random, 6) + 0j, _wells(random, 30) + 0j

    def model(x: Tensor) -> Tensor:
        return torch.view_as_real(receivers.T @ torch.linalg.solve(SQUARE - torch.diag(120 * (x + 1 + 0.2j)), sources))

    return _fit(random, model, 0.3 * _smooth(random, SIDE, SIDE))


def beam(random: np.random.Generator) -> Posed:
    def model(x: Tensor) -> Tensor:
        return torch.linalg.solve(LAPLACE * (1 + x) ** 3 @ LAPLACE + 500 * EYE, EYE[:, 4::8])

    return _fit(random, model, 0.3 * _smooth(random, LINE), (-0.6, 0.6))


def growth(random: np.random.Generator) -> Posed:
    inverse, seed = _implicit(3e-4), 0.2 + 0.1 * _smooth(random, LINE)
    return _fit(
        random,
        lambda x: _march(seed, 40, lambda u, _: inverse @ (u + 0.1 * (1 + x) * u * (1 - u)))[4::5],
        0.7 * _smooth(random, LINE),
    )


def shaker(random: np.random.Generator) -> Posed:
    return _fit(random, lambda x: _string(1.0, torch.outer(x, EYE[3]))[:, 20::8], _smooth(random, 110))


def aquifer(random: np.random.Generator) -> Posed:
    pumps, gauges = _wells(random, 5), _wells(random, 25)

    def model(x: Tensor) -> Tensor:
        return gauges.T @ torch.linalg.solve(GRAD.T * (TO_EDGES @ x).exp() @ GRAD, pumps)

    return _fit(random, model, 1.5 * _smooth(random, SIDE, SIDE), (-1.0, 1.0))


def phases(random: np.random.Generator) -> Posed:
    """A control of the Allen-Cahn equation in space and time."""
    inverse, first = _implicit(2e-4), _smooth(random, LINE)

    def model(x: Tensor) -> Tensor:
        return _march(first, 20, lambda u, k: inverse @ (u + 0.1 * (u - u**3 + x.view(20, LINE)[k])))[4::5]

    return _fit(random, model, 0.5 * _smooth(random, 20, LINE))


def current(random: np.random.Generator) -> Posed:
    inverse, dye = _implicit(2e-4), _smooth(random, LINE)
    return _fit(
        random,
        lambda x: _march(dye, 40, lambda u, _: inverse @ (u - 0.006 * (0.5 + x) * (CENTRAL @ u)))[4::5],
        0.5 * _smooth(random, LINE),
    )


TUNED_ON = (heating, speed, conductivity, bounded_source, burgers, plume)
HELD_OUT = (backward_heat, film, semilinear, scattering, beam, growth, shaker, aquifer, phases, current)
