"""Three of our studies in pyMOTO, with the same cells, filter radius and interpolations, and as sharp a projection.

Each gives a network whose responses are in negative null form, and a way to read the true objective and violation.
The 2D ones are factored by CHOLMOD, which pyMOTO takes from CVXOPT.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymoto as pym
from scipy.optimize import brentq


class Projection(pym.Module):
    beta = 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        middle, end = np.tanh(self.beta * (x - 0.5)), np.tanh(self.beta / 2)
        self.slope = self.beta * (1 - middle**2) / (2 * end)
        return (1 + middle / end).clip(1e-9, None) / 2

    def _sensitivity(self, seed: np.ndarray) -> np.ndarray:
        return seed * self.slope


class QuickMMA(pym.MMA):
    """pyMOTO's interior-point method stalls for seconds a step here. One constraint needs only a root of the dual."""

    @staticmethod
    def subsolv(_tolerance: float, *arrays: np.ndarray, **_start: np.ndarray) -> tuple[Any, ...]:
        low, high, least, most, rising, falling, _, _, bounds, costs, weights = arrays

        def design(price: float) -> np.ndarray:
            up, down = np.sqrt(rising[0] + price * rising[1]), np.sqrt(falling[0] + price * falling[1])
            return np.clip((up * low + down * high) / (up + down), least, most)

        def excess(logarithm: float) -> float:
            x, slack = design(np.exp(logarithm)), max(np.exp(logarithm) - costs[0], 0.0) / weights[0]
            return np.sum(rising[1] / (high - x) + falling[1] / (x - low)) - bounds[0] - slack

        price = 0.0 if excess(-20.0) <= 0 else np.exp(brentq(excess, -20.0, 40.0, xtol=1e-6))
        return design(price), *[None] * 8


@dataclass
class Case:
    variables: Any
    responses: list[Any]
    projection: Projection
    density: Any
    read: Callable[[], tuple[float, float]]


def _formula(text: str, *signals: Any) -> Any:
    return pym.MathExpression(text)(*signals)


def stress() -> Case:
    """The L-bracket, under a 12-norm that is scaled to the peak."""
    domain, projection = pym.VoxelDomain(100, 100, unitx=0.01, unity=0.01), Projection()
    void, loaded = domain.elements[40:, 40:].ravel(), domain.nodes[100, 34:41].ravel()
    force = np.zeros(2 * domain.nnodes)
    force[2 * loaded + 1] = -2 * np.r_[0.5, np.ones(5), 0.5] / 6
    held = (2 * domain.nodes[:, 100].ravel()[:, None] + np.arange(2)).ravel()
    material = {"e_modulus": 7e4, "poisson_ratio": 0.25, "plane": "stress"}
    x = pym.Signal("x", state=np.ones(domain.nel))
    smooth = pym.DensityFilter(domain, radius=3.0)(x)
    density = pym.SetValue(void, 1e-9)(projection(smooth))
    matrix = pym.AssembleStiffness(domain, bc=held, **material)(_formula("1e-9 + inp0^3", density))
    tensors = pym.Stress(domain, **material)(pym.LinSolve(symmetric=True, positive_definite=True)(matrix, force))
    # pyMOTO gives twice the shear stress.
    form = np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 3 / 4]])
    squares = pym.EinSum("ie,ij,je->e")(tensors, form, tensors)
    relaxed = _formula("sqrt(inp0 * inp1 + 1e-12) / 100", squares, density)
    norm = pym.PNorm(p=12, scaling=pym.AggScaling("max", damping=0.5))(relaxed)
    volume = pym.EinSum("i->")(density)
    responses = [_formula("inp0 / 100", volume), _formula("10 * (inp0 - 1)", norm)]
    return Case(x, responses, projection, density, lambda: (volume.state / domain.nel, relaxed.state.max() - 1))


