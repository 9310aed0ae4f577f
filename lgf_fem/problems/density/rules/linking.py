"""Rules that give each cell the mean of the smooth field over its images. That is linear, so OC holds them too."""

from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.problems.density.filters import Filter
from lgf_fem.problems.density.rules.base import Rule, RuleSite


class Linking(Rule, Filter):
    def __init__(self, site: RuleSite) -> None:
        self.whole = site.whole
        self._extend_passive(site)

    def means(self, whole: Array) -> Array:
        raise NotImplementedError

    def transposed_means(self, whole: Array) -> Array:
        """The transpose of `means`. By default that is symmetric."""
        return self.means(whole)

    def apply(self, x: Array) -> Array:
        return self.whole.apply(self.means, x)

    def transpose(self, seed: Array) -> Array:
        return self.whole.apply(self.transposed_means, seed)

    def _extend_passive(self, site: RuleSite) -> None:
        """The images of solid cells are solid, and those of void ones void."""
        mesh, free = site.engine.mesh, site.free
        solid, void = (self.apply(1.0 * passive) > 0 for passive in (site.solid, site.void))
        if (clash := mesh.ranks.sum(site.solid & void)) > 0.1 * mesh.ranks.sum(site.solid):
            text = f"{clash:,.0f} cells of problem.solid have an image in the void. Both stay as they are."
            mesh.notes.warn(f"{self.key}: {text}")
        self._make_passive(site, free & solid, free & void & ~solid, "the images of the solid and void regions")
        if not mesh.ranks.any(site.free):
            raise InputError(f"{self.key}: with the images of the solid and void regions, no cell is left to design.")
        site.loaded, *site.held = (self.apply(1.0 * cells) > 0 for cells in (site.loaded, *site.held))

    def _make_passive(self, site: RuleSite, solid: Mask, void: Mask, what: str) -> None:
        mesh = site.engine.mesh
        share = mesh.ranks.sum(mesh.volumes[solid | void]) / mesh.ranks.sum(mesh.volumes)
        if share > 0.001:
            text = f"{self.key}: {what}, {share:.1%} of the mesh, are left out of the design."
            mesh.notes.add(Note.warning(text) if mesh.ranks.any(void & site.loaded) else Note(text))
        site.solid, site.void = site.solid | solid, site.void | void
