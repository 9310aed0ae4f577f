"""The learned gradient flow as Norman, Rowan, Maute and Doostan publish it (arXiv:2602.13513).

Take K true steps, fit  da/dt = coefficients @ library(a)  to them, integrate to epoch M, and start again.
For Adam the gradient is fitted, and the moments follow Adam's own differential equation.
"""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from lgf_fem.core.errors import ForecastWarning, InputError, require_count, require_torch, suggest
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.equations import MAX_NUMBERS, FittedEquation
from lgf_fem.optim.flow import basis
from lgf_fem.optim.flow.library import Polynomials, count_terms
from lgf_fem.optim.flow.policy import Flow, Situation
from lgf_fem.optim.flow.scheduled import derivatives
from lgf_fem.optim.flow.scheduled.integrate import ADAPTIVE, FIXED, Dropped, integrate, shown_epochs
from lgf_fem.optim.flow.scheduled.regression import stlsq
from lgf_fem.optim.optimizers.adam import Adam
from lgf_fem.optim.optimizers.momentum import Momentum
from lgf_fem.optim.records import Forecast, Iterate, Sample, rounding
from lgf_fem.optim.serialization import storable

# The most coefficients (terms times variables) that a library may have: 200 MB on each rank.
MAX_COEFFICIENTS = 25_000_000
# A forecast may move this many times as fast as the fastest true step that it was fitted to.
MAX_SPEEDUP = 20.0
# For Adam, the learned gradient may on average be this many times the largest that it was fitted to.
MAX_STEEPNESS = 2.0


@storable
@dataclass
class Cycle:
    """The true steps since the last forecast."""

    samples: list[Sample] = field(default_factory=list)
    # The highest objective of those that the last forecast was fitted to.
    highest: float = 0.0


@dataclass(frozen=True)
class _Coordinates:
    """The space in which the dynamics are fitted. `project` gives every rank the whole state in it."""

    size: int
    project: Callable[[Array], Array]
    lift: Callable[[Array], Array]


