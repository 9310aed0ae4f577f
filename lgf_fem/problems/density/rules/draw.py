"""Casting without undercuts: all that lies in the shadow of material, as the die sees it, is material too.

With one die, a cell takes the largest value from itself to the die. With two it takes the lesser of those to either
die, so each column has one stretch of material, and the dies may part at any height within it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy

from lgf_fem.backends import Mirror
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.frame import Frame
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.density.rules.base import (
    LevelSetSite,
    Manufacturing,
    RuleKind,
    RuleSite,
    Shaping,
    Softness,
    on_chosen,
)
from lgf_fem.problems.density.rules.directions import OneOrBothWays, sign_of
from lgf_fem.problems.density.whole import Layers

if TYPE_CHECKING:
    from lgf_fem.solid.rule_checks import SurfaceSamples

# Coefficients that are farther outside the design space than this, in cells, cast no shadow into it.
SHADOW_REACH = 0.9
# Sums along the layers, from a cell upwards, downwards, or both ways. Negating one gives its transpose.
UP = 1
DOWN = -1
BOTH = 0


def running_sums(grid: Array, towards: int) -> Array:
    if towards == BOTH:
        return np.broadcast_to(grid.sum(axis=0), grid.shape)
    sums = grid.copy()
    # Layer by layer, since NumPy's cumulative sum is slow across rows.
    layers = sums[::-towards]
    for index in range(1, len(layers)):
        layers[index] += layers[index - 1]
    return sums


class Shadow:
    """The soft maximum over what hides each cell from the dies. One die is beyond the last of the layers."""

    def __init__(self, layers: Layers, *, two_dies: bool, flat_parting: bool) -> None:
        self.layers = layers
        # The result is a weighted sum of soft maxima, each over the cells in one of the three ways.
        self.terms: list[tuple[Array | float, int]] = [(1.0, UP)]
        if two_dies and flat_parting:
            above = 1.0 * (layers.indices // np.prod(layers.shape[1:]) >= layers.shape[0] // 2)
            self.terms = [(above, UP), (1 - above, DOWN)]
        elif two_dies:
            # Of two maxima that cover a column, one is the column's own. So the lesser is their sum less that.
            self.terms = [(1.0, UP), (1.0, DOWN), (-1.0, BOTH)]
        ones = np.ones(len(layers.indices))
        self.log_counts = sum(sign * np.log(self.sums(ones, towards)) for sign, towards in self.terms)

    def sums(self, whole: Array, towards: int) -> Array:
        return self.layers.cells(running_sums(self.layers.grid(whole), towards))

    def __call__(self, whole: Array, softness: Softness) -> tuple[Array, Pullback]:
        powers = np.exp(softness.hardness * (whole - 1))
        terms = [(sign, towards, self.sums(powers, towards)) for sign, towards in self.terms]
        logarithm = sum(sign * np.log(sums) for sign, _, sums in terms) - softness.leniency * self.log_counts

        def pullback(seed: Array) -> Array:
            return powers * sum(self.sums(sign * seed / sums, -towards) for sign, towards, sums in terms)

        return 1 + np.asarray(logarithm) / softness.hardness, pullback


class Draw(Shaping):
    name = "draw"
    breach = "are undercuts"

    def __init__(self, settings: Manufacturing, site: RuleSite, shadow: "Callable[..., Shadow]" = Shadow) -> None:
        # In half a model, the other die belongs to the other half.
        direction = site.away_from_plane(settings.draw, self.key) or settings.draw
        self.whole, self.raster, self.axis = site.whole, site.whole.raster, site.whole.axis(direction[-1], self.key)
        self.layers = self.raster.layers(self.axis, is_reversed=direction.startswith("-"))
        self.two_dies = len(direction) == 1
        # Between two members that overlap a little, as the dies see them, free parting would fill in a thin web.
        self.shadow = shadow(self.layers, two_dies=self.two_dies, flat_parting=settings.min_size is not None)

    def shape(self, smooth: Array, softness: Softness) -> tuple[Array, Pullback]:
        return self.whole.through(partial(self.raster.through, partial(self.shadow, softness=softness)), smooth)

    def broken(self, solid: Mask) -> Mask:
        """With one die, those above a void cell. With two, those beyond a void cell from a column's longest stretch."""

        def undercuts(whole: Mask) -> Mask:
            # The void cells below each cell; a stretch of material has one such number.
            stretch = self.shadow.sums(1.0 * ~whole, DOWN).astype(int)
            if not self.two_dies:
                return whole & (stretch > 0)
            column = self.layers.indices % np.prod(self.layers.shape[1:])
            lengths = np.zeros((np.prod(self.layers.shape[1:]), stretch.max() + 1), dtype=np.int32)
            np.add.at(lengths, (column[whole], stretch[whole]), 1)
            return whole & (stretch != lengths.argmax(axis=1)[column])

        def beyond_ragged_walls(whole: Mask) -> Mask:
            """The cells of an unstructured mesh stand out of a wall, and leave dents in it."""
            layers, own = self.layers, self.raster.sampled(whole)
            wider, wider_void = (scipy.ndimage.maximum_filter(layers.grid(one), 3) for one in (own, ~own))
            return self.raster.on_mesh(undercuts(layers.cells(wider)) & ~layers.cells(wider_void))

        return self.whole.apply(undercuts if self.raster.sources is None else beyond_ragged_walls, solid)


