"""Linear elasticity of an isotropic material:  -div(stress) = f,   stress = lambda tr(strain) I + 2 mu strain.

The strain is that of the displacement, less the free one of a rise of temperature.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from lgf_fem.backends import Engine
from lgf_fem.backends.forms import constant
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.physics.base import Physics
from lgf_fem.physics.conduction import Conduction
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
        # That of `problem.thermal`.
        self.conduction = None if (field := settings.conduction) is None else Conduction(field, engine)

    def loaded_nodes(self) -> Mask:
        return super().loaded_nodes() | (self.conduction is not None and self.conduction.loaded_nodes())

    @property
    def leaves_its_plane(self) -> bool:
        """A sheet in plane stress can. A slice in plane strain is one of a long prism, and cannot."""
        return self.is_plane_stress and not self.settings.held_in_plane

    def lame(self) -> tuple[float, float]:
        """Lambda, which is the reduced one in plane stress, and mu."""
        young, poisson = self.settings.material.young, self.settings.material.poisson
        first = young * poisson / ((1 + poisson) * (1 - (1 if self.is_plane_stress else 2) * poisson))
        return first, young / (2 + 2 * poisson)

    @property
    def stress_per_kelvin(self) -> float:
        """The pressure in solid material that is kept from expanding along the mesh's axes."""
        first, shear = self.lame()
        return ((2 if self.is_plane_stress else 3) * first + 2 * shear) * (self.settings.material.expansion or 0.0)

    @property
    def held_work(self) -> float:
        """Twice the energy in solid material that is held fast, for each volume of the mesh and each kelvin squared."""
        dilation = (2 if self.is_plane_stress else 3) * (self.settings.material.expansion or 0.0)
        return self.thickness * self.stress_per_kelvin * dilation

    def hooke(self, gradients: Array, rise: Array | float = 0.0) -> Array:
        """The stress of solid material along the mesh's axes. Both are as `CellGradients` has them."""
        first, shear = self.lame()
        stress = shear * (gradients + gradients.transpose(1, 0, 2))
        np.einsum("aac->ac", stress)[:] += first * np.trace(gradients) - self.stress_per_kelvin * rise
        return stress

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

    def centre_stresses(self, displacement: Array, rise: Array | float = 0.0) -> Iterator[Array]:
        """As `stress_tensors`, for a batch of cells at a time. `rise` is that of each cell's temperature."""
        rises, first = np.broadcast_to(rise, len(self.mesh.cell_ids)), 0
        for batch in self.engine.gradients(displacement, self.block_size):
            yield self.stress_tensors(batch, rises[first : (first := first + len(batch))])

    def von_mises(self, displacement: Array, rise: Array | float = 0.0) -> Array:
        """At the centre of each cell, were it solid. It fades in a nearly empty voxel."""
        batches = map(von_mises, self.centre_stresses(displacement, rise))
        return np.concatenate(list(batches)) * self.engine.peak_factors()

    def von_mises_of(self, gradients: Array) -> Array:
        return von_mises(self.stress_tensors(gradients))

    def stress_tensors(self, gradients: Array, rise: Array | float = 0.0) -> Array:
        """Of 3 x 3, in the mesh's axes and then the one across it."""
        size, (first, shear) = self.block_size, self.lame()
        stress = np.zeros((len(gradients), 3, 3))
        stress[:, :size, :size] = shear * (gradients + gradients.transpose(0, 2, 1))
        pressed = 2 if self.is_plane_stress else 3
        tension = first * np.einsum("cii->c", gradients) - self.stress_per_kelvin * rise
        stress[:, :pressed, :pressed] += tension[:, None, None] * np.eye(pressed)
        return stress
