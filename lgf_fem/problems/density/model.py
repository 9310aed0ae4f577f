"""The design side of topology optimization: from the variables to a density, and from its responses to a step.

The volume is linear in the variables, and holds at every step. Where the settings ask for a ramp instead, the sharpness
rises a little at each step, and the volume is one more constraint. A subclass brings the physics.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.optim.domain import Domain, VolumeConstraint
from lgf_fem.optim.records import Evaluation, Moments
from lgf_fem.optim.tape import Pullback
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.base import Defaults, Fields
from lgf_fem.problems.density import accelerated, schedule
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.formulation import Formulation
from lgf_fem.problems.density.gradual import Ramp
from lgf_fem.problems.density.start import earlier_design
from lgf_fem.problems.taped import TapedModel

# On a ramp: the most solves that it takes of any budget, and where a gradient is tested.
LONGEST_RAMP, TESTED_AT = 400, 0.6


def _once(values: Array | Mask, ranks: Ranks) -> Array | float:
    """One number in place of an array that holds nothing else, which spares memory and time."""
    return least if (least := ranks.min(values)) == ranks.max(values) else values.astype(float)


class DesignModel[Solution: Formulation](TapedModel[Solution]):
    """A subclass tapes `filter`, `_shape`, and a last stage that solves at `_density` and returns through `_pose`."""

    shown = "density"
    # The longest step of a variable on a glide.
    glide_trust = accelerated.MOST_TRUST

    def __init__(self, density_map: DensityMap) -> None:
        self.density_map, self.settings, engine = density_map, density_map.settings, density_map.site.engine
        self.mesh, self.ids, self.selected = engine.mesh, engine.mesh.cell_ids, engine.selections.selected
        self.volumes, self.filter = density_map.volumes, density_map.filter
        self.schedule = schedule.staged(self.settings)
        self.stages, self.defaults = len(self.schedule), Defaults("mma", 200, 5e-4, 0.1)
        self.gradual = Ramp(density_map) if self.settings.is_ramped else None
        if self.gradual:
            self.stages, self.ramp, self.progress = 2, LONGEST_RAMP, 0.0
        self._set_domain()

    def _set_domain(self) -> None:
        settings, ranks, free, solid = self.settings, self.mesh.ranks, self.density_map.free, self.density_map.solid
        if not ranks.any(free):
            raise InputError("problem.solid and problem.void leave no cell to design. Make them smaller.")
        share, budget = (self._start_of_ramp(self.gradual), None) if self.gradual else self._start_on_budget()
        x = np.where(free, share, solid)
        lower, upper, mass = (_once(one, ranks) for one in (solid, solid | free, self.volumes * self.mesh.cell_count))
        self.domain = Domain(ranks, lower, upper, budget, mass)
        if settings.start is not None:
            with within("problem.start"):
                x = self.domain.project(earlier_design(Path(settings.start), self.mesh))
        self.start = self.gradual.startable(x) if self.gradual else x

    def _volume_within(self, least: float, most: float) -> float:
        wanted = self.settings.volume_fraction
        assert wanted is not None
        if not least < wanted < most:
            rules = " and rules" * bool(self.density_map.rules)
            raise InputError(
                f"problem.volume_fraction counts the whole mesh, and with these solid and void regions{rules} it must "
                f"lie between {least:.4g} and {most:.4g}, not at {wanted:g}."
            )
        return wanted

    def _start_on_budget(self) -> tuple[float, VolumeConstraint]:
        """The uniform value of the free variables, and the volume as a linear constraint on them."""
        ranks, free, solid = self.mesh.ranks, self.density_map.free, self.density_map.solid
        carrier = self.density_map.carrier
        weights = self.filter.transpose(carrier.transpose(carrier.volumes * carrier.free))
        weights = np.maximum(weights, 1e-12 * self.volumes)
        kept = ranks.dot(carrier.volumes, 1.0 * carrier.solid)
        least, most = (kept + ranks.dot(weights, 1.0 * filled) for filled in (solid, solid | free))
        wanted = self._volume_within(least, most)
        return (wanted - least) / (most - least), VolumeConstraint(weights, wanted - kept)

    def _start_of_ramp(self, ramp: Ramp) -> float:
        """The uniform value of the free variables."""
        if self.settings.continuation != "staged":
            self.mesh.notes.info("problem.continuation has no effect, since this study's is a ramp.")
        if self.settings.volume_fraction is not None and not self.settings.is_lightest:
            return ramp.share_for(self._volume_within(ramp.volume(0.0, 1.0), ramp.volume(1.0, 1.0)))
        if self.settings.volume_fraction is not None:
            self.mesh.notes.info("problem.volume_fraction has no effect, since the objective is the mass.")
        return 1.0

    def _glided(self, progress: float) -> tuple[float, float]:
        """The penalty and the sharpness so far along the `legs`."""
        raise NotImplementedError

    def stage_at(self, progress: float) -> int:
        reached = self._glided(progress)[1]
        return sum(beta <= reached * (1 + 1e-9) for _, beta in self.schedule) - 1

    def evaluate(self, x: Array) -> Evaluation:
        evaluation, solution = super().evaluate(x), self.solved
        exact, learned = tuple(solution.responses), solution.lessons
        return replace(evaluation, exact=exact, learned=learned, trust=solution.trust, prices=solution.prices)

    @property
    def _is_gliding(self) -> bool:
        return self.progress < 1 and not self.ramp

    @property
    def _penalty_and_sharpness(self) -> tuple[float, float]:
        if self.ramp:
            return schedule.ramped(self.settings, self.progress)
        return self._glided(self.progress) if self._is_gliding else self.schedule[self.stage]

    def _shape(self, smooth: Array) -> tuple[Array, Pullback]:
        """The density; or on a ramp, the fields of `DensityMap.shape`."""
        if self.gradual:
            return self.density_map.shape(smooth, self.progress)
        return self.density_map.project(smooth, self._penalty_and_sharpness[1])

    def _density(self, shaped: Array) -> Array:
        return self.gradual.density(shaped[0], self.progress) if self.gradual else shaped

    def _pose(
        self, shaped: Array, density: Array, objective: ResponseValue, limits: list[ResponseValue]
    ) -> tuple[Formulation, tuple[Array, Pullback]]:
        """What to keep of a solve, and the output of the last stage. A limit's reading is its excess."""
        penalty, beta = self._penalty_and_sharpness
        trust: float | None
        lessons: Moments = {}
        if ramp := self.gradual:
            readings = ramp.pose(shaped, density, self.progress, objective, limits)
            trust, lessons = ramp.trust(self.progress, self.learned, max(one.exact for one in readings[1:]))
        else:
            readings = [objective, *limits]
            trust, lessons = self._trust_without_ramp(objective, density, beta)
        exact, prices = [one.exact for one in readings], tuple(one.price for one in readings[1:])
        values, gradients = np.array([one.value for one in readings]), np.array([one.gradient for one in readings])
        posed = Formulation(density, penalty, exact, len(limits), trust, prices, lessons)
        return posed, (values, lambda seed: np.tensordot(seed, gradients, 1))

    def _trust_without_ramp(
        self, objective: ResponseValue, density: Array, beta: float
    ) -> tuple[float | None, Moments]:
        """The longest step from here, and what the next solve should know."""
        usual = min(accelerated.trust(self.settings, beta), self.glide_trust)
        is_damped = self._is_gliding or "damping" in self.learned or self.settings.continuation == "together"
        if not beta or not is_damped:
            return usual if self._is_gliding else None, {}
        has_jumped = objective.exact > self.learned.get("ceiling", np.inf)
        damping = accelerated.damped(float(self.learned.get("damping", 1.0)), has_jumped=bool(has_jumped))
        # No shift of the objective alters this size. For a compliance it is that times the penalty.
        size = self.mesh.ranks.dot(np.abs(objective.gradient), density)
        trust = damping * usual if self._is_gliding or damping < 1 else None
        return trust, {"damping": damping, "ceiling": objective.exact + accelerated.JUMP * size}

    def prepare_test(self, x: Array) -> None:
        """The first stage with a projection. A sharp one would turn a random point into floating islands."""
        self.stage = next((stage for stage, (_, beta) in enumerate(self.schedule) if beta), self.stages - 1)
        if self.ramp:
            self.stage, self.progress, self.learned = 0, TESTED_AT, {}

    @property
    def _variables(self) -> Array:
        """Of the last solve."""
        return self.functional.controls[0].tape_value().array

    def design(self) -> Fields:
        return Fields(cells={"density": self.density_map.carrier.on_cells(self.solved.density).clip(0, 1)})

    def spread(self, name: str, vector: Array) -> Fields:
        return Fields(cells={name: vector})

    def limited(self) -> list[float]:
        return self.solved.limited
