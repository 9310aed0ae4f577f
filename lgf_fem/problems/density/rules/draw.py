"""Casting without undercuts: all that lies in the shadow of material, as the die sees it, is material too.

With one die, a cell takes the largest value from itself to the die. With two it takes the lesser of those to either
die, so each column has one stretch of material, and the dies may part at any height within it.
"""

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.tape import Pullback
from lgf_fem.problems.density.rules.base import RuleSite, Shaping, Softness
from lgf_fem.problems.density.settings import Manufacturing
from lgf_fem.problems.density.whole import Layers

# Sums along the layers, from a cell upwards, downwards, or both ways. Negating one gives its transpose.
UP = 1
DOWN = -1
BOTH = 0


def _sums(grid: Array, towards: int) -> Array:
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
        return self.layers.cells(_sums(self.layers.grid(whole), towards))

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

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        assert settings.draw is not None
        # In half a model, the other die belongs to the other half.
        direction = site.away_from_plane(settings.draw, self.key) or settings.draw
        self.whole, self.layers = site.whole, site.whole.layers(direction, self.key)
        self.two_dies = len(direction) == 1
        # Between two members that overlap a little, as the dies see them, free parting would fill in a thin web.
        self.shadow = Shadow(self.layers, two_dies=self.two_dies, flat_parting=settings.min_size is not None)

    def shape(self, smooth: Array, softness: Softness) -> tuple[Array, Pullback]:
        return self.whole.through(lambda whole: self.shadow(whole, softness), smooth)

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

        return self.whole.apply(undercuts, solid)
