"""A draft for `draw`: every wall leans away from its die, so each shadow widens as a cone does.

Layer by layer away from the die, the shadow's outline moves outwards by the tangent of the angle, as a level set does
(Osher and Sethian, 1988). The design space's own steep walls get the draft too, unless something acts on them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import radians, sin, tan
from typing import Annotated

import numpy as np
import scipy
from pydantic import Field

from lgf_fem.backends import Mirror
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import simplices
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.density.rules import draw
from lgf_fem.problems.density.rules.base import (
    COEFFICIENT_REACH,
    LevelSetSite,
    Manufacturing,
    RuleKind,
    RuleSite,
    Softness,
    at_most,
)
from lgf_fem.problems.density.whole import Layers

# The shape aims at so many times the angle, and so many degrees more, since its spline and its facets lose a little.
SPARE = 1.05
SPARE_DEGREES = 0.5
# Added to the square of an outline's slope, which keeps that smooth where it is 0.
SLOPE_FLOOR = 0.02**2
# Values that are well within the void.
FLOOR_OF_CELLS = -0.2
FLOOR_OF_LEVEL_SET = -4.0
# A wall bounds what lies before it, and up to so many cells beyond its edges.
WALL_REACH = 2.0
# A shape stays so many cells off a wall, or its mesh would be snapped to that.
WALL_CLEARANCE = 0.1
# A wall is a point's own if it is no more than so many cells nearer than the design space's whole surface.
WALL_SLACK = 0.3
# A wall's use is tested so many cells from the edge of its facet, and keeps so many beyond the wedge before it.
OFF_THE_EDGE = 0.1
BEARING_DEPTH = 1.5
SHARP = Softness(hardness=1e3, leniency=0.0)


def _neighbours(dimension: int) -> Iterator[tuple[int, tuple[slice, ...], tuple[slice, ...]]]:
    """For each axis of a layer and each way along it: the cells that have such a neighbour, and those neighbours."""
    for axis in range(dimension):
        low, high = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        yield from ((axis, low, high), (axis, high, low))


def _widened(layer: Array, leans: Array, present: Mask | None) -> tuple[Array, Pullback]:
    """By these shares of a cell along each axis. A density moves towards its higher neighbours, and so stays below 1.

    That would lose the steeper slope outside a thin wall of a level set, which so takes all neighbours that are
    `present`.
    """
    pairs, squares = list(_neighbours(layer.ndim)), np.full(layer.shape, SLOPE_FLOOR * leans.max() ** 2)
    rises, factors = [], []
    for axis, own, other in pairs:
        rise = layer[other] - layer[own]
        factors.append(leans[axis] * (rise > 0 if present is None else 0.5**0.5 * present[other]))
        rises.append(factors[-1] * rise)
    for (_, own, _), rise in zip(pairs, rises, strict=True):
        squares[own] += rise**2
    steps = np.sqrt(squares)

    def pullback(seed: Array) -> Array:
        total, by_squares = seed.copy(), seed / steps
        for (_, own, other), rise, factor in zip(pairs, rises, factors, strict=True):
            total[other] += (share := factor * rise * by_squares[own])
            total[own] -= share
        return total

    return layer + steps - SLOPE_FLOOR**0.5 * leans.max(), pullback


class Cone(draw.Shadow):
    def __init__(
        self, degrees: float, layers: Layers, *, two_dies: bool, flat_parting: bool, is_level_set: bool = False
    ) -> None:
        super().__init__(layers, two_dies=two_dies, flat_parting=flat_parting)
        self.is_level_set, self.floor = is_level_set, FLOOR_OF_LEVEL_SET if is_level_set else FLOOR_OF_CELLS
        self.leans = tan(radians(degrees)) * layers.spacing[0] / np.array(layers.spacing[1:])
        self.present = layers.grid(np.ones(len(layers.indices), dtype=bool))
        self.terms = [term for term in self.terms if term[1] != draw.BOTH]
        self.parts_freely = two_dies and not flat_parting
        if self.parts_freely:
            above, below = (self.sums(np.ones(len(layers.indices)), towards) for towards in (draw.UP, draw.DOWN))
            self.log_counts = -np.log((1 / above + 1 / below) / 2)

    def _cast(self, whole: Array, towards: int, hardness: float) -> tuple[Array, Pullback]:
        """Where there is no cell, a shadow passes on, or else the `floor`."""
        grid = np.where(self.present, self.layers.grid(whole), self.floor)
        layers, present, steps = grid[::-towards], self.present[::-towards], []
        for index in range(1, len(layers)):
            above, of_above = _widened(layers[index - 1], self.leans, present[index - 1] if self.is_level_set else None)
            gaps = np.where(present[index], hardness * (layers[index] - above), -np.inf)
            layers[index] = above + np.logaddexp(0, gaps) / hardness
            steps.append((index, scipy.special.expit(gaps), of_above))

        def pullback(seed: Array) -> Array:
            seeds = self.layers.grid(seed)
            by_layer = seeds[::-towards]
            for index, own_share, of_above in reversed(steps):
                by_layer[index - 1] += of_above((1 - own_share) * by_layer[index])
                by_layer[index] *= own_share
            return self.layers.cells(seeds)

        return self.layers.cells(grid), pullback

    def __call__(self, whole: Array, softness: Softness) -> tuple[Array, Pullback]:
        hardness = softness.hardness
        cones, pullbacks = zip(*(self._cast(whole, towards, hardness) for _, towards in self.terms), strict=True)
        if self.parts_freely:
            # The soft minimum of the two.
            values = (np.log(2) - np.logaddexp(*(-hardness * cone for cone in cones))) / hardness
            shares = [np.exp(hardness * (values - cone)) / 2 for cone in cones]
        else:
            shares = [share for share, _ in self.terms]
            values = sum(share * cone for share, cone in zip(shares, cones, strict=True))

        def pullback(seed: Array) -> Array:
            return np.sum([of_cone(share * seed) for of_cone, share in zip(pullbacks, shares, strict=True)], axis=0)

        return values - softness.leniency * self.log_counts / hardness, pullback


class Walls:
    """The design space's faces that are steeper than the draft. Lengths are in cells, as thick as a layer."""

    def __init__(self, surface: Array, mirrors: list[Mirror], axis: int, degrees: float, cell: float) -> None:
        normals = simplices.normals(surface)
        is_wall = np.abs(normals[:, axis]) < sin(radians(degrees))
        for across, position in mirrors:
            is_wall &= np.abs(surface[..., across] - position).max(axis=1) > 0.01 * cell
        self.facets, self.normals, self.lean, self.cell = (
            surface[is_wall],
            normals[is_wall],
            tan(radians(degrees)),
            cell,
        )

    def room(
        self, points: Array, depths: Array | float, layers: Layers, is_used: Callable[[Array], Mask], *, two_dies: bool
    ) -> tuple[Array, Mask]:
        """How deep the points of some layers are within the drafted walls; `depths` are within the design space.

        And which of them lie between such a wall and a used patch of it.
        """
        from lgf_fem.geometry.nearest import Nearest

        room, axes = np.full(len(points), np.inf), np.abs(self.normals).argmax(axis=1)
        bears = np.zeros(len(points), dtype=bool)
        # Walls that face different ways are taken apart, so that a used one does not hide its neighbour.
        sides = 2 * axes + (self.normals[np.arange(len(axes)), axes] > 0)
        for facets, normals in ((self.facets[sides == one], self.normals[sides == one]) for one in np.unique(sides)):
            _, nearest, feet = Nearest(facets)(points)
            offsets = (feet - points) / self.cell
            distances = np.sum(offsets * normals[nearest], axis=1)
            is_beside = np.linalg.norm(offsets - distances[:, None] * normals[nearest], axis=1) < WALL_REACH
            is_beside &= (distances > depths - WALL_SLACK) & (distances < self.lean * layers.shape[0] + 2 * WALL_REACH)
            inwards = OFF_THE_EDGE * self.cell * simplices.unit(facets[nearest].mean(axis=1) - feet)
            used = is_beside & (
                distances < self.lean * _heights_on_walls(layers, is_beside, two_dies=two_dies) + BEARING_DEPTH
            )
            is_beside[is_beside] = ~is_used((feet + inwards)[is_beside])
            in_line = np.broadcast_to(layers.grid(is_beside).any(axis=0), layers.shape)
            bears |= used & ~is_beside & layers.cells(in_line)
            heights = _heights_on_walls(layers, is_beside, two_dies=two_dies)
            room = np.minimum(room, np.where(is_beside, distances - self.lean * heights, np.inf))
        return room, bears


