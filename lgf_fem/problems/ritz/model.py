"""The Deep Ritz method (E and Yu, 2018): a network N is trained to minimize the potential energy

    integral of  lambda tr(strain)^2 / 2 + mu strain : strain - body_force . u,        u = height N(x).

The height above the mesh's lowest z clamps the body there. The integral is taken at the cells' centres, or
at a random batch of them. The ranks share the cells, and rank 0 owns the weights.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import torch

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Evaluation
from lgf_fem.problems.base import Defaults, Fields, Model
from lgf_fem.problems.inverse.signals import at_start
from lgf_fem.problems.ritz.settings import Ritz

# Points in one pass through the network: few enough to stay in the cache.
CHUNK_SIZE = 5000


class RitzModel(Model):
    mesh: DistributedMesh
    shown = "displacement"

    def __init__(self, settings: Ritz, mesh: DistributedMesh, solver: SolverSettings) -> None:
        if mesh.dimension != 3:
            raise InputError(f"mesh: Deep Ritz needs a 3D mesh, and this one is {mesh.dimension}D.")
        if (settings.batch or 0) > mesh.cell_count:
            raise InputError(f"problem.batch cannot be more than the mesh's {mesh.cell_count:,} cells.")
        self.settings, self.mesh, self.selected = settings, mesh, {}
        self.is_noisy = (settings.batch or mesh.cell_count) < mesh.cell_count
        forces = [
            at_start(value, mesh.centres, mesh, f"problem.body_force[{axis}]")
            for axis, value in enumerate(settings.body_force)
        ]
        # Single precision is twice as fast, and enough unless the study asks for more.
        precision = torch.float64 if (solver.tolerance or 1.0) < 1e-6 else torch.float32
        # Coordinates from far away would saturate the network, so it gets those from the mesh's lowest corner.
        distance = np.linalg.norm(np.clip(0.0, mesh.low, mesh.high))
        self.origin = mesh.low if distance > mesh.precision.size else np.zeros(3)
        self.table = torch.tensor(np.c_[mesh.centres - self.origin, *forces, mesh.volumes], dtype=precision)
        # Each layer has a row of weights for each input, and a row of biases; the last has no biases.
        self.shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise([3, *settings.layers])]
        self.shapes.append((settings.layers[-1], 3))
        random = np.random.default_rng(settings.seed)
        limits = np.array([3, *settings.layers]) ** -0.5
        layers = zip(limits, self.shapes, strict=True)
        self.weights = np.concatenate([random.uniform(-limit, limit, np.prod(shape)) for limit, shape in layers])
        self.ids = np.arange(len(self.weights) * (mesh.ranks.rank == 0))
        self.start, self.domain = self.weights[self.ids], Domain(mesh.ranks)
        self.defaults = Defaults("adam", 1000, 0.0, 2.5e-3)

    def _displace(self, weights: torch.Tensor, points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The displacement, and its derivative along each axis, which is carried through the layers."""
        blocks = weights.split([rows * columns for rows, columns in self.shapes])
        *hidden, last = (block.view(shape) for block, shape in zip(blocks, self.shapes, strict=True))
        value, slopes = points, torch.eye(3, dtype=points.dtype)[:, None]
        for layer in hidden:
            value = torch.tanh(torch.addmm(layer[-1], value, layer[:-1]))
            slopes = (slopes @ layer[:-1]) * (1 - value * value)
        value, height = value @ last, points[:, 2:] - (self.mesh.low[2] - self.origin[2])
        upwards = torch.tensor([0.0, 0.0, 1.0], dtype=points.dtype)[:, None, None]
        return height * value, height * (slopes @ last) + upwards * value

    def _energy(self, cells: Indices | slice) -> Array:
        """The energy of some cells on all ranks, and after it the gradient."""
        young, poisson = self.settings.young, self.settings.poisson
        lame, shear = young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 + 2 * poisson)
        weights, total = torch.tensor(self.weights, dtype=self.table.dtype, requires_grad=True), 0.0
        for rows in self.table[cells].split(CHUNK_SIZE):
            u, slopes = self._displace(weights, rows[:, :3])
            strain = (slopes + slopes.transpose(0, 2)) / 2
            trace = slopes.diagonal(dim1=0, dim2=2).sum(1)
            density = lame * trace**2 / 2 + shear * (strain**2).sum(0).sum(1) - (rows[:, 3:6] * u).sum(1)
            energy = density.double() @ rows[:, 6].double()
            energy.backward()
            total += energy.item()
        assert weights.grad is not None
        return self.mesh.ranks.add(np.r_[total, weights.grad.numpy()])

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        mesh, batch = self.mesh, self.settings.batch
        self.weights = mesh.ranks.collect(x)[0]
        if batch is None:
            found = self._energy(slice(None))
        else:
            random = np.random.default_rng([self.settings.seed, context.solve_index])
            drawn = np.isin(mesh.cell_ids, random.choice(mesh.cell_count, batch, replace=False), kind="table")
            found = self._energy(np.flatnonzero(drawn)) * mesh.cell_count / batch
        return Evaluation(float(found[0]), found[1:][self.ids])

    def snapshot(self) -> Any:
        return self.weights

    def restore(self, snapshot: Any) -> None:
        self.weights = snapshot

    def fields(self) -> Fields:
        points = torch.from_numpy(self.mesh.points[: self.mesh.owned] - self.origin)
        pieces = [self._displace(torch.from_numpy(self.weights), some)[0] for some in points.split(CHUNK_SIZE)]
        return Fields(nodes={"displacement": torch.cat(pieces).numpy()})

    def metrics(self) -> dict[str, float]:
        self.extra_solves += 1
        return {"energy": float(self._energy(slice(None))[0])}
