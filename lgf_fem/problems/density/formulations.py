"""The ways to pose a design problem: from a filtered field to a density, and from its responses to the optimizer.

`FixedVolume` suits compliance and the like, and `FreeVolume` a model that needs no limit on material. `Dilated` is for
mass, stress, frequency, and rules that reshape.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.core.roots import root
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.continuation import Continuation
from lgf_fem.optim.continuation.accelerated import Accelerated
from lgf_fem.optim.continuation.gradual import Gradual
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.domain import VolumeConstraint
from lgf_fem.optim.stages import Pullback
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.density import schedule
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.move_limits import DampedMoveLimit, Damping, DecayingMoveLimit
from lgf_fem.problems.density.projection import project_at
from lgf_fem.problems.density.schedule import DensityRoute, Parameters


@dataclass(frozen=True)
class Posed:
    """What the optimizer is given at one design."""

    # The objective, the study's constraints, and then any of the formulation's own. Sensitivities are by `shape`.
    responses: list[ResponseValue]
    move_limit: float | None
    updates: list[Adaptive]


class Formulation(ABC):
    continuation: Continuation

    def __init__(self, density_map: DensityMap) -> None:
        self.density_map, self.settings = density_map, density_map.settings
        self.carrier, self.ranks = density_map.carrier, density_map.ranks

    @abstractmethod
    def start(self) -> tuple[float, VolumeConstraint | None]:
        """The uniform first value of the free variables, and the volume as a linear constraint on them."""

    def startable(self, x: Array) -> Array:
        """An earlier design as a start."""
        return x

    @abstractmethod
    def parameters(self, context: Context) -> Parameters: ...

    @abstractmethod
    def shape(self, smooth: Array, context: Context) -> tuple[Array, Pullback]:
        """A stage of the tape, after the filter."""

    @abstractmethod
    def density(self, shaped: Array, context: Context) -> Array: ...

    @abstractmethod
    def solid(self) -> Array:
        """The density with the most material."""

    @abstractmethod
    def pose(self, shaped: Array, density: Array, context: Context, responses: list[ResponseValue]) -> Posed:
        """From the objective and the violation of each constraint, with their sensitivities by the density."""

    @abstractmethod
    def test_context(self) -> Context:
        """For a Taylor test. A sharp projection would turn its random point into floating islands."""

    def _volume_fraction(self, least: float, most: float) -> float:
        wanted = self.settings.volume_fraction
        assert wanted is not None
        if not least < wanted < most:
            rules = " and rules" * bool(self.density_map.rules)
            raise InputError(
                f"problem.volume_fraction counts the whole mesh, and with these solid and void regions{rules} it must "
                f"lie between {least:.4g} and {most:.4g}, not at {wanted:g}."
            )
        return wanted


class FixedVolume(Formulation):
    """The projection's threshold keeps the volume, which so is linear in the variables and holds at every step."""

    def __init__(self, density_map: DensityMap, route: DensityRoute | None, move_limit: DampedMoveLimit) -> None:
        super().__init__(density_map)
        self.stages, self.route, self.move_limit = schedule.staged(self.settings), route, move_limit
        self.continuation = Accelerated(len(self.stages), route=route) if route else Staged(len(self.stages))

    def start(self) -> tuple[float, VolumeConstraint | None]:
        density_map, carrier, ranks = self.density_map, self.carrier, self.ranks
        weights = density_map.filter.transpose(carrier.transpose(carrier.volumes * carrier.free))
        weights = np.maximum(weights, 1e-12 * density_map.volumes)
        kept, solid = ranks.dot(carrier.volumes, 1.0 * carrier.solid), density_map.solid
        least, most = (kept + ranks.dot(weights, 1.0 * filled) for filled in (solid, solid | density_map.free))
        wanted = self._volume_fraction(least, most)
        return (wanted - least) / (most - least), VolumeConstraint(weights, wanted - kept)

    def parameters(self, context: Context) -> Parameters:
        if self.route is not None and context.progress < 1:
            return self.route.parameters(context.progress)
        return self.stages[context.stage]

    def shape(self, smooth: Array, context: Context) -> tuple[Array, Pullback]:
        return self.density_map.project(smooth, self.parameters(context).beta)

    def density(self, shaped: Array, context: Context) -> Array:
        return shaped

    def solid(self) -> Array:
        return 1.0 * ~self.density_map.void

    def pose(self, shaped: Array, density: Array, context: Context, responses: list[ResponseValue]) -> Posed:
        beta = self.parameters(context).beta
        is_accelerated = context.progress < 1
        damping = context.find(Damping)
        limit = self.move_limit.undamped(self.settings, beta)
        if not beta or not (is_accelerated or damping or self.settings.continuation == "together"):
            return Posed(responses, limit if is_accelerated else None, [])
        # Unlike the objective itself, this size does not change if a constant is added to the objective.
        size = self.ranks.dot(np.abs(responses[0].sensitivity), density)
        damping = self.move_limit.next_damping(damping or Damping(), responses[0].exact, size)
        return Posed(responses, damping.factor * limit if is_accelerated or damping.factor < 1 else None, [damping])

    def test_context(self) -> Context:
        return Context(next((stage for stage, one in enumerate(self.stages) if one.beta), len(self.stages) - 1))