def _heights_on_walls(layers: Layers, is_beside: Mask, *, two_dies: bool) -> Array:
    """In layers, from the foot of each one's wall; between two dies, from its middle."""
    beside = layers.grid(is_beside)

    def runs(marked: Mask) -> Array:
        counts = np.cumsum(marked, axis=0, dtype=float)
        return counts - np.maximum.accumulate(counts * ~marked, axis=0)

    return layers.cells(np.abs(runs(beside) - runs(beside[::-1])[::-1]) / 2 + 1 if two_dies else runs(beside))


class Draft(draw.Draw):
    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        super().__init__(settings, site, partial(Cone, settings.draft))
        mesh, raster, cell = site.engine.mesh, self.raster, self.layers.spacing[0]
        walls = Walls(mesh.design_space.surface, site.mirrors, self.axis, settings.draft, cell)

        def cut_off(attached: Mask) -> Mask:
            """The wedges along the walls, but for the columns that bear something."""
            attached, centres = raster.sampled(attached), raster.centres
            tree = scipy.spatial.KDTree(centres[attached])
            room, _ = walls.room(
                centres, WALL_SLACK, self.layers, lambda feet: tree.query(feet)[0] < cell, two_dies=self.two_dies
            )
            return raster.on_mesh((room < 0) & (self.shadow.sums(1.0 * attached, draw.BOTH) == 0))

        site.void = site.void | self.whole.apply(cut_off, np.any([site.solid, site.loaded, *site.held], axis=0))


