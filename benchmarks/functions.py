"""Small problems on which a forecast can go wrong. Each takes a seed, and gives a case."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.special import expit, logsumexp, softmax

import lgf_fem as lgf


@dataclass(frozen=True)
class Case:
    f: Callable[..., Any]
    start: np.ndarray
    optimizer: Any
    epochs: int = 500
    bounds: Any = None
    # With a generator as its second argument, f is noisy.
    noisy: bool = False


def _matrix(random: Generator, size: int, condition: float) -> np.ndarray:
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    return basis * np.geomspace(1 / condition, 1, size) @ basis.T


def quadratic(random: Generator, size: int, condition: float, optimizer: Any, bounds: Any = None) -> Case:
    matrix, centre = _matrix(random, size, condition), random.normal(size=size)

    def f(x: np.ndarray) -> Any:
        return (x - centre) @ matrix @ (x - centre) / 2, matrix @ (x - centre)

    return Case(f, random.normal(size=size), optimizer, bounds=bounds)


def rosenbrock(random: Generator, size: int, optimizer: Any, bounds: Any = None) -> Case:
    def f(x: np.ndarray) -> Any:
        return (rosen(x), rosen_der(x), rosen_hess(x)) if optimizer.family == "newton" else (rosen(x), rosen_der(x))

    start = random.uniform(-1, 1, size)
    return Case(f, start**2 * [1, -1] if optimizer.family == "newton" else start, optimizer, 1000, bounds)


def logistic(random: Generator, optimizer: Any, batch: int | None = None) -> Case:
    data = random.normal(size=(400, 30)) * np.geomspace(0.05, 2, 30)
    data *= np.sign(data @ random.normal(size=30) + random.normal(size=400))[:, None]

    def f(x: np.ndarray, noise: Generator | None = None) -> Any:
        rows = data if noise is None else data[noise.choice(400, batch)]
        margins, ridge = rows @ x, 1e-4
        value = np.logaddexp(0, -margins).mean() + ridge * x @ x / 2
        gradient = -expit(-margins) @ rows / len(rows) + ridge * x
        if optimizer.family != "newton":
            return value, gradient
        return value, gradient, rows.T * expit(margins) * expit(-margins) @ rows / 400 + ridge * np.eye(30)

    return Case(f, 0.1 * random.normal(size=30), optimizer, noisy=batch is not None)


def saddle(random: Generator, optimizer: Any) -> Case:
    """Double wells, started next to the saddle between them."""
    signs = np.r_[-np.geomspace(0.02, 1, 5), np.geomspace(0.02, 1, 5)]
    start = random.normal(size=10) * np.where(signs < 0, 1e-4, 1)
    return Case(lambda x: (signs @ x**2 / 2 + np.sum(x**4) / 4, signs * x + x**3), start, optimizer)


def factors(random: Generator, optimizer: Any) -> Case:
    """A matrix of rank 3 from its factor, started near the saddle at zero."""
    factor = random.normal(size=(12, 3)) * [1, 0.4, 0.15]

    def f(x: np.ndarray) -> Any:
        error = x @ x.T - factor @ factor.T
        return np.sum(error**2) / 4, error @ x

    return Case(f, 1e-2 * random.normal(size=(12, 3)), optimizer)


def robust(random: Generator, kind: str, optimizer: Any) -> Case:
    """Regressions with kinks."""
    data = random.normal(size=(60, 15)) * np.geomspace(0.2, 1, 15)
    target = data @ (random.normal(size=15) * (random.random(15) < 0.5)) + 0.2 * random.normal(size=60)

    def f(x: np.ndarray) -> Any:
        error = data @ x - target
        if kind == "absolute":
            return np.abs(error).mean(), np.sign(error) @ data / 60
        if kind == "lasso":
            return error @ error / 120 + 0.05 * np.abs(x).sum(), error @ data / 60 + 0.05 * np.sign(x)
        if kind == "hinge":
            short = np.maximum(1 - np.sign(target) * (data @ x), 0)
            return short.mean() + 0.005 * x @ x, -(np.sign(target) * (short > 0)) @ data / 60 + 0.01 * x
        if kind == "largest":
            worst = np.abs(error).argmax()
            return abs(error[worst]), np.sign(error[worst]) * data[worst]
        both = 10 * np.r_[error, -error]
        return logsumexp(both) / 10, softmax(both) @ np.r_[data, -data]

    return Case(f, random.normal(size=15), optimizer)


def network(random: Generator, relu: bool, optimizer: Any, batch: int | None = None) -> Case:
    """A regression with one hidden layer of 16."""
    data = np.c_[random.uniform(-2, 2, (200, 2)), np.ones(200)]
    target = np.sin(2 * data[:, 0]) * np.cos(data[:, 1]) + 0.05 * random.normal(size=200)

    def f(x: np.ndarray, noise: Generator | None = None) -> Any:
        rows = slice(None) if noise is None else noise.choice(200, batch)
        hidden = np.maximum(data[rows] @ x[:3], 0) if relu else np.tanh(data[rows] @ x[:3])
        error = hidden @ x[3] - target[rows]
        inner = error[:, None] * x[3] * (hidden > 0 if relu else 1 - hidden**2)
        return np.mean(error**2) / 2, np.r_[data[rows].T @ inner, [error @ hidden]] / len(error)

    return Case(f, 0.5 * random.normal(size=(4, 16)), optimizer, 1000, noisy=batch is not None)


def noisy_quadratic(random: Generator, optimizer: Any, size: float) -> Case:
    matrix = _matrix(random, 20, 300)

    def f(x: np.ndarray, noise: Generator | None = None) -> Any:
        shake = np.zeros(21) if noise is None else size * noise.normal(size=21)
        return x @ matrix @ x / 2 + shake[20], matrix @ x + shake[:20]

    return Case(f, 3 * random.normal(size=20), optimizer, 1000, noisy=True)


def power(random: Generator, optimizer: Any) -> Case:
    """A minimum without curvature."""
    matrix = _matrix(random, 8, 10)

    def f(x: np.ndarray) -> Any:
        y = matrix @ x
        return np.sum(y**4) / 4, matrix @ y**3, 3 * matrix * y**2 @ matrix

    return Case(f, random.normal(size=8), optimizer, 200)


Descent, Adam, Newton = lgf.GradientDescent, lgf.Adam, lgf.Newton
PROBLEMS: dict[str, Callable[[Generator], Case]] = {
    "quadratic 1e4, descent": partial(quadratic, size=50, condition=1e4, optimizer=Descent(1.0)),
    "quadratic 1e6, Adam": partial(quadratic, size=200, condition=1e6, optimizer=Adam(0.05)),
    "quadratic 10, descent at its best rate": partial(quadratic, size=100, condition=10, optimizer=Descent(1.8)),
    "Rosenbrock 2, descent": partial(rosenbrock, size=2, optimizer=Descent(1e-3)),
    "Rosenbrock 2, Newton": partial(rosenbrock, size=2, optimizer=Newton(0.2)),
    "Rosenbrock 3, Adam": partial(rosenbrock, size=3, optimizer=Adam(0.02)),
    "logistic, descent": partial(logistic, optimizer=Descent(1.0)),
    "logistic, Adam": partial(logistic, optimizer=Adam(0.05)),
    "logistic, Newton": partial(logistic, optimizer=Newton(0.3)),
    "saddle, descent": partial(saddle, optimizer=Descent(0.1)),
    "matrix factors, Adam": partial(factors, optimizer=Adam(0.02)),
    "matrix factors, descent": partial(factors, optimizer=Descent(0.02)),
    "absolute errors, descent": partial(robust, kind="absolute", optimizer=Descent(0.05)),
    "lasso, Adam": partial(robust, kind="lasso", optimizer=Adam(0.02)),
    "hinge, Adam": partial(robust, kind="hinge", optimizer=Adam(0.02)),
    "largest error, Adam": partial(robust, kind="largest", optimizer=Adam(0.01)),
    "bounded quadratic, descent": partial(
        quadratic, size=60, condition=1e3, optimizer=Descent(1.0), bounds=(-0.5, 0.5)
    ),
    "bounded Rosenbrock, descent": partial(rosenbrock, size=3, optimizer=Descent(1e-3), bounds=(-0.5, 0.6)),
    "tanh network, Adam": partial(network, relu=False, optimizer=Adam(0.01)),
    "ReLU network, Adam": partial(network, relu=True, optimizer=Adam(0.01)),
    "tanh network, descent": partial(network, relu=False, optimizer=Descent(0.1)),
    "noisy quadratic, descent": partial(noisy_quadratic, optimizer=Descent(0.3), size=0.02),
    "mini-batch network, Adam": partial(network, relu=False, optimizer=Adam(0.005), batch=32),
    "mini-batch logistic, descent": partial(logistic, optimizer=Descent(0.1), batch=32),
    "quartic, Newton": partial(power, optimizer=Newton(0.15)),
    "bounded quadratic, Adam": partial(quadratic, size=60, condition=1e2, optimizer=Adam(0.02), bounds=(0, None)),
    "smoothed largest error, descent": partial(robust, kind="smooth", optimizer=Descent(0.02)),
}
# Every third problem was set aside before the flow's constants were chosen.
HELD_OUT = list(PROBLEMS)[2::3]
