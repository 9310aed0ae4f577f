"""Heat conduction:

    capacity du/dt = div(k grad u) + source,       k du/dn = flux + convection (ambient - u).

A step is backward Euler, or from the second on BDF2:

    (a M / dt + K + H) u_n = M (b u_(n-1) + c u_(n-2)) / dt + f_n.

A steady state has a = b = c = 0. A conductivity that depends on the temperature is taken at  p u_(n-1) + q u_(n-2),
so each step stays linear. The matrices are symmetric, and the adjoint takes the same steps backwards.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from lgf_fem.backends.assembled.assembly import Assembler, CellMatrices, Pattern
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.assembled.solver.linear import LinearSystem
from lgf_fem.backends.assembled.solver.matrix import Product, SymmetricMatrix
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.heat.conditions import Conditions
from lgf_fem.problems.heat.fluxes import FluxSensors
from lgf_fem.problems.heat.law import ConductivityLaw
from lgf_fem.problems.heat.settings import ByTemperature, Heat
from lgf_fem.problems.inverse.products import ProductSum
from lgf_fem.problems.inverse.sensors import Sensors, observer_for
from lgf_fem.problems.inverse.signals import at_start
from lgf_fem.problems.inverse.time_stepping import State, TimeStepper
from lgf_fem.problems.inverse.unknowns.joint import Values

TOLERANCE = 1e-9
# A steady state whose conductivity depends on it is iterated to this relative change, at most so often.
FIXED_POINT_TOLERANCE = 1e-10
MAX_ITERATIONS = 300


@dataclass(frozen=True)
class Scheme:
    """The coefficients of the module's formula: `lead` is a, `memory` is (b, c), and `guess` is (p, q)."""

    lead: float
    memory: tuple[float, float]
    guess: tuple[float, float]


STEADY = Scheme(0, (0, 0), (0, 0))
EULER = Scheme(1, (1, 0), (1, 0))
BDF2 = Scheme(1.5, (2, -0.5), (2, -1))


