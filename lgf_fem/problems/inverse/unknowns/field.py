"""A material property that is unknown in each cell, or in each of some regions."""

import numpy as np

from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.inverse.materials import on_cells
from lgf_fem.problems.inverse.settings import Unknown
from lgf_fem.problems.inverse.unknowns.base import MAX_FACTOR, Transform, UnknownBlock


class UnknownField(UnknownBlock):
    """Its values are on the owned cells, of which `cells` are unknown. `owners` has the region of each."""

    def __init__(self, settings: Unknown, regions: Regions, name: str) -> None:
        self.settings, self.name, self.key = settings, name, f"problem.{name}"
        self.mesh = mesh = regions.mesh
        self.ranks, key = mesh.ranks, self.key
        self.transform = Transform(settings.variable, floor=settings.floor)
        self.first = on_cells(settings.start, regions, f"{key}.start")
        self.true = on_cells(settings.true, regions, f"{key}.true") if settings.true else None
        self.labels, self.is_field = [f"{name}_{region}" for region in settings.regions], not settings.regions
        start = self._by_cell(regions) if self.is_field else self._by_region(regions)
        self.min_start, self.max_start = self.ranks.min(start), self.ranks.max(start)
        if settings.bounds and settings.bounds[0] > self.min_start * (1 + 1e-12):
            raise InputError(f"{key}.start goes down to {self.min_start:g}, below the bounds.")
        if settings.bounds and self.max_start * (1 - 1e-12) > settings.bounds[1]:
            raise InputError(f"{key}.start goes up to {self.max_start:g}, above the bounds.")
        if self.min_start**2 <= settings.floor:
            raise InputError(f"{key}.floor must be below the square of the start.")
        variable = self.transform.variable
        self.start = variable(start)
        self.step = float(variable(1.1 * self.min_start) - variable(self.min_start))
        self.confine(0.0, np.inf)

    def _by_cell(self, regions: Regions) -> Array:
        mesh, where = self.mesh, self.settings.where
        self.cells = np.flatnonzero(regions.cells(where, f"{self.key}.where")) if where else np.arange(len(mesh.cells))
        self.ids = mesh.cell_ids[self.cells]
        # Dividing by it gives the L2 gradient, which is the same function on every mesh.
        self.mass = mesh.volumes[self.cells] / self.ranks.sum(mesh.volumes[self.cells])
        return self.first[self.cells]

    def _by_region(self, regions: Regions) -> Array:
        key = f"{self.key}.regions"
        masks = [regions.cells(where, f"{key}.{name}") for name, where in self.settings.regions.items()]
        if self.ranks.any(np.sum(masks, axis=0) > 1):
            raise InputError(f"{key} overlap. Each cell can belong to one only.")
        self.cells = np.flatnonzero(np.any(masks, axis=0))
        self.owners = np.argmax(masks, axis=0)[self.cells]
        self.ids = np.arange(len(masks) * (self.ranks.rank == 0))
        volumes = self.mesh.volumes[self.cells]
        start = self._collect(volumes * self.first[self.cells]) / self._collect(volumes)
        self.first[self.cells] = self.on_cells(start)[self.cells]
        return start

    def confine(self, low: float, high: float) -> None:
        """Without bounds in the study, the value stays between these, and within `MAX_FACTOR` of the start."""
        bounds = self.settings.bounds or (max(low, self.min_start / MAX_FACTOR), min(high, MAX_FACTOR * self.max_start))
        self.lower, self.upper = self.transform.variable(np.array(bounds)).tolist()
        if self.settings.bounds is None and self.settings.variable == "squared":
            self.lower, self.upper = -np.inf, np.inf

    def on_cells(self, vector: Array) -> Array:
        """Each cell's entry of a vector like the variables; 0 where the field is known."""
        field = np.zeros(len(self.first))
        field[self.cells] = vector if self.is_field else self.ranks.collect(vector)[0][self.owners]
        return field

    def _collect(self, on_unknown_cells: Array) -> Array:
        if self.is_field:
            return on_unknown_cells
        return self.ranks.add(np.bincount(self.owners, on_unknown_cells, len(self.labels)))[self.ids]

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        value, slope = self.transform(x)
        if self.ranks.any(~(value > 0)):
            raise SolveError(f"{self.key} is not positive.")
        field = self.first.copy()
        field[self.cells] = self.on_cells(value)[self.cells]
        return field, lambda seed: slope * self._collect(seed[self.cells])

    def metrics(self, values: Array) -> dict[str, float]:
        ranks, volumes = self.ranks, self.mesh.volumes
        found = {label: ranks.max(values[self.cells[self.owners == k]]) for k, label in enumerate(self.labels)}
        if self.true is not None:
            squares = ranks.dot(volumes, (values - self.true) ** 2) / ranks.dot(volumes, self.true**2)
            found["relative_error"] = squares**0.5
        return found
