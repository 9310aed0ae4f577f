"""The equation of state: linear elasticity or steady conduction, with its supports and load cases.

-div(modulus(density) stress(u)) = f
"""

from typing import Any

import numpy as np
import ufl

from lgf_fem.backends import Engine, Mirror
from lgf_fem.backends.forms import constant
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.physics.loads import Loads
from lgf_fem.physics.supports import Supports
from lgf_fem.problems.topology.settings import Topology


def von_mises(stress: Array) -> Array:
    deviator = stress - np.einsum("cii->c", stress)[:, None, None] * np.eye(3) / 3
    return np.sqrt(1.5 * np.sum(deviator**2, axis=(1, 2)))


class Physics:
    def __init__(self, settings: Topology, engine: Engine) -> None:
        self.settings, self.engine, self.mesh = settings, engine, (mesh := engine.mesh)
        if mesh.dimension == 1:
            raise InputError("mesh: topology optimization needs a 2D or 3D mesh, and this one is 1D.")
        self.thermal = settings.is_thermal
        self.width = 1 if self.thermal else mesh.dimension
        self.thickness = settings.material.thickness if mesh.dimension == 2 else 1.0
        self.supports = supports = Supports(settings, engine, self.width)
        # These have a row for each owned node.
        self.fixed, self.springs = supports.fixed, supports.springs
        self.loads = Loads(settings, engine, self.fixed, self.thickness, supports.sliding_supports)
        self.cases = self.loads.cases

    def form(self, mesh: Any, u: Any, v: Any) -> Any:
        """The stiffness of solid material."""
        return constant(mesh, self.thickness) * ufl.inner(self.stress(mesh, u), ufl.grad(v)) * ufl.dx

    @property
    def mirrors(self) -> list[Mirror]:
        return [plane.among(self.mesh.frame.axes) for plane in self.settings.symmetry]

    def loaded_nodes(self) -> Mask:
        """Those with a load, a mass or a spring."""
        mesh = self.mesh
        # A source heats the void too, and needs no material.
        everywhere = any(load.source is not None for load in self.settings.loads)
        acting = [case.load for case in self.cases if not everywhere]
        acting += [] if self.springs is None else [self.springs]
        loaded = sum(map(np.abs, self.loads.masses), np.zeros(mesh.owned))
        for values in acting:
            loaded += np.abs(values).reshape(-1, self.width).sum(axis=1)
        return np.asarray(loaded != 0)

    def attached_cells(self) -> tuple[Mask, list[Mask]]:
        """The cells that touch a loaded node; and those at each support."""
        held = [np.bincount(nodes, minlength=self.mesh.owned) for nodes, _ in self.supports.each.values()]
        loaded, *at_supports = (self.engine.integrate(one.astype(float)) != 0 for one in [self.loaded_nodes(), *held])
        return loaded, at_supports

    def lame(self) -> tuple[float, float]:
        material = self.settings.material
        young, poisson = material.young, material.poisson
        free_sides = self.mesh.dimension == 2 and material.plane == "stress"
        return young * poisson / ((1 + poisson) * (1 - (1 if free_sides else 2) * poisson)), young / (2 + 2 * poisson)

    def stress(self, mesh: Any, u: Any) -> Any:
        """In solid material. For conduction it is the heat flux, reversed."""
        if self.thermal:
            return constant(mesh, self.settings.material.conductivity) * ufl.grad(u)
        first, shear = (constant(mesh, value) for value in self.lame())
        strain = ufl.sym(ufl.grad(u))
        return first * ufl.tr(strain) * ufl.Identity(self.width) + 2 * shear * strain

    def von_mises_form(self, mesh: Any, u: Any, v: Any, degree: int) -> Any:
        """With u = v: the integral of the squared von Mises stress, by a rule of this degree."""
        one, other = self.stress(mesh, u), self.stress(mesh, v)
        # In plane strain the stress across the plane is this share of the sum of the other two.
        material = self.settings.material
        across = material.poisson if self.width == 2 and material.plane == "strain" else 0.0
        of_traces = constant(mesh, 1.5 * across**2 - (1 + across) ** 2 / 2)
        square = 1.5 * ufl.inner(one, other) + of_traces * ufl.tr(one) * ufl.tr(other)
        return square * ufl.dx(degree=degree)

    def von_mises(self, displacement: Array) -> Array:
        """At the centre of each cell, were it solid. It fades in a nearly empty voxel."""
        batches = self.engine.gradients(displacement, self.width)
        stresses = np.concatenate([von_mises(self.stress_tensors(batch)) for batch in batches])
        return stresses * self.engine.peak_factors()

    def stress_tensors(self, gradient: Array) -> Array:
        """Of 3 x 3, in the mesh's axes and then the one across it."""
        size, (first, shear) = self.width, self.lame()
        stress = np.zeros((len(gradient), 3, 3))
        stress[:, :size, :size] = shear * (gradient + gradient.transpose(0, 2, 1))
        pressed = 2 if size == 2 and self.settings.material.plane == "stress" else 3
        stress[:, :pressed, :pressed] += first * np.einsum("cii->c", gradient)[:, None, None] * np.eye(pressed)
        return stress

    def vector(self, values: list[float], key: str) -> Array:
        return self.mesh.frame.vector(values, key)
