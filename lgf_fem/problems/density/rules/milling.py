"""Milling on three axes, from given sides, with a ball-nosed cutter: all that it cannot reach stays material.

The centre of the cutter's tip is barred from the material widened by the radius, and from all that lies behind that.
It may be wherever one side allows, and there it cuts a ball. Soft maxima and minima are sums of powers, so that
is two convolutions with a sum along each direction between them. Langelaar (2019) gave the idea for densities.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated

import numpy as np
import scipy
from pydantic import Field

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.core.settings import ONE_OR_MORE, Positive, Section, setting
from lgf_fem.geometry.frame import Frame
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.density.rules.base import (
    COEFFICIENT_REACH,
    LEVEL_SET_SOFTNESS,
    LevelSetSite,
    Manufacturing,
    RuleKind,
    RuleSite,
    Shaping,
    Softness,
    on_chosen,
)
from lgf_fem.problems.density.rules.directions import Direction, opposite, sign_of
from lgf_fem.problems.density.rules.draw import running_sums

if TYPE_CHECKING:
    from lgf_fem.solid.rule_checks import SurfaceSamples

# On a level set, in cells: the cutter is this much wider, since a spline shrinks a hollow; and its ball fades over this
# depth, which places it between the coefficients.
SPARE_RADIUS = 0.25
FADING_DEPTH = 1.5
# It grows by this after each breach. A spline rounds the edge where two sides meet, so both must reach beyond that.
SPARE_PER_BREACH = 0.5
# The work grows as the square of the radius. No part is left to design around a cutter of more cells than this.
MAX_RADIUS = 25.0

# The mesh's axis, and 1 or -1 along it; or 0 for a cutter that goes through a flat part from across its plane.
type Side = tuple[int, int]


class Milling(Section):
    directions: Annotated[list[Direction], Field(min_length=1), ONE_OR_MORE] = setting(
        "The sides that the cutter comes from, such as `+z` for above. Across a flat part, it cuts through.", ...
    )
    tool_radius: Positive = setting("The radius of the cutter, whose tip is a ball.", ...)


def _distances(reach: float, spacing: Sequence[float]) -> Array:
    """From the middle of a block of cells that holds a ball."""
    offsets = [side * np.arange(-int(reach / side), int(reach / side) + 1) for side in spacing]
    return np.sqrt(sum(one**2 for one in np.meshgrid(*offsets, indexing="ij")))


def _convolved(grid: Array, ball: Array) -> Array:
    """Powers span too wide a range for an FFT. A ball has few distinct rows, and each is applied once."""
    starts: dict[bytes, list[tuple[int, ...]]] = defaultdict(list)
    for start in filter(lambda start: ball[start].any(), np.ndindex(ball.shape[:-1])):
        starts[ball[start].tobytes()].append(start)
    margins = np.array(ball.shape[:-1]) // 2
    total = np.zeros((*(grid.shape[:-1] + 2 * margins), grid.shape[-1]))
    for same in starts.values():
        rows = scipy.ndimage.correlate1d(grid, np.trim_zeros(ball[same[0]]), mode="constant")
        for start in same:
            total[*map(slice, start, np.add(start, grid.shape[:-1]))] += rows
    return total[*map(slice, margins, margins + grid.shape[:-1])]


class Cutter:
    """For values at these `steps` of a grid, which have a row for each axis. The rest of the grid is empty.

    `mirrors` are in steps too. Beyond them lie the images of the values on their other side, where most are.
    """

    def __init__(self, steps: Indices, ball: Array, sides: list[Side], mirrors: list[tuple[int, float]]) -> None:
        self.ball, self.sides = ball, sides
        images, self.sources = steps, np.arange(steps.shape[1])
        for axis, position in mirrors:
            heights = (images[axis] - position) * np.sign(steps[axis].mean() - position)
            turned = images[:, heights > 0.1]
            turned[axis] = round(2 * position) - turned[axis]
            images = np.c_[images[:, heights > -0.1], turned]
            self.sources = np.r_[self.sources[heights > -0.1], self.sources[heights > 0.1]]
        everywhere, margins = np.c_[steps, images], np.array(ball.shape) // 2
        first = everywhere.min(axis=1) - margins
        self.shape = tuple(everywhere.max(axis=1) + margins + 1 - first)
        self.own, self.images = (
            np.ravel_multi_index(tuple(one - first[:, None]), self.shape) for one in (steps, images)
        )
        self.log_counts = -np.log(self._openness(np.ones(steps.shape[1]))[0])

    def _grid(self, values: Array, places: Indices) -> Array:
        grid = np.zeros(self.shape)
        grid.ravel()[places] = values
        return grid

    def _barred(self, values: Array) -> list[Array]:
        """For each side, the sum of the values that the cutter meets on its way to each centre."""
        widened = _convolved(self._grid(values[self.sources], self.images), self.ball)
        return [_along(widened, axis, sign) for axis, sign in self.sides]

    def _openness(self, powers: Array) -> tuple[Array, list[Array]]:
        """A centre that meets nothing at all is too far away to cut anything."""
        inverses = [np.divide(1, sums, out=np.zeros(self.shape), where=sums > 0) for sums in self._barred(powers)]
        return _convolved(np.mean(inverses, axis=0), self.ball).ravel()[self.own], inverses

    def __call__(self, values: Array, softness: Softness) -> tuple[Array, Pullback]:
        powers = np.exp(softness.hardness * (values - 1))
        openness, inverses = self._openness(powers)

        def pullback(seed: Array) -> Array:
            by_centres = _convolved(self._grid(seed / openness / len(self.sides), self.own), self.ball)
            # Squared, an inverse could overflow.
            terms = zip(inverses, self.sides, strict=True)
            by_widened = np.sum([_along(by_centres * one * one, axis, -sign) for one, (axis, sign) in terms], axis=0)
            return powers * np.bincount(
                self.sources, _convolved(by_widened, self.ball).ravel()[self.images], len(powers)
            )

        return 1 - (np.log(openness) + softness.leniency * self.log_counts) / softness.hardness, pullback

    def unreached(self, solid: Mask, play: int) -> Mask:
        """The void that is more than `play` cells from any that a cutter reaches, which may graze as much solid."""
        void = scipy.ndimage.maximum_filter(self._grid(1.0 * ~solid[self.sources], self.images), 2 * play + 1)
        is_free = np.any([sums == 0 for sums in self._barred(1.0 * (void.ravel()[self.own] == 0))], axis=0)
        return ~solid & (_convolved(1.0 * is_free, self.ball).ravel()[self.own] == 0)


def _along(grid: Array, axis: int, towards: int) -> Array:
    return np.moveaxis(running_sums(np.moveaxis(grid, axis, 0), towards), 0, axis) if towards else grid


def _sides(rules: Manufacturing, frame: Frame) -> list[Side]:
    directions = dict.fromkeys(rules.milling.directions)
    if any(one[-1] not in frame.letters for one in directions):
        return [(0, 0)]
    return [(frame.letters.index(one[-1]), sign_of(one)) for one in directions]


class Milled(Shaping):
    name = "milling"
    breach = "would have to be added where the cutter cannot reach"

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        self.whole, self.raster, frame = site.whole, site.whole.raster, site.engine.mesh.frame
        lattice, directions, radius = self.raster.lattice, settings.milling.directions, settings.milling.tool_radius
        mirrored = [frame.letters[axis] for axis, _ in site.mirrors]
        for direction in directions:
            if direction[-1] in mirrored and opposite(direction) not in directions:
                text = f"problem.symmetry mirrors the part across {direction[-1]}, and so this side too"
                raise InputError(f"{self.key}.directions: {text}. Add '{opposite(direction)}', or mesh the whole part.")
        if radius > MAX_RADIUS * min(lattice.spacing):
            text = f"it is over {MAX_RADIUS:g} cells. Check its unit, or use larger cells."
            raise InputError(f"{self.key}.tool_radius: {text}")
        ball = 1.0 * (_distances(radius * (1 + 1e-6), lattice.spacing) <= radius * (1 + 1e-6))
        mirrors = [(axis, (at - lattice.origin[axis]) / lattice.spacing[axis] - 0.5) for axis, at in site.mirrors]
        # Only rank 0 has any cells.
        if len(self.raster.indices):
            self.cutter = Cutter(self.raster.steps, ball, _sides(settings, frame), mirrors)

    def shape(self, smooth: Array, softness: Softness) -> tuple[Array, Pullback]:
        return self.whole.through(partial(self.raster.through, lambda values: self.cutter(values, softness)), smooth)

    def broken(self, solid: Mask) -> Mask:
        raster = self.raster
        return self.whole.apply(lambda whole: raster.on_mesh(self.cutter.unreached(raster.sampled(whole), 1)), solid)


def _on_level_set(rules: Manufacturing, site: LevelSetSite) -> list[Map]:
    grid, chosen = site.grid, site.depths > -COEFFICIENT_REACH
    radius = rules.milling.tool_radius / grid.spacing + SPARE_RADIUS + SPARE_PER_BREACH * site.breaches.count("milling")
    beyond = np.maximum(_distances(radius + FADING_DEPTH, [1.0] * grid.dimension) - radius, 0)
    ball = np.exp(-LEVEL_SET_SOFTNESS.hardness * beyond) * (beyond <= FADING_DEPTH)
    mirrors = [(axis, (at - grid.origin[axis]) / grid.spacing + 1) for axis, at in site.mirrors]
    cutter = Cutter(np.array(np.nonzero(chosen)), ball, _sides(rules, site.design_space.frame), mirrors)
    return [on_chosen(cutter, chosen.ravel())]


def _on_surface(rules: Manufacturing, samples: "SurfaceSamples") -> Mask:
    unreached = np.ones(len(samples.points), dtype=bool)
    for axis, sign in _sides(rules, samples.design_space.frame):
        unreached[unreached] = samples.bars_ball(unreached, rules.milling.tool_radius, axis, sign)
    return unreached


KINDS = [
    RuleKind(
        key="milling",
        type=Milling | None,
        description="A cutter reaches all of the designed surface.",
        directions=lambda rules: rules.milling.directions,
        on_cells=Milled,
        reshapes=True,
        on_level_set=_on_level_set,
        # An optimizer would make soft minima cut a tighter corner, by flattening the level set.
        inner_radius=lambda rules: rules.milling.tool_radius,
        is_penalized=True,
        on_surface=_on_surface,
        max_broken_area=0.005,
        needs_shape=True,
    )
]