@dataclass(frozen=True)
class Scheduled(Flow[Cycle]):
    """Forecast on a fixed schedule, and keep every forecast at which the objective is finite.

    With OC and MMA, which the paper does not treat, a forecast must not be worse than its start.

    Args:
        history: K, the true steps of each cycle.
        interval: M, the epochs of each cycle. M = K is the base optimizer.
        order: P, the total order of the polynomial library.
        rank: r, the number of SVD modes to fit in. None fits in all variables, on every rank.
        derivative: "forward", "second" or "fourth" (finite differences), "tracked" (the optimizer's own
            updates) or "weak". Adam's gradients are always tracked.
        alpha, threshold, normalize, max_iter, unbias: the settings of STLSQ.
        method: the torchdiffeq integrator.
    """

    history: int
    interval: int
    order: int = 1
    rank: int | None = None
    _: KW_ONLY
    derivative: derivatives.Scheme = "second"
    alpha: float = 1e-6
    threshold: float = 1e-8
    normalize: bool = True
    max_iter: int = 20
    unbias: bool = True
    method: str = "dopri5"

    def __post_init__(self) -> None:
        for name, choices in (("derivative", derivatives.MIN_STEPS), ("method", ADAPTIVE + FIXED)):
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")
        min_history = 1 if self.history == self.interval else derivatives.MIN_STEPS[self.derivative]
        require_count("history", self.history, min_history)
        require_count("interval, which includes the history,", self.interval, self.history)
        require_count("order", self.order, 0)
        require_count("max_iter", self.max_iter, 1)
        if self.rank is not None:
            require_count("rank", self.rank, 1)
        if not (0 <= self.alpha < np.inf and 0 <= self.threshold < np.inf):
            raise InputError("alpha and threshold must be finite and not negative.")

    def start(self, domain: Domain, owned: int) -> Cycle:
        require_torch("The scheduled flow", "torchdiffeq")
        size = int(domain.ranks.sum(owned))
        if self.rank is not None:
            size = min(size, self.rank, self.history + 1)
        terms = count_terms(size, self.order)
        if self.interval > self.history and terms * max(size, self.history) > MAX_COEFFICIENTS:
            raise InputError(
                f"A library of order {self.order} in {size:,} variables exceeds the limit of "
                f"{MAX_COEFFICIENTS:,} coefficients. Set rank to fit in a few modes, such as rank = 3."
            )
        return Cycle()

    def observe(self, memory: Cycle, situation: Situation) -> None:
        memory.samples.append(situation.current)

    def judge(self, memory: Cycle, situation: Situation, forecast: Forecast, check: Sample | None) -> bool:
        if check is None:
            _warn(situation, "left the problem's domain")
            return False
        # The paths of OC and MMA swing about their end, and a fit to that would undo their progress for ever.
        current = situation.current
        is_higher = check.objective > current.objective + rounding(current.objective)
        is_undone = is_higher and check.violation >= current.violation and situation.optimizer.family == "design"
        # With momentum the path is of second order, and so a fit of first order can run away.
        if is_undone or (isinstance(situation.optimizer, Momentum) and check.objective > memory.highest):
            _warn(situation, "raised the objective")
            return False
        return True

    def propose(self, memory: Cycle, situation: Situation) -> Forecast | None:
        if len(memory.samples) < self.history:
            return None
        samples, memory.samples = memory.samples, []
        memory.highest = max(sample.objective for sample in samples)
        horizon = min(self.interval - self.history, situation.epochs_left)
        domain, start = situation.domain, situation.next_iterate
        fastest = max(domain.ranks.norm(sample.update) for sample in samples)
        if horizon <= 0 or fastest == 0:
            return None
        path = np.array([*(sample.x for sample in samples), start.x])
        coordinates = self._coordinates(path, domain.ranks)
        follow = self._follow_gradients if isinstance(situation.optimizer, Adam) else self._follow_path
        try:
            with np.errstate(all="ignore"):
                end, equation = follow(samples, path, coordinates, situation, horizon)
            if not domain.ranks.norm(end.x - start.x) <= MAX_SPEEDUP * horizon * fastest:
                raise Dropped("ran away from the path that it was fitted to")
        except Dropped as reason:
            _warn(situation, str(reason))
            return None
        size, variables = coordinates.size, int(domain.ranks.sum(len(start.x)))
        end, equation = replace(end, x=domain.project(end.x)), replace(equation, variables=variables)
        if size * variables <= MAX_NUMBERS:
            equation = replace(equation, basis=coordinates.lift(np.eye(size)), ends=np.array([start.x, end.x]))
        return Forecast(end, horizon, size, model="scheduled", equation=equation)

    def _coordinates(self, path: Array, ranks: Ranks) -> _Coordinates:
        if self.rank is not None:
            modes = basis.reduce(path, ranks, rank=self.rank).modes
            return _Coordinates(len(modes), lambda x: ranks.add(x @ modes.T), lambda y: y @ modes)
        ends = np.cumsum([0, *ranks.collect(path.shape[1])])
        return _Coordinates(
            int(ends[-1]),
            lambda x: np.concatenate(ranks.collect(x), axis=-1),
            lambda y: y[..., ends[ranks.rank] : ends[ranks.rank + 1]],
        )

    def _fit(self, states: Array, weights: Array, targets: Array) -> tuple[Array, Callable[[Array], Array]]:
        library = Polynomials(states.shape[1], self.order)
        terms = weights @ library(states)
        if not (np.abs(terms).max() < 1e150 and np.abs(targets).max() < 1e150):
            raise Dropped("overflowed")
        settings = {name: getattr(self, name) for name in ("alpha", "threshold", "normalize", "max_iter", "unbias")}
        coefficients = stlsq(terms, targets, **settings)
        return coefficients, lambda state: coefficients @ library(state)

    def _follow_path(
        self, samples: list[Sample], path: Array, space: _Coordinates, situation: Situation, horizon: int
    ) -> tuple[Iterate, FittedEquation]:
        start, time_step = situation.next_iterate, situation.optimizer.time_step
        states = space.project(path)
        differences, weights = derivatives.operators(self.derivative, len(path), time_step)
        if self.derivative == "tracked":
            rates = space.project(np.array([sample.update for sample in samples])) / time_step
        else:
            rates = differences @ (states - states[-1])
        coefficients, model = self._fit(states, weights, rates)
        # No finer than the rounding of the states, which the integrator would chase for ever.
        scale = np.full(space.size, max(np.abs(rates).max() * time_step, 1e-7 * np.abs(states).max()))
        epochs = shown_epochs(horizon, space.size)
        trajectory = integrate(lambda _, y: time_step * model(y), states[-1], scale, epochs, self.method, Ranks())
        equation = FittedEquation(self.order, False, time_step, coefficients, states, start.epoch + epochs, trajectory)
        # Adding the change keeps the part of the design that lies outside the basis.
        return Iterate(
            start.x + space.lift(trajectory[-1] - states[-1]), start.epoch + horizon, start.moments
        ), equation

    def _follow_gradients(
        self, samples: list[Sample], path: Array, space: _Coordinates, situation: Situation, horizon: int
    ) -> tuple[Iterate, FittedEquation]:
        optimizer, domain, start = situation.optimizer, situation.domain, situation.next_iterate
        assert isinstance(optimizer, Adam)
        gradients = np.array([domain.riesz(one.x, domain.along_volume(one.x, one.gradient)) for one in samples])
        # A variable that presses on its bound keeps its gradient, which in the modes would push all the others.
        held = domain.free_gradient(start.x, gradients[-1]) != gradients[-1]
        pressing, gradients = gradients[-1] * held, gradients * ~held
        states = space.project(path)
        coefficients, model = self._fit(states[:-1], np.eye(len(samples)), space.project(gradients))
        count = start.moments["count"]

        def rate(epoch: float, state: Array) -> Array:
            x, mean, square = np.split(state, 3)
            gradient = np.where(held, pressing, space.lift(model(space.project(domain.clip(x)))))
            velocity = -domain.free_gradient(x, -optimizer.velocity(mean, square, count + epoch) - optimizer.decay(x))
            return np.concatenate([velocity, *optimizer.moment_rates(gradient, mean, square, domain)])

        state = np.array([start.x, start.moments["mean"], start.moments["square"]])
        sizes = [np.diff(path, axis=0), gradients, state[2]]
        scale = np.repeat([100 * domain.ranks.max(np.abs(size)) or 1.0 for size in sizes], len(start.x))
        epochs = shown_epochs(horizon, domain.ranks.sum(state.size))
        passed = np.split(integrate(rate, state.ravel(), scale, epochs, self.method, domain.ranks), 3, axis=1)
        x, mean, square = (part[-1].copy() for part in passed)
        # Adam's speed is bounded, so a gradient that runs away shows only in `square`, where it stalls later steps.
        _, growth = optimizer.moment_rates(MAX_STEEPNESS * np.abs(gradients).max(axis=0), mean, 0.0, domain)
        if domain.ranks.sum((square - state[2] - horizon * growth) * ~held) > 0:
            raise Dropped("ran away from the gradients that it was fitted to")
        moments = {"mean": mean, "square": np.maximum(square, 0.0), "count": count + horizon}
        trajectory, time_step = space.project(passed[0]), optimizer.time_step
        equation = FittedEquation(self.order, True, time_step, coefficients, states, start.epoch + epochs, trajectory)
        return Iterate(x, start.epoch + horizon, moments), equation


def _warn(situation: Situation, reason: str) -> None:
    if situation.domain.ranks.rank == 0:
        warnings.warn(
            f"The forecast from epoch {situation.next_iterate.epoch} {reason}, and was dropped. "
            "A shorter interval or a lower rank makes this less likely.",
            ForecastWarning,
            stacklevel=2,
        )
