"""The design side of topology optimization: from the variables to a density, and from its responses to a step."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Evaluation
from lgf_fem.optim.stages import Pullback, Stage, in_any_context
from lgf_fem.optim.tape import record
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.base import Defaults, Fields
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.formulations import Dilated, FixedVolume, FreeVolume
from lgf_fem.problems.density.move_limits import DampedMoveLimit
from lgf_fem.problems.density.schedule import DensityRoute
from lgf_fem.problems.density.split import DensitySplit
from lgf_fem.problems.taped import TapedModel


@dataclass(frozen=True)
class Solution[States]:
    """What is kept of a solve."""

    density: Array
    penalty: float
    # That of the objective, by the density.
    sensitivity: Array
    # What the physics keeps.
    states: States
    # All that the optimizer is told but for the values and gradients, which come through the tape.
    evaluation: Evaluation
    # The share by which each value that the study constrains exceeds its limit.
    violations: list[float]


def _once(values: Array | Mask, ranks: Ranks) -> Array | float:
    """One number in place of an array that holds nothing else, which spares memory and time."""
    return least if (least := ranks.min(values)) == ranks.max(values) else values.astype(float)


class DensityModel[States](TapedModel[Solution[States]]):
    """A subclass brings the physics, as `respond`."""

    shown = "density"
    defaults = Defaults("mma", 200, 5e-4, 0.1)
    move_limit = DampedMoveLimit()
    # Whether a solve costs as much as many steps of the optimizer, so that the flow's surrogate pays in any stage.
    has_dear_solves = False

    def __init__(self, density_map: DensityMap, route: DensityRoute | None) -> None:
        """With a `route`, a continuation in stages may be accelerated."""
        self.density_map, self.settings, engine = density_map, density_map.settings, density_map.site.engine
        self.mesh, self.ids, self.selected = engine.mesh, engine.mesh.cell_ids, engine.selections.selected
        self.volumes, self.filter = density_map.volumes, density_map.filter
        staged = FreeVolume if self.settings.volume_fraction is None else FixedVolume
        is_gradual = self.settings.is_gradual
        self.formulation = Dilated(density_map) if is_gradual else staged(density_map, route, self.move_limit)
        self.continuation = self.formulation.continuation
        self._set_domain()

    def _set_domain(self) -> None:
        ranks, free, solid = self.mesh.ranks, self.density_map.free, self.density_map.solid
        if not ranks.any(free):
            raise InputError("problem.solid and problem.void leave no cell to design. Make them smaller.")
        uniform, volume = self.formulation.start()
        lower, upper, mass = (_once(one, ranks) for one in (solid, solid | free, self.volumes * self.mesh.cell_count))
        self.domain = Domain(ranks, lower, upper, volume, mass, is_layout=True)
        self.start, self.start_file = self.formulation.startable(np.where(free, uniform, solid)), self.settings.start

    def start_from(self, design: Array) -> None:
        self.start = self.formulation.startable(self.domain.project(design))

    def record_tape(self, *before_filter: Stage) -> None:
        stages = *before_filter, in_any_context(self.filter), self.formulation.shape, self._solve
        self.functional = record(self.start, self.mesh.ranks, *stages)

    @abstractmethod
    def respond(
        self, density: Array, penalty: float, context: Context
    ) -> tuple[list[ResponseValue], list[Adaptive], States]:
        """Solve. Returns the objective and each violation, the updates for the next solve, and what is to be kept."""

    def _solve(self, shaped: Array, context: Context) -> tuple[Array, Pullback]:
        density = self.formulation.density(shaped, context)
        penalty = self.formulation.parameters(context).penalty
        responses, updates, states = self.respond(density, penalty, context)
        posed = self.formulation.pose(shaped, density, context, responses)
        true_values = [one.exact for one in posed.responses]
        evaluation = Evaluation(
            true_values[0],
            np.zeros(0),
            true_values=tuple(true_values),
            updates=updates + posed.updates,
            move_limit=posed.move_limit,
            multipliers=tuple(one.multiplier for one in posed.responses[1:]),
        )
        sensitivities = np.array([one.sensitivity for one in posed.responses])
        violations = true_values[1 : len(responses)]
        self.solution = Solution(density, penalty, sensitivities[0], states, evaluation, violations)
        return np.array([one.value for one in posed.responses]), lambda seed: np.tensordot(seed, sensitivities, 1)

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        taped, rest = super().evaluate(x, context), self.solved.evaluation
        return replace(rest, objective=taped.objective, gradient=taped.gradient, constraints=taped.constraints)

    def split(self) -> DensitySplit | None:
        """Only for a projected design without constraints. A grey one gains little, and can get stuck."""
        solution, formulation = self.solution, self.formulation
        if solution is None or solution.violations or not isinstance(formulation, FixedVolume):
            return None
        context = self.solved_at[1]
        if not formulation.parameters(context).beta or (context.progress == 1 and not self.has_dear_solves):
            return None
        volumes = formulation.carrier.volumes
        return DensitySplit(formulation, solution.density, solution.sensitivity, volumes, self.has_dear_solves)

    def test_context(self, x: Array) -> Context:
        return self.formulation.test_context()

    def design(self) -> Fields:
        return Fields(cells={"density": self.density_map.carrier.on_cells(self.solved.density).clip(0, 1)})

    def spread(self, name: str, vector: Array) -> Fields:
        return Fields(cells={name: vector})

    def violations(self) -> list[float]:
        return self.solved.violations
