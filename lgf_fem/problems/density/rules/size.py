"""A minimum size of members: the design is a union of balls of that diameter, which lie within the design space.

The smooth field says where the balls' centres are, and each cell takes its largest value within a radius. That is a
dilation (Sigmund, 2007), so the rule holds by construction and costs no further solve.
"""

import numpy as np
import scipy

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.settings import Positive
from lgf_fem.geometry import simplices
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.density.rules.base import Manufacturing, RuleKind, RuleSite, Shaping, Softness


class MinSize(Shaping):
    name = "min_size"
    breach = "are in members that are too thin"

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        assert settings.min_size is not None
        self.site = site
        self.mesh = mesh = site.engine.mesh
        self.cell = mesh.cell_size if site.whole.lattice is None else min(site.whole.lattice.spacing)
        self.radius = max(settings.min_size / 2, self.cell)
        if self.radius > settings.min_size / 2:
            mesh.notes.info(f"{self.key} is raised to {2 * self.radius:.3g}, the least that these cells can give.")
        self._depths = self._depths_inside(settings.extrude)
        deepest = mesh.ranks.max(self._depths)
        if deepest < self.radius - self.cell / 2:
            text = f"the design space is nowhere thicker than about {2 * deepest:.3g}"
            raise InputError(f"{self.key}: {text}. Give a smaller size.")
        self.ball = site.engine.cone(self.radius * (1 + 1e-6), site.mirrors, flat=True)
        self.centres = site.free & self._ball_fits() & (self.ball(1.0 * site.void) == 0)
        self.counts = self.ball(1.0 * self.centres)
        self.reached = self.counts > 0
        if not mesh.ranks.any(self.centres):
            raise InputError(f"{self.key}: a member this thick fits nowhere between the outer walls and the void.")
        needed = self._needed_corners()
        twice = self.ball(self.counts)
        # Where the design space is too thin for any ball to come near, the cells keep their own values.
        self.corners, self.thin = needed & (twice > 0), needed & (twice == 0)
        self.counts = np.where(self.corners, twice, self.counts)
        self.has_corners = mesh.ranks.any(self.corners)

    def _depths_inside(self, extruded: str | None) -> Array:
        """Of each cell's centre. A member goes on into a support, a plane of symmetry, or the end of an extrusion."""
        from lgf_fem.geometry.nearest import Nearest

        design_space = self.mesh.design_space
        walls = ~self._supported(design_space.surface)
        for axis, position in self.site.mirrors:
            walls &= np.abs(design_space.surface[..., axis] - position).max(axis=1) > 0.01 * self.cell
        if extruded is not None:
            normals = simplices.unit(simplices.area_vectors(design_space.surface))
            walls &= np.abs(normals[:, self.site.whole.axis(extruded, self.key)]) < 0.99
        centres = self.mesh.centres_at(slice(None))
        return Nearest(design_space.surface[walls]).distances(centres) if walls.any() else np.full(len(centres), np.inf)

    def _supported(self, facets: Array) -> Mask:
        """Those that lie on supports all over."""
        mesh, held = self.mesh, np.any([np.zeros(len(self.mesh.cell_ids), dtype=bool), *self.site.held], axis=0)
        tree = scipy.spatial.KDTree(np.concatenate(mesh.ranks.collect(mesh.centres_at(np.flatnonzero(held)))))
        middles = facets.mean(axis=1, keepdims=True)
        samples = np.concatenate([middles, 0.9 * facets + 0.1 * middles], axis=1)
        return np.asarray((tree.query(samples)[0] < mesh.cell_size).all(axis=1))

    def _ball_fits(self) -> Mask:
        """Whether a ball around a cell holds only cells of the design space. Those beyond are half a cell outside."""
        return self._depths > self.radius - 0.499 * self.cell

    def _needed_corners(self) -> Mask:
        """No ball reaches corners and thin walls. They stay void, unless a load or a support needs them."""
        site, ranks = self.site, self.mesh.ranks
        needed = site.loaded.copy()
        for held in site.held:
            needed |= held & (not ranks.any(held & (self.reached | site.solid)))
        unreached = site.free & ~self.reached
        needed = unreached & (self.ball(1.0 * (needed & unreached)) > 0)
        if (share := ranks.sum(self.mesh.volumes[unreached & ~needed]) / ranks.sum(self.mesh.volumes)) > 0.1:
            text = f"{share:.0%} of the design space is too narrow for this size, and stays void."
            self.mesh.notes.info(f"{self.key}: {text}")
        return needed

    def shape(self, smooth: Array, softness: Softness) -> tuple[Array, Pullback]:
        """A corner is filled as far as a ball lies in it, which a second dilation tells."""
        hardness, reached, corners = softness.hardness, self.reached, self.corners
        powers = self.centres * np.exp(hardness * (smooth - 1))
        sums = self.ball(powers)
        if self.has_corners:
            sums = np.where(corners, self.ball(sums), sums)
        covered = reached | corners
        sums = np.where(covered, sums, 1.0)
        dilated = np.where(covered, 1 + np.log(sums / np.maximum(self.counts, 1)) / hardness, self.thin * smooth)

        def pullback(seed: Array) -> Array:
            of_sums = reached * seed / sums
            if self.has_corners:
                of_sums += self.ball(corners * seed / sums)
            return powers * self.ball(of_sums) + self.thin * seed

        return dilated, pullback

    def broken(self, solid: Mask) -> Mask:
        """Those that no ball of solid cells holds or touches. Cells cannot show a size more finely than that."""
        engine, mirrors = self.site.engine, self.site.mirrors
        fitting = self._ball_fits() & (self.ball(1.0 * ~solid) == 0)
        wider = engine.cone((self.radius + self.cell) * (1 + 1e-6), mirrors, flat=True)
        return solid & (wider(1.0 * fitting) == 0)


KINDS = [
    RuleKind(
        key="min_size",
        type=Positive | None,
        description="The design is a union of balls of this diameter. At least two cells.",
        on_cells=MinSize,
        reshapes=True,
        on_surface=lambda rules, samples: samples.thinner_than(rules.min_size),
        is_penalized=True,
    ),
    RuleKind(
        key="fillet",
        type=Positive | None,
        description="The least inner radius of the designed surface. The shape stage holds it.",
        inner_radius=lambda rules: rules.fillet,
        on_surface=lambda rules, samples: samples.tighter_than(rules.fillet),
        is_penalized=True,
        needs_shape=True,
    ),
]
