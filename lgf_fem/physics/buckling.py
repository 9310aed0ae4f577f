"""Linear buckling of a design:  A(density, u) x = m K(density) x,  where 1 / m is the factor on the load.

A is the softening by the stress of a load case. For a mode with an energy of 1 (Ferrari and Sigmund, 2019),

    dm = x . dA x - m x . dK x + what  x . A x  gains through the state u.

One adjoint solve serves a weighted sum of modes. Every family of the whole part's modes is searched, each with a
stiffness of its own. Modes that are far from mattering are only looked at again once they may have come near.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lgf_fem.backends.lobpcg import Eigenpairs, Pencil, largest
from lgf_fem.backends.stopping import REDUCTION
from lgf_fem.core.ranks import Array
from lgf_fem.physics.equilibrium import TOLERANCE, Equilibrium, States
from lgf_fem.physics.families import Family, families
from lgf_fem.physics.free_body import FreeBody, MeanAxes
from lgf_fem.physics.interpolation import stress_share
from lgf_fem.physics.modes import BucklingModes, waves
from lgf_fem.physics.response_value import Partials

# An adjoint state only steers, so it may have this many times the error of a state.
ADJOINT_SLACK = 30.0


@dataclass(frozen=True)
class BucklingSearch:
    # A mode matters if its m is above this share of the largest.
    relevant: float = 0.7
    # So many more are followed than matter, up to a bound. At every so many solves, a new shape replaces the last.
    spare: int = 2
    max_modes: int = 16
    renewal: int = 7
    # At the usual tolerance, the modes below this share of the largest m take turns, each at one in so many solves.
    leading: float = 0.93
    turns: int = 3
    # New shapes are made of waves with these radians across the mesh, in turn.
    radians: tuple[float, ...] = (4.0, 12.0, 36.0)
    # A search without a start begins with so many shapes.
    first_modes: int = 4
    # The first mode's residual, over its m and the root of the solver's tolerance. Others may have more, up to a bound.
    slack: float = 3.0
    max_slack: float = 8.0
    # Without new shapes and with some, at the usual tolerance of the solver. They grow as this power of its inverse.
    rounds: tuple[int, int] = (4, 12)
    rounds_power: float = 0.25
    # A solve that only preconditions leaves this share of its first error.
    roughness: float = 0.3
    # While modes are not looked at, m may grow by this factor in each solve, and as the square of the compliance.
    drift: float = 1.1
    # That of the default guard, which seldom comes near. A late look only delays it, since verification looks again.
    guard_drift: float = 1.03


SEARCH = BucklingSearch()

# The place of a load case, and that of a family.
type Pair = tuple[int, int]


class _FamilySolver:
    def __init__(self, equilibrium: Equilibrium, family: Family) -> None:
        engine, restraints = equilibrium.engine, family.restraints
        self.family, self.mesh, self.free = family, equilibrium.mesh, ~restraints.fixed.ravel()
        self.gradients = engine.cell_gradients(family.block_size)
        self.body, self.stiffness = equilibrium.free_body, equilibrium.stiffness
        if not family.is_that_of_the_loads:
            self.body = FreeBody(family) if len(family.free_motions) else None
            springs = self.body.springs if self.body else restraints.springs
            self.stiffness = engine.stiffness(
                family.form, restraints.fixed, springs, TOLERANCE, restraints.sliding_supports
            )
        self._moduli: Array | None = None
        self.axes: MeanAxes | None = None

    def set_design(self, states: States) -> None:
        if self._moduli is not states.moduli.value:
            self._moduli = states.moduli.value
            if self.family.is_that_of_the_loads:
                self.axes = states.axes
            else:
                self.stiffness.set_moduli(self._moduli)
                self.axes = self.body.axes(states.mass_shares.value) if self.body else None

    def softening(self, stress: Array) -> Callable[[Array], Array]:
        """The loads of a free body turn with its mean axes."""
        stiffening, axes = self.gradients.stressed(stress), self.axes
        if axes is None:
            return lambda shape: -stiffening(shape) * self.free
        return lambda shape: -axes.balanced(stiffening(axes.centred(shape)) * self.free)


@dataclass(frozen=True)
class _Search:
    """For the modes of one load case and family. `tolerance` is that of the states."""

    solver: _FamilySolver
    soften: Callable[[Array], Array]
    floor: float
    tolerance: float

    def from_nothing(self) -> Eigenpairs:
        """With more shapes, until some are to spare."""
        found = self._improved([], range(SEARCH.first_modes), resting=0)
        while (missing := self._wanted(found.values) - (count := len(found.values))) > 0:
            seeds = range(count, min(count + max(missing, count // 2), SEARCH.max_modes))
            if len((found := self._improved([*found.shapes], seeds, resting=0)).values) <= count:
                break
        return found

    def renewed(self, known: BucklingModes, index: int) -> Eigenpairs:
        """From the modes of an earlier solve. Now and then a new shape replaces the last, lest a mode go unseen."""
        has_rested = index > known.solve_index + 1
        takes_turns = self.tolerance >= TOLERANCE and not has_rested
        is_due = has_rested or (index > known.solve_index and index % SEARCH.renewal == 0)
        count, first = self._wanted(known.inverses), index * SEARCH.max_modes
        shapes = [*known.shapes[: count - is_due]]
        return self._improved(shapes, range(first, first + count - len(shapes)), len(shapes) * takes_turns, index)

    def _wanted(self, inverses: Array) -> int:
        relevant = int(np.sum(inverses > max(self.floor, SEARCH.relevant * float(inverses.max(initial=0.0)))))
        return min(relevant + SEARCH.spare, SEARCH.max_modes)

    def _roughly_solve(self, loads: list[Array]) -> list[Array]:
        stiffness = self.solver.stiffness
        return stiffness.solve_all(loads, slack=SEARCH.roughness / REDUCTION / stiffness.tolerance)

    def _improved(self, shapes: list[Array], seeds: range, resting: int, turn: int = 0) -> Eigenpairs:
        """With a new shape for each seed. Of the first `resting` modes, those that do not lead wait for their turn."""
        solver, radians = self.solver, SEARCH.radians

        def tolerances(inverses: Array) -> Array:
            top, places = max(inverses[0], self.floor), np.arange(len(inverses))
            shortfall = ((1 - inverses / (top or 1.0)) / (1 - SEARCH.relevant)).clip(0, 1)
            slack = SEARCH.slack + (SEARCH.max_slack - SEARCH.slack) * shortfall * (places < len(shapes))
            rests = (places < resting) & (inverses < SEARCH.leading * top) & ((turn + places) % SEARCH.turns > 0)
            return np.where(rests, np.inf, np.maximum(np.abs(inverses), 0.1 * top) * slack * self.tolerance**0.5)

        new = (waves(solver.mesh, solver.family.block_size, seed, radians[seed % len(radians)]) for seed in seeds)
        start = shapes + self._roughly_solve([self.soften(solver.free * shape) for shape in new])
        rounds = SEARCH.rounds[bool(seeds)] * max(TOLERANCE / self.tolerance, 1.0) ** SEARCH.rounds_power
        pencil = Pencil(solver.stiffness.multiply_free, self.soften, self._roughly_solve, solver.mesh.ranks)
        return largest(pencil, start, tolerances, round(rounds))


class Stability:
    """The buckling modes of a design, for one response."""

    def __init__(self, equilibrium: Equilibrium, key: str, *, is_guard: bool = False) -> None:
        self.equilibrium, self.physics, self.key = equilibrium, equilibrium.elasticity, key
        self._drift = SEARCH.guard_drift if is_guard else SEARCH.drift
        self._solvers = [_FamilySolver(equilibrium, family) for family in families(self.physics)]
        self._gradients = self._solvers[0].gradients

    def _stress(self, states: States, case: int) -> Array:
        """Of solid material, times the thickness."""
        return self.physics.thickness * self.physics.hooke(self._gradients(states.vectors[case]), states.rises[case])

    def modes(self, states: States, cases: Iterable[int], floor: float) -> dict[Pair, BucklingModes]:
        """Those that matter, and may be above the `floor`, are of this solve. Others may be of an earlier one."""
        pairs = [(case, family) for case in cases for family in range(len(self._solvers))]
        known = {pair: states.earlier.buckling.get((self.key, *pair)) for pair in pairs}
        expected = {pair: _expected(known[pair], states, pair[0], self._drift) for pair in pairs}
        found = {}
        for pair in sorted(pairs, key=lambda pair: -expected[pair]):
            if (modes := known[pair]) is None or expected[pair] >= floor:
                modes = self._search(states, pair, modes, floor)
                floor = max(floor, SEARCH.relevant * modes.top)
            found[pair] = states.solved.buckling[self.key, *pair] = modes
        return found

    def _search(self, states: States, pair: Pair, known: BucklingModes | None, floor: float) -> BucklingModes:
        case, solver, index = pair[0], self._solvers[pair[1]], states.context.solve_index
        solver.set_design(states)
        stress = stress_share(states.density, states.penalty).value * self._stress(states, case)
        search = _Search(solver, solver.softening(stress), floor, self.equilibrium.stiffness.tolerance)
        found = search.renewed(known, index) if known and known.top else search.from_nothing()
        return BucklingModes(found.values, found.shapes, index, states.compliances[case].value)

    def sensitivity(self, states: States, weighted: dict[Pair, Array]) -> Array:
        """Of the sum of this solve's m, each times its weight."""
        physics, share = self.physics, stress_share(states.density, states.penalty)
        size, volumes = physics.block_size, physics.mesh.volumes
        total, partials = np.zeros(len(volumes)), {}
        for case in dict.fromkeys(case for case, _ in weighted):
            # The stress softens by its product with the weighted sum of  grad x (grad x)^T.
            turns, stress = np.zeros((size, size, len(volumes))), self._stress(states, case)
            for family, solver in enumerate(self._solvers):
                if (weights := weighted.get((case, family))) is not None:
                    modes = states.solved.buckling[self.key, case, family]
                    total += self._of_shapes(states, solver, modes, weights, share.value * stress, turns)
            total -= share.slope * volumes * np.einsum("abc,abc->c", stress, turns)
            turns *= -physics.thickness * share.value
            by_rise = -physics.stress_per_kelvin * volumes * np.trace(turns)
            partials[case] = Partials(self._gradients.forces(physics.hooke(turns)), by_rise)
        return total + states.sensitivity(self.key, partials, ADJOINT_SLACK)

    def _of_shapes(
        self, states: States, solver: _FamilySolver, modes: BucklingModes, weights: Array, stress: Array, turns: Array
    ) -> Array:
        """What is gained through the stiffness and the mean axes. It adds the modes to `turns`."""
        body, axes, total = solver.body, solver.axes, np.zeros(len(states.density))
        stiffening = None if axes is None else solver.gradients.stressed(stress)
        for mode in np.flatnonzero(weights):
            weight, shape = weights[mode], modes.shapes[mode]
            total -= weight * modes.inverses[mode] * states.moduli.slope * solver.stiffness.energies(shape, shape)
            if body and axes and stiffening:
                shape = axes.centred(shape)
                tilt = body.inertia.products(axes.acceleration(stiffening(shape)), shape)
                total += 2 * weight * states.mass_shares.slope * tilt
            gradients = solver.gradients(np.sqrt(weight) * shape)
            turns += np.einsum("akc,bkc->abc", gradients, gradients)
        return total


def _expected(modes: BucklingModes | None, states: States, case: int, drift: float) -> float:
    """The largest m that these may have by now."""
    if modes is None:
        return np.inf
    softer = max(abs(states.compliances[case].value / (modes.compliance or 1.0)), 1.0)
    # Where no mode softens, the least of those that stiffen gives the scale.
    size = modes.top or float(np.abs(modes.inverses).min(initial=np.inf))
    return size * softer**2 * drift ** min(abs(states.context.solve_index - modes.solve_index), 500)
