"""A sheet in plane stress also bends out of its plane, and by its symmetry about that plane the two do not interact.

This is Reissner and Mindlin's plate: at a height z the sheet moves by  z b / r  in its plane, and by w across it.
The unknowns are b and w. With the radius of gyration  r = thickness / sqrt(12),  b has the same stiffness, mass,
stress stiffness and supports as a displacement in the plane. The theory includes shear and rotary inertia, so it
also serves a part that is thicker than wide, whose lowest modes tend to those in the plane and to pure shear.
"""

from typing import Any

import numpy as np
import ufl

from lgf_fem.backends import SlidingSupports
from lgf_fem.backends.forms import constant
from lgf_fem.core.ranks import Array
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.settings import Support
from lgf_fem.physics.supports import Restraints

SHEAR_CORRECTION = 5 / 6
# A cell that is far wider than thick would lock in shear. So it shears as if this share of its area were added to the
# square of the thickness, which changes a mode by less than the cells' own error does.
STABILIZATION = 0.08
# At first order it would still lock. So only this share of its shear is taken all over it, and the rest at its centre.
FULL_SHARE = 0.002


def gyration(physics: Elasticity) -> float:
    return physics.thickness / 12**0.5


def in_plane(unknowns: Any) -> Any:
    return ufl.as_vector([unknowns[0], unknowns[1]])


def form(physics: Elasticity, mesh: Any, u: Any, v: Any) -> Any:
    """The stiffness of solid material."""
    strains = [ufl.grad(one[2]) + in_plane(one) / constant(mesh, gyration(physics)) for one in (u, v)]
    rigidity = constant(mesh, SHEAR_CORRECTION * physics.lame()[1] * physics.thickness)
    slenderness = abs(ufl.JacobianDeterminant(mesh)) / constant(mesh, physics.thickness**2)
    shear = rigidity / (1 + STABILIZATION * slenderness) * ufl.inner(*strains)
    bending = physics.form(mesh, in_plane(u), in_plane(v))
    if physics.mesh.order == 2:
        return bending + shear * ufl.dx
    return bending + FULL_SHARE * shear * ufl.dx(degree=2) + (1 - FULL_SHARE) * shear * ufl.dx(degree=1)


def restraints(physics: Elasticity, flat: Restraints) -> Restraints:
    """Supports and springs act through the whole thickness, as they would on the extruded part."""
    each, letters = physics.supports.each, physics.mesh.frame.letters
    across = [index for index in each if _holds_across(physics.settings.supports[index], letters)]
    fixed = np.pad(flat.fixed, ((0, 0), (0, 1)))
    # A part on rollers alone must be held across its plane somewhere, so those do it.
    for index in across or each:
        fixed[each[index][0], 2] = True
    springs = None if flat.springs is None else np.pad(flat.springs, ((0, 0), (0, 1)))
    if (sliding := flat.sliding_supports) is not None:
        sliding = SlidingSupports(sliding.nodes, np.pad(sliding.projectors, ((0, 0), (0, 1), (0, 1))))
    return Restraints(fixed, springs, sliding)


def _holds_across(support: Support, letters: str) -> bool:
    """A clamp and a pin do. A roller does not, unless its components name the axis across the plane."""
    if support.components is None:
        return support.kind != "frictionless"
    return not set(support.components.lower()) < set(letters)


def rigid_motions(points: Array) -> Array:
    """Indexed by motion, node and unknown, for a radius of gyration of 1."""
    motions = np.zeros((3, len(points), 3))
    motions[0, :, 2] = 1.0
    for axis in range(2):
        motions[1 + axis, :, axis], motions[1 + axis, :, 2] = -1.0, points[:, axis]
    return motions