def frequency() -> Case:
    """The pinned beam, by a norm of its lowest three frequencies."""
    domain, projection = pym.VoxelDomain(160, 20, unitx=0.05, unity=0.05), Projection()
    held = (2 * domain.nodes[[0, 160], 10].ravel()[:, None] + np.arange(2)).ravel()
    x = pym.Signal("x", state=np.full(domain.nel, 0.5))
    density = projection(pym.DensityFilter(domain, radius=2.0)(x))
    moduli, masses = _formula("1e-9 + inp0^3", density), _formula("inp0^7 / (inp0^6 + 1e-6)", density)
    matrix = pym.AssembleStiffness(domain, bc=held, e_modulus=1e7, poisson_ratio=0.3, plane="stress")(moduli)
    modes = pym.EigenSolve(hermitian=True, nmodes=3)
    modes.Ainv, modes.do_solve = pym.solvers.SolverSparseCholeskyCVXOPT(), True
    values, _ = modes(matrix, pym.AssembleMass(domain, bc=held, ndof=2)(masses))
    period = pym.PNorm(p=32)(_formula("100 / sqrt(inp0)", values))
    volume = pym.EinSum("i->")(density)
    responses = [_formula("100 * inp0", period), _formula(f"10 * (inp0 / {domain.nel / 2} - 1)", volume)]

    def read() -> tuple[float, float]:
        return -(values.state.min() ** 0.5) / (2 * np.pi), 2 * volume.state / domain.nel - 1

    return Case(x, responses, projection, density, read)


def overhang() -> Case:
    """The reference cantilever, printed upwards, with multigrid."""
    domain, projection = pym.VoxelDomain(48, 24, 24, *[1 / 24] * 3), Projection()
    held = (3 * domain.nodes[0].ravel()[:, None] + np.arange(3)).ravel()
    force = np.zeros(3 * domain.nnodes)
    force[3 * domain.nodes[-1, :, 0] + 2] = -1e-3 * np.r_[0.5, np.ones(23), 0.5]
    levels = [pym.solvers.GeometricMultigrid(domain, smooth_steps=2)]
    for _ in range(2):
        levels.append(pym.solvers.GeometricMultigrid(levels[-1].sub_domain, smooth_steps=2))
        levels[-2].inner_level = levels[-1]
    x = pym.Signal("x", state=np.full(domain.nel, 0.3))
    printed = pym.OverhangFilter(domain, direction=(0, 0, 1), nsampling=4)(pym.DensityFilter(domain, radius=2.4)(x))
    density = projection(printed)
    matrix = pym.AssembleStiffness(domain, bc=held)(_formula("1e-9 + inp0^3", density))
    solver = pym.solvers.CG(preconditioner=levels[0], tol=1e-3)
    compliance = pym.EinSum("i,i->")(
        pym.LinSolve(symmetric=True, positive_definite=True, solver=solver)(matrix, force), force
    )
    volume, allowed = pym.EinSum("i->")(density), 0.12 * domain.nel
    responses = [_formula("10 * log(inp0)", compliance), _formula(f"10 * (inp0 / {allowed} - 1)", volume)]
    return Case(x, responses, projection, density, lambda: (float(compliance.state), volume.state / allowed - 1))


def run(build: Callable[[], Case], steps: int, move: float, beta: float) -> tuple[float, float, float]:
    """The best objective at the full sharpness that is within 1% of its limit, that design's greyness, and its step."""
    with pym.Network() as network:
        case = build()
    optimizer = QuickMMA(case.variables, case.responses, network, move=move, verbosity=0)
    best, x = (np.inf, np.nan, float(steps)), case.variables.state.copy()
    for step in range(steps):
        case.projection.beta = beta ** min(step / (0.8 * steps), 1.0)
        # As ours do, its steps shorten with the sharpness, and then further.
        optimizer.move = move * case.projection.beta**-0.5 * 0.93 ** max(step - 0.8 * steps, 0)
        x = optimizer.step(x=x)[0]
        optimizer.iter += 1
        objective, violation = case.read()
        if case.projection.beta == beta and violation < 0.01 and objective < best[0]:
            best = (float(objective), float(4 * np.mean(case.density.state * (1 - case.density.state))), step + 1.0)
    return best