def _on_level_set(rules: Manufacturing, site: LevelSetSite) -> list[Map]:
    grid, degrees, (axis, sign) = site.grid, SPARE * rules.draft + SPARE_DEGREES, draw.die_on_grid(rules, site)
    walls = Walls(site.design_space.surface, site.mirrors, axis, degrees, grid.spacing)
    layers = draw.layers_on_grid(rules, site, np.ones(site.depths.size, dtype=bool))
    room, bears = walls.room(
        grid.positions(grid.control_points(3)), site.depths.ravel(), layers, site.is_used, two_dies=not sign
    )
    cone = partial(Cone, degrees, is_level_set=True)
    # What is kept or bears a used patch may stand out of the walls, and so may its shadow.
    standing = np.maximum(site.kept.ravel(), np.where(bears, site.depths.ravel() + 0.5, FLOOR_OF_LEVEL_SET))
    kept = cone(layers, two_dies=not sign, flat_parting=False)(standing, SHARP)[0]
    bound = np.maximum(room - WALL_CLEARANCE, kept).clip(max=-FLOOR_OF_LEVEL_SET)
    return [*draw.shadows(rules, site, cone, COEFFICIENT_REACH), partial(at_most, bound.reshape(site.depths.shape))]


def _check(rules: Manufacturing) -> None:
    if rules.draw is None:
        raise ValueError("draft needs draw, the direction in which the die leaves.")
    if rules.extrude == rules.draw[-1]:
        raise ValueError(f"extrude keeps the walls parallel to {rules.extrude}, and draft tilts them. Leave one out.")


KINDS = [
    RuleKind(
        key="draft",
        type=Annotated[float, Field(ge=0, le=15)] | None,
        description="The least angle between a wall and the direction of `draw`, in degrees.",
        check=_check,
        on_cells=Draft,
        reshapes=True,
        on_level_set=_on_level_set,
        includes="draw",
        samples=lambda rules, samples: samples.with_walls(samples.axis_of(rules.draw), rules.draft),
        on_surface=lambda rules, samples: draw.unreleased(rules, samples, rules.draft),
        max_broken_area=0.005,
        needs_shape=True,
    )
]
