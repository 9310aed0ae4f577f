"""A given rise of temperature, under which the material expands."""

import numpy as np

from lgf_fem.core.settings import Number
from lgf_fem.physics.loads.base import AppliedLoad, Load, LoadKind, LoadSite


def _apply(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    engine = site.engine
    region = engine if load.where is None else engine.volume(load.where, f"{key}.where")
    return AppliedLoad(heating=[lambda: load.value * region.integrate(np.ones(engine.mesh.owned))])


KINDS = [
    LoadKind(
        key="temperature_rise",
        quantity="temperature rise",
        type=Number,
        description="How much warmer the material is than when it had no strain. It needs `material.expansion`.",
        apply=_apply,
        region="cells",
        where="optional",
        acts_on_material=True,
        heats=True,
    )
]
