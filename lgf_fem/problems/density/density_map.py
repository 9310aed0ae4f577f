"""From the variables to the densities:  project(shaping rules(linking rules(filter(x)))),  with passive cells."""

import numpy as np

from lgf_fem.backends import Engine, Mirror
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.settings import Selector
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.density.carriers import CellDensity, NodalDensity
from lgf_fem.problems.density.filters import Chain, Cone, Filter, Helmholtz
from lgf_fem.problems.density.projection import project
from lgf_fem.problems.density.rules.base import RuleSite, Shaping, Softness
from lgf_fem.problems.density.rules.linking import Linking
from lgf_fem.problems.density.settings import DesignSettings
from lgf_fem.problems.density.whole import WholeDesign


class DensityMap:
    def __init__(
        self,
        settings: DesignSettings,
        engine: Engine,
        mirrors: list[Mirror],
        loaded: Mask,
        held: list[Mask],
        *,
        on_nodes: bool = False,
        loaded_nodes: Mask | None = None,
    ) -> None:
        """`loaded` and `held` are as in `RuleSite`."""
        mesh = engine.mesh
        self.settings, self.ranks = settings, mesh.ranks
        # As shares of the mesh.
        self.volumes = mesh.volumes / mesh.ranks.sum(mesh.volumes)
        solid, void = (
            np.zeros(len(self.volumes), dtype=bool) if where is None else engine.cells(where, f"problem.{key}")
            for key, where in (("solid", settings.solid), ("void", settings.void))
        )
        if self.ranks.any(solid & void):
            raise InputError("problem.solid and problem.void overlap. A cell can only be one of them.")
        if settings.void is not None and loaded_nodes is not None:
            void &= ~_under_loads(engine, settings.void, void, loaded_nodes)
        self.site = site = RuleSite(engine, WholeDesign(mesh), mirrors, solid, void, loaded, held)
        rules = settings.manufacturing
        self.rules = [kind.on_cells(rules, site) for kind in rules.imposed if kind.on_cells]
        self.solid, self.void, self.free = site.solid, site.void, site.free
        self._cells = CellDensity(self.volumes, self.solid, self.free, self.ranks)
        self.carrier = NodalDensity(engine, self.solid, self.void) if on_nodes else self._cells
        self.shaping = [rule for rule in self.rules if isinstance(rule, Shaping)]
        self.filter = self._filter(engine, mirrors)

    def _filter(self, engine: Engine, mirrors: list[Mirror]) -> Filter:
        radius = self.settings.radius_on(engine.mesh.cell_size)
        smoothing = Filter()
        if radius > 0:
            cone = self.settings.filter == "cone"
            smoothing = Cone(engine, self.volumes, radius, mirrors) if cone else Helmholtz(engine, radius)
        links = [rule for rule in self.rules if isinstance(rule, Linking)]
        return Chain([smoothing, *links]) if links else smoothing

    def project(self, smooth: Array, beta: float) -> tuple[Array, Pullback]:
        """The density on its carrier, at the threshold that keeps the volume."""
        carrier = self.carrier
        if not carrier.has_passive:
            sharp, pullback = project(carrier.apply(smooth), beta, carrier.volumes, self.ranks)
            return sharp, lambda seed: carrier.transpose(pullback(seed))
        sharp, pullback = project(carrier.apply(smooth), beta, carrier.volumes * carrier.free, self.ranks)
        return carrier.with_passive(sharp), lambda seed: carrier.transpose(pullback(seed * carrier.free))

    def shape(self, smooth: Array, progress: float) -> tuple[Array, Pullback]:
        """The shaping rules, on the carrier. Its passive entries are still to be given their values.

        Rows: the shaped field; and if the last rule takes material away, the field that it was given.
        """
        carrier = self.carrier
        if not (self.shaping and self.shaping[-1].takes_away):
            field, pullback = self._through(self.shaping, smooth, progress)
            return carrier.apply(field)[None], lambda seed: pullback(carrier.transpose(seed[0]))
        asked, of_asked = self._through(self.shaping[:-1], smooth, progress)
        field, of_field = self._through(self.shaping[-1:], asked, progress)
        rows = np.array([carrier.apply(field), carrier.apply(asked)])
        return rows, lambda seed: of_asked(of_field(carrier.transpose(seed[0])) + carrier.transpose(seed[1]))

    def _through(self, rules: list[Shaping], field: Array, progress: float) -> tuple[Array, Pullback]:
        pullbacks = []
        for rule in rules:
            field, pullback = rule.shape(self._cells.with_passive(field), Softness.at(progress))
            pullbacks.append(pullback)

        def of_all(seed: Array) -> Array:
            for pullback in reversed(pullbacks):
                seed = self.free * pullback(seed)
            return seed

        return field, of_all


def _under_loads(engine: Engine, where: list[Selector], void: Mask, loaded_nodes: Mask) -> Mask:
    """A load that ends at the void's boundary reaches into cells that are only mostly void. These must carry it."""
    mesh = engine.mesh
    stranded = loaded_nodes & (engine.spread(1.0 * ~void) == 0)
    if not mesh.ranks.any(stranded):
        return np.zeros(len(void), dtype=bool)
    with engine.selections.unrecorded():
        in_void = engine.volume(where, "problem.void").integrate(np.ones(mesh.owned))
    return (in_void < (1 - 1e-6) * mesh.volumes) & (engine.integrate(1.0 * stranded) != 0)
