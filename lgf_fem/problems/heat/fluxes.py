"""Sensors of heat flux.

A cell's own gradient is half a cell off at a surface, which is where flux plates sit. So a plane is fitted to the
fluxes at the centres of the cells around the sensor, and read there (Zienkiewicz and Zhu, 1992).
"""

import numpy as np
from scipy import sparse

from lgf_fem.backends.assembled import quadrature
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.problems.inverse.sensors import Sensors
from lgf_fem.problems.inverse.settings import Inversion


class FluxSensors:
    """A reading has a term for each cell of its patch: the cell's conductivity, times `drops` of the state."""

    def __init__(self, settings: Inversion, mesh: DistributedMesh, sensors: Sensors) -> None:
        self.mesh, self.column_count = mesh, sensors.column_count
        self.is_flux = settings.is_flux
        columns, cells, drops = [], [], []
        for column, (name, _, probe) in enumerate(settings.probes):
            if probe.flux is not None:
                key = f"problem.sensors.{name}"
                direction = mesh.frame.vector(probe.flux, f"{key}.flux")
                if not direction.any():
                    raise InputError(f"{key}.flux: this is a direction, and cannot be zero.")
                patch = self._patch(sensors.matrix[[column]])
                weights = self._weights(patch, mesh.frame.point(probe.at, key))
                columns.append(np.full(len(patch), column))
                cells.append(patch)
                slopes = quadrature.centre_gradients(mesh.points, mesh.cells[patch], np.eye(mesh.cells.shape[1]))
                drops.append(-weights[:, None] * (direction / np.linalg.norm(direction) @ slopes))
        self.columns, self.cells = np.concatenate(columns), np.concatenate(cells)
        nodes = mesh.cells[self.cells]
        entries = (np.repeat(np.arange(len(nodes)), nodes.shape[1]), nodes.ravel())
        self.drops = sparse.csr_array((np.concatenate(drops).ravel(), entries), shape=(len(nodes), len(mesh.points)))
        self.transposed = self.drops.T.tocsr()

    def _patch(self, row: sparse.csr_array) -> Indices:
        """The cells that touch the sensor's own."""
        mesh, is_read = self.mesh, np.zeros(self.mesh.owned)
        is_read[row.indices] = 1
        return np.flatnonzero(mesh.with_ghosts(is_read)[mesh.cells].any(axis=1))

    def _weights(self, patch: Indices, point: Array) -> Array:
        ranks, offsets = self.mesh.ranks, self.mesh.centres[patch] - point
        count = ranks.sum(len(patch))
        middle = ranks.add(offsets.sum(axis=0)) / count
        spread = ranks.add((offsets - middle).T @ (offsets - middle))
        return 1 / count - (offsets - middle) @ np.linalg.pinv(spread, rcond=1e-10) @ middle

    def read(self, state: Array, conductivity: Array) -> Array:
        terms = conductivity[self.cells] * (self.drops @ self.mesh.with_ghosts(state))
        return np.bincount(self.columns, terms, self.column_count)

    def spread(self, row: Array, conductivity: Array) -> Array:
        """The derivative of  row . readings  with respect to the state."""
        return self.mesh.sum_to_owners(self.transposed @ (row[self.columns] * conductivity[self.cells]))

    def by_conductivity(self, row: Array, state: Array) -> Array:
        terms = row[self.columns] * (self.drops @ self.mesh.with_ghosts(state))
        return np.bincount(self.cells, terms, len(self.mesh.cells)).astype(float)