def die_of(rules: Manufacturing, frame: Frame, mirrors: Sequence[Mirror], middle: Array) -> tuple[int, int]:
    """The axis, and 1 or -1 along it, or 0 for two dies. Half a model, around this `middle`, has only one."""
    axis = frame.letters.index(rules.draw[-1])
    for position in (position for across, position in mirrors if across == axis):
        return axis, 1 if position < middle[axis] else -1
    return axis, sign_of(rules.draw)


def die_on_grid(rules: Manufacturing, site: LevelSetSite) -> tuple[int, int]:
    space = site.design_space
    return die_of(rules, space.frame, site.mirrors, (space.low + space.high) / 2)


def layers_on_grid(rules: Manufacturing, site: LevelSetSite, chosen: Mask) -> Layers:
    """Of some of the flat coefficients."""
    (axis, sign), shape = die_on_grid(rules, site), site.depths.shape
    steps = np.indices(shape).reshape(len(shape), -1)[:, chosen]
    return Layers.across(axis, steps, shape, [1.0] * len(shape), is_reversed=sign < 0)


def shadows(
    rules: Manufacturing, site: LevelSetSite, shadow: Callable[..., Shadow] = Shadow, reach: float = SHADOW_REACH
) -> list[Map]:
    """A spline whose coefficients fall towards the die does so itself."""
    is_near = site.depths.ravel() > -reach
    cast = partial(shadow, two_dies=not die_on_grid(rules, site)[1], flat_parting=rules.min_size is not None)
    return [on_chosen(cast(layers_on_grid(rules, site, chosen)), chosen) for chosen in (is_near, ~is_near)]


def unreleased(rules: Manufacturing, samples: "SurfaceSamples", degrees: float = 0.0) -> Mask:
    """The points from which no die gets away, along a ray that leans towards their wall by this angle."""
    axis, sign = die_of(rules, samples.design_space.frame, samples.mirrors, samples.middle)
    return np.all([samples.is_hidden(axis, one, degrees) for one in ((sign,) if sign else (1, -1))], axis=0)


KINDS = [
    RuleKind(
        key="draw",
        type=OneOrBothWays | None,
        description="No undercuts. `+z` is one die that leaves towards +z; `z` is two dies.",
        directions=lambda rules: [rules.draw],
        on_cells=Draw,
        reshapes=True,
        on_level_set=shadows,
        on_surface=unreleased,
    )
]
