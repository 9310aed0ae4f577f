"""Loads for each area of the surface."""

from lgf_fem.core.settings import Number, Vector
from lgf_fem.physics.loads.base import AppliedLoad, Load, LoadKind, LoadSite


def _traction(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    traction = site.engine.mesh.frame.vector(load.value, f"{key}.traction")
    return AppliedLoad(site.areas(load, key) * traction)


def _pressure(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    return AppliedLoad(-load.value * site.on_surface(site.engine.normals, load, key))


KINDS = [
    LoadKind(
        key="traction",
        quantity="stress",
        type=Vector,
        description="A force for each area of the surface. In buckling it keeps its direction.",
        apply=_traction,
        region="surface",
        direction="value",
    ),
    LoadKind(
        key="pressure",
        quantity="stress",
        type=Number,
        description="Pushes inwards on the surface. In buckling it follows the surface, as a fluid's does.",
        apply=_pressure,
        region="surface",
        direction="normal",
        follows_surface=True,
    ),
]