class HeatStepper(TimeStepper):
    """A state is u_n, u_(n-1), and under a `law` the cell temperatures that step n took its conductivity at."""

    name = "temperature"

    def __init__(
        self,
        settings: Heat,
        regions: Regions,
        solver: SolverSettings,
        times: Array,
        order: int,
        known: Values,
        labels: list[str],
    ) -> None:
        """`known` has the conductivity and the capacity, unless they are unknown."""
        self.mesh = mesh = regions.mesh
        self.times, self.order, self.known, self.shots = times, order, known, [""]
        self.starts_steady = len(times) == 1 or settings.initial == "steady"
        # A study without sensors is the paper's benchmark, whose scheme takes a formula at the end of each step.
        averages = bool(settings.sensors)
        self.conditions = Conditions(
            settings.boundaries, settings.sources, regions, times, settings.sides, order, averages_formulas=averages
        )
        if self.starts_steady:
            self.conditions.require_anchored()
        self.films_vary = any(film.signal.varies for film, _ in self.conditions.films)
        # Whether any fixed temperature differs from 0, and so must be lifted to the right-hand side.
        self.lifts = any(term.signal.low or getattr(term.signal, "high", 1) for term in self.conditions.prescribed)
        table = settings.conductivity
        self.law = ConductivityLaw(mesh, table.temperatures) if isinstance(table, ByTemperature) else None
        start = 0.0 if self.starts_steady else settings.initial or 0.0
        self.initial = at_start(start, mesh.points[: mesh.owned], mesh, "problem.initial")
        self._assemble(solver)
        self.observer = observer = observer_for(settings, mesh, labels)
        self.column_count, self.reads_nodes = observer.column_count, not settings.sensors
        has_fluxes = settings.is_flux.any()
        self.fluxes = FluxSensors(settings, mesh, observer) if has_fluxes and isinstance(observer, Sensors) else None
        self.vectors_per_state = order + (self.law is not None) * mesh.cell_count / mesh.ranks.sum(mesh.owned)
        self.allot(settings.memory_limit)

    def _assemble(self, solver: SolverSettings) -> None:
        mesh, pattern = self.mesh, Pattern(self.mesh)
        self.pairs, self.diagonal = pattern.pairs, pattern.pairs.diagonal()[: mesh.owned]
        u, v = ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)
        self.cell_stiffness = CellMatrices(mesh, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.stiffness = Assembler(pattern, self.cell_stiffness)
        self.mass = Assembler(pattern, CellMatrices(mesh, u * v * ufl.dx))
        self.norm = Product.of(self.pairs, self.mass(np.ones(len(mesh.cells))))
        reused = len(self.times) > 1
        self.system = LinearSystem(mesh, self.pairs, self.conditions.fixed, solver, TOLERANCE, reused=reused)
        self.matrix, self.mass_matrix = SymmetricMatrix(self.pairs, 1), SymmetricMatrix(self.pairs, 1)
        self.apply_matrix, self.apply_mass = Product(self.matrix.petsc), Product(self.mass_matrix.petsc)
        self.mass_entries: Array | None = None

    def scheme_of(self, step: int) -> Scheme:
        return STEADY if not 0 < step < len(self.times) else EULER if step == 1 or self.order == 1 else BDF2

    def prepare(self, values: Values) -> None:
        self.unknown, values = set(values), self.known | values
        self.conditions.set_unknowns(values)
        if self.mass_entries is None or "capacity" in self.unknown:
            self.mass_entries = self.mass(values["capacity"] / (self.times[1] if len(self.times) > 1 else np.inf))
            self.mass_matrix.fill(self.mass_entries)
        self.conductivity = values["conductivity"]
        if self.law is None:
            self.conductance = self.stiffness(self.conductivity)
        else:
            self.law.values = self.conductivity
        self.factored: tuple[float, int] | None = None

    def factor(self, step: int, means: Array | None = None) -> None:
        """Unless the matrix is that of the step before."""
        lead = self.scheme_of(step).lead
        if self.law is not None and means is not None:
            self.conductance = self.stiffness(self.law(means))
        elif self.factored == (lead, step * self.films_vary):
            return
        assert self.mass_entries is not None
        self.factored = (lead, step * self.films_vary)
        values = self.conductance + lead * self.mass_entries
        values[self.diagonal, 0] += self.conditions.exchange(step)
        if self.lifts:
            self.matrix.fill(values)
        self.system.set_matrix(values)

    def _solve(self, step: int, load: Array, guess: Array) -> Array:
        if not self.lifts:
            return self.system.solve(load, guess)
        prescribed = self.conditions.temperatures(step)
        return prescribed + self.system.solve(load - self.apply_matrix(prescribed), guess * self.system.free)

    def settle(self, improve: Callable[[Array], Array], state: Array) -> Array:
        """Picard iteration, relaxed when it stalls. Without a law, the fixed point is reached at once."""
        if self.law is None:
            return improve(state)
        ranks, relaxation, last = self.mesh.ranks, 1.0, np.inf
        for _ in range(MAX_ITERATIONS):
            better = improve(state)
            change = ranks.norm(better - state)
            if change <= max(FIXED_POINT_TOLERANCE, self.system.iterative * 1e-7) * ranks.norm(better):
                return better
            relaxation, last = max(relaxation / (2 if change > 0.9 * last else 1), 0.125), change
            state = state + relaxation * (better - state)
        raise SolveError("the steady state does not settle, since the conductivity changes too steeply.")

    def first(self) -> State:
        def improve(state: Array) -> Array:
            self.factor(0, self.law.means(state) if self.law else None)
            return self._solve(0, self.conditions.load(0), state)

        state = self.initial * self.system.free + self.conditions.temperatures(0)
        state = self.settle(improve, state) if self.starts_steady else state
        return (state,) * self.order + ((self.law.means(state),) if self.law else ())

    def advance(self, shot: int, step: int, state: State) -> State:
        scheme, now, before = self.scheme_of(step + 1), state[0], state[self.order - 1]
        means = self.law.means(_combined(scheme.guess, now, before)) if self.law else None
        self.factor(step + 1, means)
        load = self.apply_mass(_combined(scheme.memory, now, before)) + self.conditions.load(step + 1)
        return (self._solve(step + 1, load, now), now)[: self.order] + (() if means is None else (means,))

    def read(self, state: State) -> Array:
        row = self.observer.read(state[0])
        if self.fluxes is None:
            return row
        conductivity = self.law(self.law.means(state[0])) if self.law else self.conductivity
        return np.where(self.fluxes.is_flux, self.fluxes.read(state[0], conductivity), row)

    def gradient(self, states: Iterator[tuple[int, State]], seeds: Array) -> Values:
        adjoint = _Adjoint(self)
        for step, state in states:
            adjoint.step(step, state, seeds[step])
        return adjoint.gradient()


def _combined(factors: tuple[float, float], first: Array, second: Array) -> Array:
    return first if factors == (1, 0) else factors[0] * first + factors[1] * second


class _Adjoint:
    """The adjoint w of one simulation, and the sums that make its gradient.

    By conductivity it is  - sum of w_n . K' u_n,  and by capacity
    - sum of (a w_n - b w_(n+1) - c w_(n+2)) . M' u_n / dt.
    """

    def __init__(self, stepper: HeatStepper) -> None:
        self.stepper, mesh = stepper, stepper.mesh
        # For the next two steps: w, and what the step's conductivity adds to the derivative by its temperatures.
        self.later: tuple[Array, Array] = (np.zeros(mesh.owned),) * 2
        self.by_temperatures: tuple[Array, Array] = self.later
        self.by_stiffness = ProductSum(mesh, stepper.pairs, stepper.stiffness)
        self.by_mass = ProductSum(mesh, stepper.pairs, stepper.mass) if "capacity" in stepper.unknown else None
        # By cell, or under a law by knot.
        self.by_conductivity = np.zeros(len(stepper.conductivity))

    def step(self, step: int, state: State, row: Array) -> None:
        stepper, temperature, law = self.stepper, state[0], self.stepper.law
        one, two = stepper.scheme_of(step + 1), stepper.scheme_of(step + 2)
        remembered = _combined((one.memory[0], two.memory[1]), *self.later)
        load = stepper.apply_mass(remembered) + self._from_readings(temperature, row)
        if law is not None:
            load += _combined((one.guess[0], two.guess[1]), *self.by_temperatures)
        adjoint: Array = np.zeros_like(load)
        by_temperature = adjoint
        if step > 0 or stepper.starts_steady:
            stepper.factor(step, state[-1] if law else None)
            adjoint = self._solve(step, state, load)
            stepper.conditions.add_adjoint(step, adjoint, temperature)
            if law is not None:
                by_cell = self._by_cell(adjoint, temperature)
                self.by_conductivity += law.to_knots(state[-1], by_cell)
                by_temperature = law.to_nodes(state[-1], by_cell)
            elif "conductivity" in stepper.unknown:
                self.by_stiffness.add(adjoint, temperature)
        if self.by_mass is not None:
            self.by_mass.add(stepper.scheme_of(step).lead * adjoint - remembered, temperature)
        self.later, self.by_temperatures = (adjoint, self.later[0]), (by_temperature, self.by_temperatures[0])

    def _by_cell(self, adjoint: Array, temperature: Array) -> Array:
        return -self.stepper.cell_stiffness.products(*map(self.stepper.mesh.with_ghosts, (adjoint, temperature)))

    def _solve(self, step: int, state: State, load: Array) -> Array:
        stepper, law = self.stepper, self.stepper.law
        if step > 0 or law is None:
            return stepper.system.solve(load, self.later[0])
        # A steady state has its conductivity from itself.
        return stepper.settle(
            lambda w: stepper.system.solve(load + law.to_nodes(state[-1], self._by_cell(w, state[0])), w), self.later[0]
        )

    def _from_readings(self, temperature: Array, row: Array) -> Array:
        """The derivative by the state. A flux depends on the conductivity too, which is added up here."""
        stepper, fluxes, law = self.stepper, self.stepper.fluxes, self.stepper.law
        if fluxes is None:
            return stepper.observer.spread(row)
        load, by_cell = stepper.observer.spread(row * ~fluxes.is_flux), fluxes.by_conductivity(row, temperature)
        if law is None:
            self.by_conductivity += by_cell
            return load + fluxes.spread(row, stepper.conductivity)
        means = law.means(temperature)
        self.by_conductivity += law.to_knots(means, by_cell)
        return load + fluxes.spread(row, law(means)) + law.to_nodes(means, by_cell)

    def gradient(self) -> Values:
        stepper, found = self.stepper, self.stepper.conditions.gradient()
        if "conductivity" in stepper.unknown and stepper.law is not None:
            found["conductivity"] = stepper.mesh.ranks.add(self.by_conductivity)
        elif "conductivity" in stepper.unknown:
            found["conductivity"] = self.by_conductivity - self.by_stiffness.derivative()
        if self.by_mass is not None:
            found["capacity"] = -self.by_mass.derivative() / stepper.times[1]
        return found