class FreeVolume(FixedVolume):
    """The same stages without a limit on material, and so with the threshold at 1/2."""

    def start(self) -> tuple[float, None]:
        return 0.5, None

    def shape(self, smooth: Array, context: Context) -> tuple[Array, Pullback]:
        carrier = self.carrier
        sharp, pullback = project_at(carrier.apply(smooth), self.parameters(context).beta)
        return carrier.with_passive(sharp), lambda seed: carrier.transpose(pullback(seed * carrier.free))


@dataclass(frozen=True)
class MaterialCost:
    """How `Dilated` charges for material."""

    # The threshold at which the field is cut for that: for mass, stress, buckling or a least size, and otherwise.
    threshold: float = 0.2
    mild_threshold: float = 0.45
    # Faint grey can carry a light load, but is lost from the part. So void under a load costs this times its volume.
    bare_load: float = 10.0
    # All of it together costs at most this share of the mesh, or a thin design space would pay to fill up.
    max_bare_cost: float = 0.5
    # Once the layout has formed, over this range of the progress, the lightest part's solid gets this share back.
    rebate: float = 0.5
    rebate_range: tuple[float, float] = (0.55, 0.85)


COST = MaterialCost()
# Long first steps would wipe out a thinner start.
MIN_UNIFORM_START = 0.3
# For an earlier design as the start. Where there is no material at all, there is no gradient.
MIN_GIVEN_START = 0.02
# At the end, this share of a solid region's cells may break a rule.
MAX_UNMET_DEMAND = 0.003


