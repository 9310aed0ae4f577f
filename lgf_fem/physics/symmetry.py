"""The planes of symmetry at which a mesh ends."""

from lgf_fem.backends import Engine, Mirror
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Mask
from lgf_fem.geometry.settings import DesignSpaceSettings


def symmetry_planes(settings: DesignSpaceSettings, engine: Engine) -> list[tuple[Mirror, Mask]]:
    """Each with the owned nodes on it."""
    axes, planes = engine.mesh.frame.axes, []
    for index, plane in enumerate(settings.symmetry):
        mirror = plane.among(axes) if plane.axis in axes else None
        if mirror is None or (nodes := engine.end_nodes(mirror)) is None:
            raise InputError(
                f"problem.symmetry[{index}]: the mesh does not end at {plane.letter} = {plane.position:.15g}. "
                "Mesh only the half of the part on one side of the plane."
            )
        planes.append((mirror, nodes))
    return planes
