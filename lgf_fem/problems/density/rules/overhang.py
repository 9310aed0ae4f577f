"""Printing without supports, by Langelaar's filter (2016): layer by layer,

    printed = min(smooth, the largest printed value of the cells that bear it in the layer below).

The plate is under the design space's lowest layer. Soft maxima and minima end below the true ones, so the rule holds.
"""

from itertools import product
from math import ceil, radians, tan
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.settings import Section, Shorthand, setting
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.density.rules.base import Manufacturing, RuleKind, RuleSite, Shaping, Softness
from lgf_fem.problems.density.rules.directions import ANY_DIRECTION, Direction, sign_of

if TYPE_CHECKING:
    from lgf_fem.solid.rule_checks import SurfaceSamples

# The soft minimum rounds its corner over this, divided by the hardness.
CORNER_WIDTH = 1.0


class Overhang(Section):
    direction: Direction = setting(
        "The direction of printing, from a plate under the lowest cells of the design space.", ...
    )
    angle: float = setting("No underside is flatter than this, in degrees from the plate.", 45.0, ge=10, le=90)


class OverhangFilter(Shaping):
    name = "overhang"
    breach = "have nothing under them"
    takes_away = True

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        assert settings.overhang is not None
        site.away_from_plane(settings.overhang.direction, self.key)
        self.whole, self.layers = site.whole, site.whole.layers(settings.overhang.direction, self.key)
        height, *sides = self.layers.spacing
        # For each axis of a layer, the cells by which the next may stand out.
        self.leans = height / tan(radians(settings.overhang.angle)) / np.array(sides) * (1 + 1e-6)
        self.solid, self.free = (self.layers.grid(site.whole.gather(mask)) for mask in (site.solid, site.free))
        present = self.layers.grid(np.ones(len(self.layers.indices), dtype=bool))
        self.plate = int(present.reshape(len(present), -1).any(axis=1).argmax())
        self._offsets = [self._bearers(layer) for layer in range(self.layers.shape[0])]
        demands = site.whole.scatter(self.layers.cells(self._undersides()))
        self.demands = demands if site.whole.ranks.any(demands) else None

    def _bearers(self, layer: int) -> list[tuple[int, ...]]:
        """The offsets of the cells that bear one of this layer. A steep wall steps out only every few layers."""
        reach = np.array([lean if lean >= 1 else 1.0 * (layer % ceil(1 / lean) == 0) for lean in self.leans])
        offsets = product(*(range(-int(one), int(one) + 1) for one in reach))
        return [offset for offset in offsets if np.sum((offset / np.maximum(reach, 1)) ** 2) <= 1]

    def _over_bearers(self, below: Array, layer: int) -> Array:
        """For each cell of a layer, the sum over its bearers. This is its own transpose."""
        sums = np.zeros(below.shape)
        for offset in self._offsets[layer]:
            here = tuple(slice(max(-step, 0), -step if step > 0 else None) for step in offset)
            there = tuple(slice(max(step, 0), step if step < 0 else None) for step in offset)
            sums[here] += below[there]
        return sums

    def _borne(self, below: Mask, layer: int) -> Mask:
        return self._over_bearers(1.0 * below, layer) > 0

    def _undersides(self) -> Mask:
        """The cells of solid regions that only the design can bear, and that it can reach."""
        found = np.zeros_like(self.solid)
        printable = self.solid[self.plate] | self.free[self.plate]
        for layer in range(self.plate + 1, len(found)):
            borne = self._borne(printable, layer)
            found[layer] = self.solid[layer] & borne & ~self._borne(self.solid[layer - 1], layer)
            printable = self.solid[layer] | (self.free[layer] & borne)
        return found

    def shape(self, smooth: Array, softness: Softness) -> tuple[Array, Pullback]:
        return self.whole.through(lambda whole: self._print(whole, softness), smooth)

    def _print(self, whole: Array, softness: Softness) -> tuple[Array, Pullback]:
        hardness, corner = softness.hardness, CORNER_WIDTH / softness.hardness
        wanted = self.layers.grid(whole)
        # What each cell offers the next layer, and what it is shown as: solid regions bear, even if nothing bears them.
        printed, shown = wanted.copy(), wanted.copy()
        powers, totals, support, bound = (np.zeros(wanted.shape) for _ in range(4))
        for layer in range(self.plate + 1, len(wanted)):
            below = printed[layer - 1]
            # The soft maximum is a mean that favours the large values.
            powers[layer - 1] = np.exp(hardness * (np.maximum(below, -0.2) - 1))
            totals[layer] = self._over_bearers(powers[layer - 1], layer)
            support[layer] = self._over_bearers(powers[layer - 1] * below, layer) / totals[layer]
            gap = wanted[layer] - support[layer]
            distance = np.hypot(gap, corner)
            # The derivative of the soft minimum by the support.
            bound[layer] = (1 + gap / distance) / 2
            shown[layer] = support[layer] + (gap - distance + softness.leniency * corner) / 2
            printed[layer] = np.where(self.free[layer], shown[layer], wanted[layer])

        def pullback(seed: Array) -> Array:
            of_shown = self.layers.grid(seed)
            of_printed = np.zeros(wanted.shape[1:])
            for layer in range(len(wanted) - 1, self.plate, -1):
                total = of_shown[layer] + self.free[layer] * of_printed
                of_shown[layer] = total * (1 - bound[layer])
                share = total * bound[layer] / totals[layer]
                plain, by_support = (self._over_bearers(one, layer) for one in (share, share * support[layer]))
                of_printed = powers[layer - 1] * (plain + hardness * (printed[layer - 1] * plain - by_support))
            of_shown[self.plate] += of_printed
            return self.layers.cells(of_shown)

        return self.layers.cells(shown), pullback

    def broken(self, solid: Mask) -> Mask:
        def unborne(whole: Mask) -> Mask:
            grid, found = self.layers.grid(whole), np.zeros(self.layers.shape, dtype=bool)
            for layer in range(self.plate + 1, len(grid)):
                found[layer] = grid[layer] & ~self._borne(grid[layer - 1], layer)
            return self.layers.cells(found)

        return self.whole.apply(unborne, solid)


def _as_table(value: Any) -> Any:
    return {"direction": value} if isinstance(value, str) else value


def _on_surface(rules: Manufacturing, samples: "SurfaceSamples") -> Mask:
    direction = rules.overhang.direction
    return samples.unborne(samples.axis_of(direction), sign_of(direction), rules.overhang.angle)


KINDS = [
    RuleKind(
        key="overhang",
        type=Annotated[Overhang, Shorthand(_as_table, ANY_DIRECTION)] | None,
        description="Prints without supports.",
        directions=lambda rules: [rules.overhang.direction],
        on_cells=OverhangFilter,
        reshapes=True,
        on_surface=_on_surface,
        is_penalized=True,
    )
]
