"""The derivative of a sum of many products  left . A(moduli) right  with respect to the cell moduli."""

import numpy as np

from lgf_fem.backends.assembled.assembly import Assembler
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver.matrix import Pairs
from lgf_fem.core.ranks import Array


class ProductSum:
    """Adds up on the matrix's entries, and goes to the cells only once, at the end."""

    def __init__(self, mesh: DistributedMesh, pairs: Pairs, assembler: Assembler) -> None:
        self.mesh, self.assembler = mesh, assembler
        self.rows, self.columns = pairs.rows.astype(np.intp), pairs.columns.astype(np.intp)
        self.sums = np.zeros(len(pairs))

    def add(self, left: Array, right: Array) -> None:
        left, right = self.mesh.with_ghosts(left), self.mesh.with_ghosts(right)
        self.sums += left[self.rows] * right[self.columns]
        self.sums += left[self.columns] * right[self.rows]

    def derivative(self) -> Array:
        return self.assembler.transpose(np.where(self.rows == self.columns, self.sums / 2, self.sums))