class Dilated(Formulation):
    """The projection's threshold stays at 1/2 under a gradual continuation, so the volume is a response like any other.

    Its aggregate is the volume of a dilated design (Wang, Lazarov and Sigmund, 2011). By that, hairs and films cost
    several times what they hold, and pinholes save nothing. Cells would credit them with a strength that the part does
    not have.
    """

    continuation = Gradual()

    def __init__(self, density_map: DensityMap) -> None:
        super().__init__(density_map)
        settings, carrier = self.settings, self.carrier
        is_strict = settings.limits_stress or settings.is_lightest or settings.buckles
        is_strict |= settings.manufacturing.min_size is not None
        self.threshold = COST.threshold if is_strict else COST.mild_threshold
        loaded = carrier.volumes * (carrier.touching(density_map.site.loaded) & carrier.free)
        self.bare_cost = loaded / max(1 / COST.bare_load, self.ranks.sum(loaded) / COST.max_bare_cost)
        self.move_limit = DecayingMoveLimit.of(settings)

    def start(self) -> tuple[float, None]:
        settings, notes = self.settings, self.density_map.site.engine.mesh.notes
        if settings.continuation != "staged":
            notes.info("problem.continuation has no effect, since this study's is gradual.")
        if settings.volume_fraction is not None and settings.is_lightest:
            notes.info("problem.volume_fraction has no effect, since the objective is the mass.")
        if settings.volume_fraction is None or settings.is_lightest:
            return 1.0, None
        wanted = self._volume_fraction(self._volume(0.0, 1.0), self._volume(1.0, 1.0))
        if not self._volume(MIN_UNIFORM_START) < wanted < self._volume(1.0):
            return MIN_UNIFORM_START if wanted < self._volume(0.5) else 1.0, None
        return root(lambda value: self._volume(value) - wanted, MIN_UNIFORM_START, 1.0, 1e-6), None

    def startable(self, x: Array) -> Array:
        return np.where(self.density_map.free, np.maximum(x, MIN_GIVEN_START), x)

    def parameters(self, context: Context) -> Parameters:
        return schedule.gradual(self.settings, context.progress)

    def shape(self, smooth: Array, context: Context) -> tuple[Array, Pullback]:
        return self.density_map.shape(smooth, context.progress)

    def density(self, shaped: Array, context: Context) -> Array:
        return self.carrier.with_passive(project_at(shaped[0], self.parameters(context).beta)[0])

    def solid(self) -> Array:
        return self._uniform(1.0, 1.0)

    def _uniform(self, value: float, progress: float) -> Array:
        """The density if all free variables have this value."""
        density_map, context = self.density_map, Context(progress=progress)
        smooth = density_map.filter.apply(np.where(density_map.free, value, density_map.solid))
        return self.density(self.shape(smooth, context)[0], context)

    def _volume(self, value: float, progress: float = 0.0) -> float:
        return self.ranks.dot(self.carrier.volumes, self._uniform(value, progress))

    def pose(self, shaped: Array, density: Array, context: Context, responses: list[ResponseValue]) -> Posed:
        carrier, ranks, settings, objective = self.carrier, self.ranks, self.settings, responses[0]
        sharp, pullback = project_at(shaped[0], self.parameters(context).beta)
        slope = pullback(1.0 * carrier.free)
        volume = max(ranks.dot(carrier.volumes, density), 1e-300)
        # A penalty's multiplier is in units of the objective for each share of the mesh that is material.
        unit = max(abs(objective.exact), ranks.dot(np.abs(objective.sensitivity), density)) / volume
        posed = [
            replace(one, sensitivity=slope * one.sensitivity, multiplier=unit * one.multiplier) for one in responses
        ]

        cost = replace(self._cost(shaped, context, sharp, slope), true_value=volume)
        if settings.is_lightest:
            posed[0] = cost.times(objective.value / volume)
        elif settings.volume_fraction is not None:
            posed.append(cost.times(1 / settings.volume_fraction, plus=-1.0))
        # A rule may not take away the solid regions, so what it demands of them is a constraint.
        for demanded in (carrier.touching(one.demands) for one in self.density_map.shaping if one.demands is not None):
            shares = demanded / ranks.sum(demanded)
            missing = 1 - ranks.dot(shares, sharp) - MAX_UNMET_DEMAND**context.progress
            posed.append(ResponseValue(missing, -pullback(shares)))
        posed = [replace(one, sensitivity=_rows(one.sensitivity, len(shaped))) for one in posed]
        return Posed(posed, *self.move_limit.at(context, max((one.exact for one in posed[1:]), default=0.0)))

    def _cost(self, shaped: Array, context: Context, sharp: Array, slope: Array) -> ResponseValue:
        """With the rebate, it pays to make solid any member that stays.

        What a rule takes away is charged for too, or else one grey stem would make a whole region grey for nothing.
        """
        carrier = self.carrier
        rebate = float(np.interp(context.progress, COST.rebate_range, (0.0, COST.rebate * self.settings.is_lightest)))
        dilated, pullback = project_at(shaped[-1], self.parameters(context).beta, self.threshold)
        shares = carrier.volumes * carrier.free / (1 - rebate)
        costs = shares * (dilated - rebate * sharp) + self.bare_cost * (1 - sharp) + carrier.volumes * carrier.solid
        sensitivity = _rows(-(rebate * shares + self.bare_cost) * slope, len(shaped))
        sensitivity[-1] += pullback(shares)
        return ResponseValue(self.ranks.sum(costs), sensitivity)

    def test_context(self) -> Context:
        return Context(progress=0.6)


def _rows(sensitivity: Array, count: int) -> Array:
    """A sensitivity by the first field alone is 0 by the others."""
    rows = np.atleast_2d(sensitivity)
    return rows if len(rows) == count else np.pad(rows, ((0, count - len(rows)), (0, 0)))
