"""The matrix of a UFL form on one brick, from DOLFINx."""

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
from mpi4py import MPI

from lgf_fem.backends import Form
from lgf_fem.backends.forms import compile_form, on_mesh
from lgf_fem.core.ranks import Array


class Brick:
    def __init__(self, form: Form, block_size: int) -> None:
        self.mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, dolfinx.mesh.CellType.hexahedron)
        self.corners = self.mesh.geometry.x.copy()
        stated = on_mesh(form, self.mesh, block_size)
        self.compiled = compile_form(stated)
        points = stated.arguments()[0].ufl_function_space().tabulate_dof_coordinates()
        node_of_corner = np.argsort(points @ [1, 2, 4])
        self.order = (node_of_corner[:, None] * block_size + np.arange(block_size)).ravel()

    def matrix(self, sides: Array) -> Array:
        """For these sides along z, y and x. It is indexed by corner and component; corners count along x, y, z."""
        self.mesh.geometry.x[:] = self.corners * sides[::-1]
        return dolfinx.fem.assemble_matrix(self.compiled).to_dense()[np.ix_(self.order, self.order)]
