"""A gradual continuation, for studies that stages would upset: mass, stress, frequency, and rules that reshape.

At each step the projection gets a little sharper, and the steps shorter. Its threshold stays at 1/2, so the volume
is a response like any other. After the ramp the steps shrink further, until the design stands still within its limits.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import root
from lgf_fem.optim.records import Moments
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.density import schedule
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.projection import project_at

# The longest step of a variable, at the start of the ramp and at its end: usually, and for stress or size.
TRUST, WARY_TRUST = (0.2, 0.025), (0.1, 0.007)
# After it, steps shrink by this factor while no limit is passed by more than NEAR, down to a share of CALMEST.
SETTLING, NEAR, CALMEST = 0.95, 0.02, 0.1
# Faint grey can carry a light load, but is lost from the part. So void under a load costs this many times its volume.
BARE = 10.0
# Material is charged for as if the field were cut at a lower threshold: for mass, stress or size, and otherwise.
CHARGED_AT, MILD = 0.2, 0.45
# Once the layout has formed, between these parts of the ramp, the lightest part's solid gets this share back.
REBATE, REBATE_BETWEEN = 0.5, (0.55, 0.85)
# Long first steps wipe out a thin start. So the variables start at least at this value, and with little volume the
# first steps are this share of its fraction, though no shorter than the wary ones.
LEAST_START, THIN_STEP = 0.3, 0.7
# No variable of a given `start` is below this.
FAINTEST = 0.02
# What a run that is reopened forgets.
FRESH = {"calm": 1.0}
# The share of a solid region's cells that may break a rule at the end.
UNBORNE = 0.003


class Ramp:
    def __init__(self, density_map: DensityMap) -> None:
        self.density_map, self.settings, self.ranks, site = (
            density_map,
            density_map.settings,
            density_map.ranks,
            density_map.site,
        )
        self.carrier = carrier = density_map.carrier
        stressed, lightest = self.settings.limits_stress, self.settings.is_lightest
        sized = self.settings.manufacturing.min_size is not None
        first, last = WARY_TRUST if stressed or sized else TRUST
        span = 1.0 if lightest else THIN_STEP * (self.settings.volume_fraction or 1.0)
        self.trusts = min(first, max(span, WARY_TRUST[0])), last
        self.charged_at, self.rebate = CHARGED_AT if stressed or lightest or sized else MILD, REBATE * lightest
        self.bare = BARE * carrier.volumes * (carrier.touching(site.loaded) & carrier.free)

    def density(self, field: Array, progress: float) -> Array:
        return self.carrier.with_passive(project_at(field, schedule.ramped(self.settings, progress)[1])[0])

    def uniform(self, share: float, progress: float) -> Array:
        """The density if all free variables are alike."""
        density_map = self.density_map
        smooth = density_map.filter.apply(np.where(density_map.free, share, density_map.solid))
        return self.density(density_map.shape(smooth, progress)[0][0], progress)

    def volume(self, share: float, progress: float = 0.0) -> float:
        return self.ranks.dot(self.carrier.volumes, self.uniform(share, progress))

    def share_for(self, volume: float) -> float:
        """The uniform start that comes nearest to a volume fraction."""
        if not self.volume(LEAST_START) < volume < self.volume(1.0):
            return LEAST_START if volume < self.volume(0.5) else 1.0
        return root(lambda share: self.volume(share) - volume, LEAST_START, 1.0, 1e-6)

    def startable(self, x: Array) -> Array:
        """Where there is no material at all, there is no gradient either."""
        return np.where(self.density_map.free, np.maximum(x, FAINTEST), x)

    def pose(
        self, fields: Array, density: Array, progress: float, objective: ResponseValue, limits: list[ResponseValue]
    ) -> list[ResponseValue]:
        """What the optimizer is given, with gradients by the fields: the objective, the limits, and the ramp's own."""
        carrier, ranks, settings, field = self.carrier, self.ranks, self.settings, fields[0]
        beta = schedule.ramped(settings, progress)[1]
        sharp, pullback = project_at(field, beta)
        slope = pullback(1.0 * carrier.free)
        # What the whole mesh would be worth, by what the design's material is.
        volume = max(ranks.dot(carrier.volumes, density), 1e-300)
        worth = max(abs(objective.exact), ranks.dot(np.abs(objective.gradient), density)) / volume
        readings = [
            replace(one, gradient=slope * one.gradient, price=worth * one.price) for one in (objective, *limits)
        ]

        cost = replace(self._cost(fields, beta, progress, sharp, slope), peak=volume)
        if settings.is_lightest:
            readings[0] = cost.times(objective.value / volume)
        elif settings.volume_fraction is not None:
            readings.append(cost.times(1 / settings.volume_fraction, plus=-1.0))
        for marks in (carrier.touching(rule.demands) for rule in self.density_map.shaping if rule.demands is not None):
            shares = marks / ranks.sum(marks)
            readings.append(ResponseValue(1 - ranks.dot(shares, sharp) - UNBORNE**progress, -pullback(shares)))
        return [replace(one, gradient=_rows(one.gradient, len(fields))) for one in readings]

    def _cost(self, fields: Array, beta: float, progress: float, sharp: Array, slope: Array) -> ResponseValue:
        """The stand-in for the volume: that of a dilated design (Wang, Lazarov and Sigmund, 2011).

        By that, hairs and films cost several times what they hold, and pinholes save nothing. Cells would credit them
        with a strength that the part does not have. With the rebate, it pays to make solid any member that stays.
        What a rule takes away is charged for too, or else one grey stem would make a whole region grey for nothing.
        """
        carrier, rebate = self.carrier, float(np.interp(progress, REBATE_BETWEEN, (0.0, self.rebate)))
        wide, pullback = project_at(fields[-1], beta, self.charged_at)
        shares = carrier.volumes * carrier.free / (1 - rebate)
        value = self.ranks.sum(
            shares * (wide - rebate * sharp) + self.bare * (1 - sharp) + carrier.volumes * carrier.solid
        )
        gradient = _rows(-(rebate * shares + self.bare) * slope, len(fields))
        gradient[-1] += pullback(shares)
        return ResponseValue(value, gradient)

    def trust(self, progress: float, learned: Mapping[str, Array | float], violation: float) -> tuple[float, Moments]:
        """The longest step from here, and what the next solve should know."""
        first, last = self.trusts
        calm = float(learned.get("calm", 1.0))
        longest = calm * first * (last / first) ** progress
        if progress < 1:
            return longest, {}
        factor = SETTLING if violation < NEAR or calm > 1 else 1.02
        return longest, {"calm": float(np.clip(calm * factor, CALMEST, max(calm, 1.0)))}


def _rows(gradient: Array, count: int) -> Array:
    """A gradient by the first field alone is 0 by the others."""
    rows = np.atleast_2d(gradient)
    return rows if len(rows) == count else np.pad(rows, ((0, count - len(rows)), (0, 0)))
