"""Linear elasticity of an isotropic material:  -div(stress) = f,   stress = lambda tr(strain) I + 2 mu strain."""

from typing import Any

import numpy as np
import ufl

from lgf_fem.backends import Engine
from lgf_fem.backends.forms import constant
from lgf_fem.core.ranks import Array
from lgf_fem.physics.base import Physics
from lgf_fem.physics.settings import Structure


def von_mises(stress: Array) -> Array:
    deviator = stress - np.einsum("cii->c", stress)[:, None, None] * np.eye(3) / 3
    return np.sqrt(1.5 * np.sum(deviator**2, axis=(1, 2)))


class Elasticity(Physics):
    state_name = "displacement"
    default_contrast = 1e-9

    def __init__(self, settings: Structure, engine: Engine) -> None:
        super().__init__(settings, engine, block_size=engine.mesh.dimension)
        self.is_plane_stress = self.mesh.dimension == 2 and settings.material.plane == "stress"

    @property
    def leaves_its_plane(self) -> bool:
        """A sheet in plane stress can. A slice in plane strain is one of a long prism, and cannot."""
        return self.is_plane_stress and not self.settings.held_in_plane

    def lame(self) -> tuple[float, float]:
        """Lambda, which is the reduced one in plane stress, and mu."""
        young, poisson = self.settings.material.young, self.settings.material.poisson
        first = young * poisson / ((1 + poisson) * (1 - (1 if self.is_plane_stress else 2) * poisson))
        return first, young / (2 + 2 * poisson)

    def flux(self, mesh: Any, u: Any) -> Any:
        """The stress."""
        first, shear = (constant(mesh, value) for value in self.lame())
        strain = ufl.sym(ufl.grad(u))
        return first * ufl.tr(strain) * ufl.Identity(self.block_size) + 2 * shear * strain

    def von_mises_form(self, mesh: Any, u: Any, v: Any, degree: int) -> Any:
        """With u = v: the integral of the squared von Mises stress, by a rule of this degree."""
        one, other = self.flux(mesh, u), self.flux(mesh, v)
        # In plane strain the stress across the plane is this share of the sum of the other two.
        across = self.settings.material.poisson if self.block_size == 2 and not self.is_plane_stress else 0.0
        of_traces = constant(mesh, 1.5 * across**2 - (1 + across) ** 2 / 2)
        square = 1.5 * ufl.inner(one, other) + of_traces * ufl.tr(one) * ufl.tr(other)
        return square * ufl.dx(degree=degree)

    def von_mises(self, displacement: Array) -> Array:
        """At the centre of each cell, were it solid. It fades in a nearly empty voxel."""
        batches = self.engine.gradients(displacement, self.block_size)
        return np.concatenate([self.von_mises_of(batch) for batch in batches]) * self.engine.peak_factors()

    def von_mises_of(self, gradients: Array) -> Array:
        return von_mises(self.stress_tensors(gradients))

    def stress_tensors(self, gradients: Array) -> Array:
        """Of 3 x 3, in the mesh's axes and then the one across it."""
        size, (first, shear) = self.block_size, self.lame()
        stress = np.zeros((len(gradients), 3, 3))
        stress[:, :size, :size] = shear * (gradients + gradients.transpose(0, 2, 1))
        pressed = 2 if self.is_plane_stress else 3
        stress[:, :pressed, :pressed] += first * np.einsum("cii->c", gradients)[:, None, None] * np.eye(pressed)
        return stress
